"""Shots as B-splines, as in the paper's section IV-B."""

from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from bjork.core.kspace.trajectory import Trajectory
from bjork.scanner.limits import ScannerLimits
from bjork.scanner.sequence.sequencer import SequenceTiming
from bjork.scanner.timeline import excesses, readout_usage
from bjork.trajectory.bases import Spline, usual_splines
from bjork.trajectory.constraints.penalty import Penalty
from bjork.trajectory.constraints.sequence_limits import peak_shares, projection_for
from bjork.trajectory.models.base import TrajectoryModel
from bjork.trajectory.settings import USUAL_SPLINES, TrajectorySettings


class SplineModel(TrajectoryModel):
    """Each shot is a quadratic B-spline. The start is fitted to the splines and to the limits.

    With ``follow_duration``, the usual numbers of splines grow with a long readout.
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
        self._warn_if_moved_from(start, f"Fitting the start to {spline.count} splines and the constraints moved it")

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
