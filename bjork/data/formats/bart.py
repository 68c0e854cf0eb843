"""BART's pairs of ``.cfl`` and ``.hdr`` files."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from bjork.core.errors import BjorkError
from bjork.core.files import atomic, bart_twin, read_text
from bjork.core.kspace.trajectory import Trajectory
from bjork.core.notes import warn
from bjork.data.arrays import contents
from bjork.data.arrays.array_scans import scan_of, stated_axes
from bjork.data.arrays.contents import Header, ImageStack, Measurements, NamedArrays
from bjork.data.arrays.coordinates import ALL_UNITS, Coordinates, arrange, in_units
from bjork.data.arrays.settings import Hints, ScanHints, Units
from bjork.scanner.waveform import in_three_axes

UNITS = ("cycles_per_fov", *ALL_UNITS)


def read_cfl(path: Path, limit_bytes: int) -> np.ndarray:
    """Map either file of a pair into memory, so that it is read only where it is used."""
    header, data = bart_twin(path, ".hdr"), bart_twin(path, ".cfl")
    lines = [line.split() for line in read_text(header).splitlines()]
    sizes = next((words for words in lines if words and not words[0].startswith("#")), [])
    if not sizes or not all(size.isdecimal() for size in sizes):
        raise BjorkError(f"{header.name} does not list the array's dimensions")
    shape = [int(size) for size in sizes]
    declared = 8 * math.prod(shape)
    found = data.stat().st_size
    if found != declared:
        raise BjorkError(f"{header.name} declares {declared} bytes, but {data.name} has {found}")
    if not found:
        raise BjorkError(f"{header.name} declares an empty array")
    contents.require_size(found, limit_bytes)
    return np.memmap(data, "<c8", "r", shape=tuple(shape), order="F")


def read_arrays(path: Path, limit_bytes: int) -> NamedArrays:
    return {"": read_cfl(path, limit_bytes)}


def _header(shape: Sequence[int]) -> str:
    return f"# Dimensions\n{' '.join(map(str, shape))}\n"


def write_cfl(path: Path, array: np.ndarray) -> None:
    with atomic(bart_twin(path, ".hdr")) as header, atomic(path) as data:
        data.write_bytes(array.astype("<c8").tobytes(order="F"))
        header.write_text(_header(array.shape))


def companions(path: Path) -> list[Path]:
    return [bart_twin(path, ".hdr")]


@contextmanager
def open_scans(path: Path, hints: ScanHints, dims: int) -> Iterator[Measurements]:
    """BART's axes are x, y, z, coil and the set of maps, whose first is taken. Later ones count as slices."""
    array = read_cfl(path, contents.MAX_SCAN_BYTES)
    remarks: tuple[str, ...] = ()
    if (axes := stated_axes(array.shape, hints)) is None:
        if array.ndim > 4 and array.shape[4] > 1:
            remarks = (f"only the first of its {array.shape[4]} sets of maps is read",)
            array = array[:, :, :, :, :1]
        later_axes = ["slice"] * (array.ndim - 4)
        axes = ["x", "y", "z", "coil", *later_axes][: array.ndim]
    yield [scan_of(array, axes, Header(), domain="auto", remarks=remarks)]


def read_trajectory(path: Path, hints: Hints) -> Coordinates:
    array = read_cfl(path, contents.MAX_TRAJECTORY_BYTES)
    is_barts_own = array.ndim >= 2 and len(array) in (2, 3) and not array.imag.any()
    if not is_barts_own:
        return arrange(array, path, hints)
    units = hints.units or "cycles_per_fov"
    dims, samples = array.shape[:2]
    if array.size == dims * samples:  # one shot, or all of them in a row
        axes_first = hints.model_copy(update={"coordinate_axis": 0})
        return replace(arrange(array.real.reshape(dims, samples), path, axes_first), units=units)
    if (frames := math.prod(array.shape[3:])) > 1:
        warn(f"{path} has shots for {frames} frames, which are joined into one trajectory.", about="job", path=path)
    k = array.real.reshape(dims, samples, -1, order="F").T
    if hints.order == "shots_first":
        k = k.swapaxes(0, 1)
    return Coordinates(k, f"{array.squeeze().shape}, in BART's order", units)


def write_trajectory(path: Path, trajectory: Trajectory, units: Units) -> str:
    write_cfl(path, in_three_axes(in_units(trajectory, units)).T)
    return f"(3, samples, shots) in {units}"


def write_mask(path: Path, mask: np.ndarray) -> None:
    """It keeps the readout's axis of size 1, as BART's own patterns do."""
    write_cfl(path, mask)


def write_images(path: Path, images: ImageStack) -> None:
    """Each counter has BART's axis for it. An image that was not scanned is zero."""
    _, *shape = images.values.shape
    shape += [1] * (contents.BART_AXES - len(shape))
    counters = [images.counter(name) for name in contents.BART_COUNTER_AXES]
    counts = [int(counter.max()) + 1 for counter in counters]
    for axis, count in zip(contents.BART_COUNTER_AXES.values(), counts):
        shape[axis] = count
    places = np.ravel_multi_index(counters, counts, order="F")
    with atomic(bart_twin(path, ".hdr")) as header, atomic(path) as data, data.open("wb") as file:
        file.truncate(8 * math.prod(shape))
        for image, place in zip(images.values, places):
            file.seek(8 * image.size * int(place))
            file.write(image.astype("<c8").tobytes(order="F"))
        header.write_text(_header(shape))
