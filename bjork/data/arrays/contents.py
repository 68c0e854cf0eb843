"""What a file holds, whatever its format: a header, bare arrays, a scan or images. None of it tells who was scanned."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bjork.core.errors import BjorkError, suggest
from bjork.core.settings import MAX_COILS
from bjork.data.arrays.settings import Domain

SIGNATURE = re.compile("[0-9a-fA-F]{32}")  # of a Pulseq file
CARTESIAN = "cartesian"
UNSTATED = ""  # the trajectory of a file that cannot know it, as when Pulseq was played

Triple = tuple[float, ...] | None

NamedArrays = Mapping[str, np.ndarray]
MAX_TRAJECTORY_BYTES = 4 * 2**30
MAX_SCAN_BYTES = 8 * 2**30

MAX_SLICE_BYTES = 4 * 2**30
MAX_SLICES = 10_000
MAX_AXIS = 8192
MIN_AXIS = 8
OTHER_ORDER = "if its axes are in another order, name them, as in 'data.axes=[slice,x,y,coil]'"

COUNTERS = ("repetition", "set", "phase", "echo", "slice")  # these tell images apart, slowest first
REPETITION, ECHO, SLICE = map(COUNTERS.index, ("repetition", "echo", "slice"))
BART_AXES = 16
BART_COUNTER_AXES = {"echo": 5, "set": 6, "repetition": 10, "phase": 11, "slice": 13}  # in ascending order


@dataclass(frozen=True)
class Header:
    """Triples are (readout, phase, partition). Whatever the file does not state is None."""

    encoded_matrix: Triple = None
    encoded_fov_mm: Triple = None
    recon_matrix: Triple = None
    recon_fov_mm: Triple = None
    acquired_lines: int | None = None
    centre_line: int | None = None
    centre_partition: int | None = None
    trajectory: str = CARTESIAN
    protocol: str = ""
    vendor: str = ""
    patient_position: str = ""  # such as HFS, for head first and supine
    signature: str | None = None
    sequence_type: str = ""  # free text, such as EPI
    echo_spacing_ms: float | None = None
    last_line: int | None = None  # the largest counter that the scan was to reach
    last_partition: int | None = None
    image_counts: tuple[int | None, ...] = ()  # how many values each of the COUNTERS was to take
    is_multiband: bool = False
    timing: tuple[tuple[str, float], ...] = ()  # by the names and in the units of BIDS

    @property
    def matrix(self) -> Triple:
        """That of the image, or else of what was encoded."""
        return self.recon_matrix or self.encoded_matrix

    @property
    def fov_mm(self) -> Triple:
        """That of the image, or else of what was encoded."""
        return self.recon_fov_mm or self.encoded_fov_mm


@contextmanager
def readable_errors() -> Iterator[None]:
    """NumPy's and SciPy's readers raise almost any type on a damaged file."""
    try:
        yield
    except (BjorkError, MemoryError):
        raise
    except Exception as error:
        cause = "it is no plain array, and pickles are never loaded" if _is_pickle(error) else error
        raise BjorkError(f"it cannot be read: {cause}") from error


def _is_pickle(error: Exception) -> bool:
    return "pickle" in str(error) or "Python objects" in str(error)


def require_size(size_bytes: int, limit_bytes: int) -> None:
    """Refuse a file that is too large. Call this before anything is read."""
    if size_bytes > limit_bytes:
        raise BjorkError(f"it holds {size_bytes / 2**30:.1f} GiB of arrays; the limit is {limit_bytes // 2**30} GiB")


def pick(arrays: NamedArrays, wanted: str | None, plausible: Callable[[np.ndarray], bool], key: str) -> str:
    """Name the array that the user wants by the config ``key``, or else the one that is plausible."""
    if wanted is None:
        names = [name for name, array in arrays.items() if plausible(array)]
        names = names or list(arrays)
        if len(names) != 1:
            raise BjorkError(f"it holds the arrays [{', '.join(names)}]; pick one with {key}=NAME")
        return names[0]
    if wanted not in arrays:
        raise BjorkError(f"it has no array {wanted}. {suggest(wanted, arrays)}")
    return wanted


@dataclass(frozen=True)
class CartesianScan:
    count: int  # its slices, or its volumes in 3D
    coils: int  # their number of coils
    shape: tuple[int, ...]  # that of each coil's k-space or image
    header: Header
    read: Callable[[int], np.ndarray]  # gives one slice or volume as (coil, *shape)
    domain: Domain = "kspace"  # what those values are, as far as the format says
    whitening: np.ndarray | None = None  # the (coil, coil) matrix that makes their noise white, if that is known
    name: str = ""  # the array or the group in the file that it comes from
    remarks: tuple[str, ...] = ()  # what the user should know of how it was read
    orientation: str = ""  # the way that each axis points in the patient, as in bjork.core.orientation

    def __post_init__(self) -> None:
        declared = f"{self.count} slices of {self.coils} coils × {'×'.join(map(str, self.shape))}"
        slice_bytes = 8 * self.coils * math.prod(self.shape)
        is_too_large = slice_bytes > MAX_SLICE_BYTES or max(self.shape) > MAX_AXIS
        if is_too_large or self.count > MAX_SLICES or self.coils > MAX_COILS:
            raise BjorkError(
                f"it declares {declared}; the limits are {MAX_SLICES} slices, {MAX_COILS} coils, "
                f"{MAX_AXIS} points an axis and {MAX_SLICE_BYTES // 2**30} GiB a slice; {OTHER_ORDER}"
            )
        if min(self.count, self.coils) < 1 or min(self.shape) < MIN_AXIS:
            raise BjorkError(f"it holds {declared}, which is too small for an image; {OTHER_ORDER}")


@dataclass(frozen=True)
class LeftOut:
    """A measurement that cannot be used, in a file whose others may be."""

    name: str
    cause: str


Measurements = Sequence[CartesianScan | LeftOut]


class ImageStack(NamedTuple):
    values: np.ndarray  # complex (image, *matrix)
    counters: np.ndarray  # (image, COUNTERS), each numbered from 0 without gaps
    # From three indices to mm towards the right, the front and the head. In 2D, the last is the slice.
    affine: np.ndarray
    is_placed: bool  # whether those are the scanner's coordinates

    def counter(self, name: str) -> np.ndarray:
        return self.counters[:, COUNTERS.index(name)]
