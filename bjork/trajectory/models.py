"""Learnable trajectories.

The optimiser works on ``moves``, which are zero between steps. ``commit`` adds them to the trajectory and
restores the limits. There is one move for each level of detail, so coarse moves keep the fine detail.
"""

import logging
from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor, nn

from bjork.errors import BjorkError
from bjork.hardware.scanner import Scanner, readout_usage
from bjork.trajectory import spline
from bjork.trajectory.file import Trajectory
from bjork.trajectory.projection import Projection
from bjork.trajectory.settings import TrajectorySettings
from bjork.trajectory.shapes import straight_lines

log = logging.getLogger(__name__)


class TrajectoryModel(nn.Module, ABC):
    """Calling it gives ``k``, float64 ``(shots, samples, dims)`` in 1/m."""

    moves: nn.ParameterList

    def __init__(self, start: Trajectory) -> None:
        super().__init__()
        self.dwell_s, self.geometry = start.dwell_s, start.geometry

    @abstractmethod
    def commit(self) -> None:
        """Take over the optimiser's step."""

    def penalty(self, k: Tensor) -> Tensor:
        """What the limits add to the loss."""
        return k.new_zeros(())

    def snapshot(self) -> Trajectory:
        return Trajectory(self().detach().cpu().numpy(), self.dwell_s, self.geometry)


class SplineModel(TrajectoryModel):
    """Each shot is a quadratic B-spline."""

    basis: Tensor
    refinements: Tensor
    coefficients: Tensor

    def __init__(self, start: Trajectory, settings: TrajectorySettings, scanner: Scanner) -> None:
        super().__init__(start)
        shots, samples, dims = start.k.shape
        levels = [count for count in settings.splines if count <= samples // 2] or [max(4, samples // 2)]
        self.scanner, self.penalty_weight = scanner, settings.penalty_weight
        self.moves = nn.ParameterList(torch.zeros(shots, count, dims, dtype=torch.float64) for count in levels)
        refinements = np.concatenate([spline.refinement(count, levels[-1]) for count in levels], 1)
        self.register_buffer("refinements", torch.from_numpy(refinements), persistent=False)
        self.register_buffer("basis", torch.from_numpy(spline.sample_basis(levels[-1], samples)), persistent=False)
        self.register_buffer("coefficients", torch.from_numpy(spline.fit(start.k, levels[-1])))
        self.project = None
        if settings.constraint == "projection":
            echo = settings.echo_time_ms and settings.echo_time_ms * 1e-3 / ((samples - 1) * start.dwell_s)
            edge = start.geometry.nyquist_per_m
            self.project = Projection((shots, levels[-1], dims), samples, start.dwell_s, scanner, edge, echo)
        self.commit()
        if (moved := np.linalg.norm((self.snapshot().k - start.k) * start.geometry.fov_m, axis=-1).max()) > 2:
            log.warning(
                "Fitting the start to %d splines and the constraints moved it by up to %.0f/FOV.", levels[-1], moved
            )

    def _moved(self) -> Tensor:
        return self.coefficients + self.refinements @ torch.cat(list(self.moves), 1)

    def forward(self) -> Tensor:
        return self.basis @ self._moved()

    @torch.no_grad()
    def commit(self) -> None:
        self.coefficients = self._moved() if self.project is None else self.project(self._moved())
        for move in self.moves:
            move.zero_()

    def penalty(self, k: Tensor) -> Tensor:
        """The paper's ``μ Σ max(|D ω| − limit, 0)`` for the gradient and the slew rate, in rad/voxel."""
        total = super().penalty(k)
        if self.project is not None:
            return total
        limits = (self.scanner.max_gradient_hz_per_m, self.scanner.max_slew_hz_per_m_per_s)
        for order, limit in enumerate(limits, 1):
            change = k.diff(order, 1)
            size = change.abs() if self.scanner.norm == "axis" else change.norm(dim=-1)
            total = total + torch.relu(size - limit * self.dwell_s**order).sum()
        return self.penalty_weight * float(self.geometry.radians_per_k.mean()) * total


class LinesModel(TrajectoryModel):
    """Straight, fully sampled readouts along axis 0, whose phase-encode positions move freely."""

    k: Tensor

    def __init__(self, start: Trajectory, scanner: Scanner) -> None:
        super().__init__(start)
        shots, samples, dims = start.k.shape
        if np.ptp(start.k[..., 1:] * start.geometry.fov_m[1:], axis=1).max() > 0.05:
            raise BjorkError("the lines model needs a start of lines along axis 0: even_lines or variable_lines")
        if samples < start.geometry.matrix[0]:
            raise BjorkError(f"a fully sampled line needs trajectory.samples of at least {start.geometry.matrix[0]}")
        k = straight_lines(start.k[..., 1:].mean(1), samples, start.geometry)
        if excesses := readout_usage(k, start.dwell_s, scanner).excesses(scanner):
            raise BjorkError(f"the lines are too fast: {excesses[0]}; raise trajectory.dwell_us")
        self.register_buffer("k", torch.from_numpy(k))
        self.moves = nn.ParameterList([torch.zeros(shots, 1, dims - 1, dtype=torch.float64)])

    def forward(self) -> Tensor:
        return self.k + nn.functional.pad(self.moves[0], (1, 0))

    @torch.no_grad()
    def commit(self) -> None:
        edge = self.k.new_tensor(self.geometry.nyquist_per_m)
        self.k = self().clamp(-edge, edge)
        self.moves[0].zero_()


class FixedModel(TrajectoryModel):
    """The start exactly as it is, for training a network alone."""

    k: Tensor

    def __init__(self, start: Trajectory) -> None:
        super().__init__(start)
        self.register_buffer("k", torch.from_numpy(start.k))
        self.moves = nn.ParameterList()

    def forward(self) -> Tensor:
        return self.k

    def commit(self) -> None:
        """Nothing moves."""


def make_model(start: Trajectory, settings: TrajectorySettings, scanner: Scanner) -> TrajectoryModel:
    if not settings.learn:
        return FixedModel(start)
    return LinesModel(start, scanner) if settings.model == "lines" else SplineModel(start, settings, scanner)
