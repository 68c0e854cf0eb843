"""NumPy's ``.npy`` and ``.npz`` files. Pickles are refused."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from bjork.core.files import atomic
from bjork.core.kspace.trajectory import Trajectory
from bjork.data.arrays import contents
from bjork.data.arrays.array_scans import array_scan
from bjork.data.arrays.contents import ImageStack, Measurements, NamedArrays
from bjork.data.arrays.coordinates import ALL_UNITS, Coordinates, arrange, from_named_arrays, in_units
from bjork.data.arrays.masks import without_leading_readout
from bjork.data.arrays.settings import Hints, ScanHints, Units

UNITS = ALL_UNITS


def read_arrays(path: Path, limit_bytes: int) -> NamedArrays:
    """An ``.npy`` file's one array has no name, and is read only where it is used."""
    with contents.readable_errors():
        with path.open("rb") as file:
            is_archive = file.read(2) == b"PK"
        if not is_archive:
            array = np.load(path, mmap_mode="r", allow_pickle=False)
            contents.require_size(array.nbytes, limit_bytes)
            return {"": array}
        with np.load(path, allow_pickle=False) as archive:
            contents.require_size(sum(member.file_size for member in archive.zip.infolist()), limit_bytes)
            return {name: array for name, array in archive.items() if isinstance(array, np.ndarray)}


@contextmanager
def open_scans(path: Path, hints: ScanHints, dims: int) -> Iterator[Measurements]:
    yield [array_scan(read_arrays(path, contents.MAX_SCAN_BYTES), hints, dims)]


def read_trajectory(path: Path, hints: Hints) -> Coordinates:
    arrays = read_arrays(path, contents.MAX_TRAJECTORY_BYTES)
    return arrange(arrays[""], path, hints) if "" in arrays else from_named_arrays(arrays, path, hints)


def write_trajectory(path: Path, trajectory: Trajectory, units: Units) -> str:
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.save(file, in_units(trajectory, units))
    return f"(shots, samples, dims) in {units}"


def write_mask(path: Path, mask: np.ndarray) -> None:
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.save(file, without_leading_readout(mask))


def write_images(path: Path, images: ImageStack) -> None:
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.save(file, images.values)
