"""What a reader makes of a scan file."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bjork.errors import BjorkError
from bjork.formats.header import Header
from bjork.settings import MAX_COILS

MAX_SLICE_BYTES = 4 * 2**30
MAX_SLICES = 10_000
MAX_AXIS = 8192
MIN_AXIS = 8


@dataclass(frozen=True)
class Scan:
    """``read(index)`` gives one slice or volume as centred ``(coil, *shape)`` k-space."""

    count: int
    coils: int
    shape: tuple[int, ...]
    header: Header
    read: Callable[[int], np.ndarray]

    def __post_init__(self) -> None:
        declared = f"{self.count} slices of {self.coils} coils × {'×'.join(map(str, self.shape))}"
        too_large = self.coils * math.prod(self.shape) * 8 > MAX_SLICE_BYTES or max(self.shape) > MAX_AXIS
        if too_large or self.count > MAX_SLICES or self.coils > MAX_COILS:
            raise BjorkError(
                f"it declares {declared}; the limits are {MAX_SLICES} slices, {MAX_COILS} coils, "
                f"{MAX_AXIS} points an axis and {MAX_SLICE_BYTES // 2**30} GiB a slice"
            )
        if min(self.count, self.coils) < 1 or min(self.shape) < MIN_AXIS:
            raise BjorkError(f"it holds {declared}, which is too small for an image")
