"""Learns on one subvolume, where the scan of a volume falls apart into independent ones.

Under a constant readout gradient, a waveform that repeats ``n`` times couples a voxel only with every ``n``-th plane
along the readout. Those planes and one period of each shot are a scan of their own, at ``1 / n`` of the cost. For
straight lines any ``n`` will do. Only the penalty differs from the whole volume's, so all scores are of whole volumes.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor, nn

from bjork.core.settings import Geometry
from bjork.learning.losses import TrainingLoss
from bjork.learning.simulation.batch import Batch
from bjork.learning.simulation.simulator import Simulator
from bjork.operators.grids import Planes
from bjork.operators.sense import SenseNufft
from bjork.recon.recipe import is_classical
from bjork.trajectory.models.base import TrajectoryModel

FEWEST_PLANES = 8


def _most_subvolumes(planes: int, periods: int | None) -> int:
    """The largest number that divides both. Straight lines, with no ``periods``, repeat any number of times."""
    common = planes if periods is None else math.gcd(planes, periods)
    divisors = [count for count in range(2, planes // FEWEST_PLANES + 1) if common % count == 0]
    return max(divisors, default=1)


@dataclass(frozen=True)
class Subvolumes:
    """Each of ``count`` subvolumes takes every ``count``-th plane along ``axis``. The simulator scans one of them."""

    simulator: Simulator
    axis: int
    count: int

    @classmethod
    def of(cls, model: TrajectoryModel, simulator: Simulator, recon: nn.Module, loss: TrainingLoss) -> Self | None:
        """Find the smallest ones, for a scan without off-resonance. The result is None if it needs whole volumes."""
        geometry = simulator.geometry
        works_on_planes = is_classical(recon) and loss.follows_psnr
        has_flaws = simulator.t2star_s or simulator.unknown_delay_s or not simulator.girf.is_perfect
        if model.repeats is None or geometry.dims < 3 or has_flaws or not works_on_planes:
            return None
        axis, periods = model.repeats
        size = geometry.matrix[axis]
        count = _most_subvolumes(size, periods)
        if count == 1:
            return None
        matrix = tuple(size // count if other == axis else own for other, own in enumerate(geometry.matrix))
        return cls(replace(simulator, geometry=Geometry(matrix=matrix, fov_mm=geometry.fov_mm)), axis, count)

    def planes(self, seed: int) -> Planes:
        """Each volume's own seed picks its planes, so that they do not follow from how a batch is split."""
        every_nth = slice(seed % self.count, None, self.count)
        return tuple(every_nth if axis == self.axis else slice(None) for axis in range(3))

    def acquire(self, k: Tensor, dwell_s: float, subvolume: Batch) -> tuple[SenseNufft, Tensor]:
        """Do as ``Simulator.acquire`` does, with the central period of each shot."""
        shots, samples, _ = k.shape
        length = round(samples / self.count)
        first = samples // 2 - length // 2
        if subvolume.noise is not None:
            subvolume = replace(subvolume, noise=subvolume.noise[..., : shots * length])
        return self.simulator.in_order_of(k).acquire(k[:, first : first + length], dwell_s, subvolume)
