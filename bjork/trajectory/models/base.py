"""What every learnable trajectory offers.

The optimiser works on ``moves``, which are zero between steps. ``commit`` adds them to the trajectory and
restores the limits. There is one move for each level of detail, so coarse moves keep the fine detail.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn

from bjork.core.kspace.trajectory import Trajectory
from bjork.core.notes import warn

NOTABLE_MOVE_PER_FOV = 2


class Repeats(NamedTuple):
    """The axis of a constant readout gradient, and how often the waveform repeats along it: None for lines."""

    readout_axis: int
    periods: int | None


class TrajectoryModel(nn.Module, ABC):
    """Calling it gives ``k``, float64 ``(shots, samples, dims)`` in 1/m."""

    moves: nn.ParameterList
    stays_within_edge = False  # of k-space, at every step
    repeats: Repeats | None = None

    def __init__(self, start: Trajectory) -> None:
        super().__init__()
        self.dwell_s = start.dwell_s
        self.geometry = start.geometry
        self.timing_us = start.timing_us

    @abstractmethod
    def commit(self) -> None:
        """Take over the optimiser's step."""

    def penalty(self) -> Tensor | float:
        return 0

    def levels(self) -> list[tuple[int, list[Tensor]]]:
        """List the levels of detail from coarse to fine, each with its number of splines and its parameters."""
        return [(move.shape[1], [move]) for move in self.moves]

    def learned_parameters(self) -> list[Tensor]:
        return [parameter for _, parameters in self.levels() for parameter in parameters]

    def snapshot(self) -> Trajectory:
        """The trajectory as it would be saved."""
        return self.with_k(self())

    def _warn_if_moved_from(self, start: Trajectory, cause: str) -> None:
        if (moved := start.distance_per_fov(self.snapshot())) > NOTABLE_MOVE_PER_FOV:
            warn(f"{cause} by up to {moved:.0f}/FOV.", about="job")

    def with_k(self, k: Tensor | np.ndarray) -> Trajectory:
        positions: Any = k
        return Trajectory(positions, self.dwell_s, self.geometry, self.timing_us)
