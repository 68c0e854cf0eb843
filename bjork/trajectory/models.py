"""Learnable trajectories.

The optimiser works on ``moves``, which are zero between steps. ``commit`` adds them to the trajectory and
restores the limits. There is one move for each level of detail, so coarse moves keep the fine detail.
"""

import logging
from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bjork.errors import BjorkError
from bjork.hardware.limits import ScannerLimits
from bjork.hardware.usage import excesses, readout_usage
from bjork.operators.transfer import to_device
from bjork.trajectory.hand_designs import straight_lines
from bjork.trajectory.penalty import Penalty
from bjork.trajectory.sequence_limits import SequenceTimer, SequenceTiming, peak_shares, projection_for
from bjork.trajectory.settings import USUAL_SPLINES, TrajectorySettings
from bjork.trajectory.spline import Spline, usual_splines
from bjork.trajectory.trajectory import Trajectory

log = logging.getLogger(__name__)
NOTABLE_MOVE_PER_FOV = 2
STRAIGHT_PER_FOV = 0.05  # how far a line may stray from its phase-encode position


class TrajectoryModel(nn.Module, ABC):
    """Calling it gives ``k``, float64 ``(shots, samples, dims)`` in 1/m."""

    moves: nn.ParameterList
    stays_within_edge = False  # of k-space, at every step

    def __init__(self, start: Trajectory) -> None:
        super().__init__()
        self.dwell_s = start.dwell_s
        self.geometry = start.geometry
        self.timing_us = start.timing_us

    @abstractmethod
    def commit(self) -> None:
        """Take over the optimiser's step."""

    def penalty(self) -> Tensor | float:
        """What the limits add to the loss."""
        return 0

    def levels(self) -> list[tuple[int, list[Tensor]]]:
        """List the levels of detail from coarse to fine, each with its number of splines and its parameters."""
        return [(move.shape[1], [move]) for move in self.moves]

    def learned_parameters(self) -> list[Tensor]:
        """List those of all levels."""
        return [parameter for _, parameters in self.levels() for parameter in parameters]

    def snapshot(self) -> Trajectory:
        """The trajectory as it would be saved."""
        return self.with_k(self())

    def with_k(self, k: Tensor | np.ndarray) -> Trajectory:
        """Make a trajectory with this model's dwell time, geometry and timing.

        Args:
            k: ``(shots, samples, dims)`` in 1/m.
        """
        positions: Any = k
        return Trajectory(positions, self.dwell_s, self.geometry, self.timing_us)


class SplineModel(TrajectoryModel):
    """Each shot is a quadratic B-spline.

    Args:
        start: it is fitted to the splines and to the limits.
        settings: give the levels of detail, and how the limits are kept.
        limits: those of the scanner.
        timing: the sequence, or None where the readouts can be judged alone.
        follow_duration: whether the usual numbers of splines grow with a long readout.
    """

    basis: Tensor
    refinements: Tensor
    coefficients: Tensor

    def __init__(
        self,
        start: Trajectory,
        settings: TrajectorySettings,
        limits: ScannerLimits,
        timing: SequenceTiming | None = None,
        follow_duration: bool = True,
    ) -> None:
        super().__init__(start)
        self.limits = limits
        self.timing = timing
        self.timing_us = timing.timing_us if timing else None

        shots, samples, dims = start.k.shape
        wanted = settings.splines
        if follow_duration and wanted == USUAL_SPLINES:
            wanted = usual_splines(start.clock)
        counts = [count for count in wanted if count <= samples // 2]
        counts = counts or [max(4, samples // 2)]
        levels = [Spline.with_count(count, start.clock) for count in counts]
        spline = levels[-1]
        self.moves = nn.ParameterList(torch.zeros(shots, count, dims, dtype=torch.float64) for count in counts)
        refinements = np.concatenate([spline.refinement(level) for level in levels], 1)
        self.register_buffer("refinements", torch.from_numpy(refinements), persistent=False)
        self.register_buffer("basis", torch.from_numpy(spline.basis()), persistent=False)
        self.register_buffer("coefficients", torch.from_numpy(spline.fit(start.k)))

        self.new_projection = partial(projection_for, start, spline, limits, settings.echo_time_s, timing)
        self.project = self.excess = None
        if settings.constraint == "projection":
            self.project = self.new_projection()
            self.stays_within_edge = True
        else:
            self.excess = Penalty(spline, limits, timing)
        # The paper's μ applies to ω in rad/voxel.
        self.penalty_weight = settings.penalty_weight * float(start.geometry.radians_per_k.mean())

        self.commit()
        moved = start.distance_per_fov(self.snapshot())
        if moved > NOTABLE_MOVE_PER_FOV:
            message = "Fitting the start to %d splines and the constraints moved it by up to %.0f/FOV."
            log.warning(message, spline.count, moved)

    def _is_within_limits(self, trajectory: Trajectory) -> bool:
        if self.timing is None:
            usage = readout_usage(trajectory.k, trajectory.dwell_s, self.limits)
            return not excesses(usage)
        return bool(peak_shares(self.timing, trajectory.k).max() <= 1)

    def _moved(self) -> Tensor:
        return self.coefficients + self.refinements @ torch.cat(list(self.moves), 1)

    def forward(self) -> Tensor:
        return self.basis @ self._moved()

    @torch.no_grad()
    def commit(self) -> None:
        moved = self._moved()
        self.coefficients = moved if self.project is None else self.project(moved, start=self.coefficients)
        for move in self.moves:
            move.zero_()

    def penalty(self) -> Tensor | float:
        return 0 if self.excess is None else self.penalty_weight * self.excess(self._moved())

    @torch.no_grad()
    def snapshot(self) -> Trajectory:
        """A penalty leaves some excess. That is projected away here, and learning goes on with it."""
        trajectory = super().snapshot()
        if self.project is not None or self._is_within_limits(trajectory):
            return trajectory
        coefficients = self._moved().cpu()
        project = self.new_projection()
        legal = project(coefficients, start=coefficients)
        return self.with_k(self.basis.cpu() @ legal)


class LinesModel(TrajectoryModel):
    """Straight, fully sampled readouts along axis 0, whose phase-encode positions move freely."""

    k: Tensor
    stays_within_edge = True

    def __init__(self, start: Trajectory, limits: ScannerLimits) -> None:
        super().__init__(start)
        shots, samples, dims = start.k.shape
        geometry = start.geometry
        phase_encodes = start.k[..., 1:]
        straying = np.ptp(phase_encodes * geometry.fov_m[1:], axis=1)
        if straying.max() > STRAIGHT_PER_FOV:
            raise BjorkError("the lines model needs a start of lines along axis 0: even_lines or variable_lines")
        if samples < geometry.matrix[0]:
            raise BjorkError(f"a fully sampled line needs trajectory.samples of at least {geometry.matrix[0]}")

        k = straight_lines(phase_encodes.mean(1), samples, geometry)
        if faults := excesses(readout_usage(k, start.dwell_s, limits)):
            raise BjorkError(f"the lines are too fast: {faults[0]}; raise trajectory.dwell_us")
        self.register_buffer("k", torch.from_numpy(k))
        self.moves = nn.ParameterList([torch.zeros(shots, 1, dims - 1, dtype=torch.float64)])
        self.commit()

    def forward(self) -> Tensor:
        return self.k + nn.functional.pad(self.moves[0], (1, 0))

    @torch.no_grad()
    def commit(self) -> None:
        edge = to_device(self.geometry.nyquist_per_m, self.k)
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


def make_model(
    start: Trajectory, settings: TrajectorySettings, sequencer: SequenceTimer, follow_duration: bool = True
) -> TrajectoryModel:
    """Make the model that the settings ask for.

    Args:
        start: the trajectory to start from.
        settings: the ``trajectory`` keys.
        sequencer: gives the scanner, and the sequence around the readouts.
        follow_duration: as for ``SplineModel``.
    """
    if not settings.learn:
        return FixedModel(start)
    acquisition = sequencer.acquisition_for(start.geometry, start.clock)
    limits = ScannerLimits(sequencer.scanner, acquisition)
    if settings.model == "lines":
        return LinesModel(start, limits)
    return SplineModel(start, settings, limits, sequencer.timing_for(start), follow_duration)
