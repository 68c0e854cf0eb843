"""MATLAB's ``.mat`` files, of version 5 and 7.3."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import scipy.io

from bjork.core.errors import BjorkError
from bjork.core.files import atomic
from bjork.core.kspace.file import FORMAT_VERSION
from bjork.core.kspace.trajectory import Trajectory
from bjork.core.notes import warn
from bjork.core.settings.values import typed
from bjork.data.arrays import contents
from bjork.data.arrays.array_scans import array_scan
from bjork.data.arrays.contents import Measurements, NamedArrays
from bjork.data.arrays.coordinates import ALL_UNITS, Coordinates, from_named_arrays, in_units
from bjork.data.arrays.masks import without_leading_readout
from bjork.data.arrays.settings import Hints, ScanHints, Units

UNITS = ALL_UNITS
OWN_VARIABLES = {"k", "format_version", "units", "dwell_s", "fov_m", "matrix"}


def _fields(name: str, value: object) -> Iterator[tuple[str, np.ndarray]]:
    """A variable, or each field of a struct as ``name.field``."""
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    elif isinstance(value, np.ndarray):
        yield name, value


def _version_5(path: Path, limit_bytes: int) -> NamedArrays:
    contents.require_size(path.stat().st_size, limit_bytes)
    declared_bytes = 0  # compression can hide much
    for _, shape, kind in scipy.io.whosmat(path, appendmat=False):
        declared_bytes += math.prod(shape) * (8 if kind == "double" else 4)
    contents.require_size(declared_bytes, limit_bytes)
    arrays: dict[str, np.ndarray] = {}
    for name, value in scipy.io.loadmat(path, appendmat=False).items():
        arrays.update(_fields(name, value))
    return arrays


def _version_7_3(path: Path, limit_bytes: int) -> NamedArrays:
    """HDF5, with the axes in reverse."""
    arrays = {}
    with h5py.File(path, "r", locking=False) as file:
        names: list[str] = []
        file.visit(names.append)
        items = {name: file[name] for name in names if not name.startswith("#")}
        datasets = {name: item for name, item in items.items() if isinstance(item, h5py.Dataset)}
        contents.require_size(sum(dataset.nbytes for dataset in datasets.values()), limit_bytes)
        for name, dataset in datasets.items():
            values = np.asarray(dataset).T
            if values.dtype.names == ("real", "imag"):
                values = values["real"] + 1j * values["imag"]
            arrays[name.replace("/", ".")] = values
    return arrays


def read_arrays(path: Path, limit_bytes: int) -> NamedArrays:
    with contents.readable_errors():
        return (_version_7_3 if h5py.is_hdf5(path) else _version_5)(path, limit_bytes)


def _own(arrays: NamedArrays, hints: Hints) -> Coordinates:
    """A file that ``write_trajectory`` wrote states everything."""
    with contents.readable_errors():
        if (version := arrays["format_version"].item()) != FORMAT_VERSION:
            raise BjorkError(f"its format_version is {version}, and this release of Bjork reads {FORMAT_VERSION}")
        stated = arrays["units"].ravel()
        units = "".join(map(chr, stated)) if stated.dtype.kind == "u" else stated.item()  # MATLAB may save it again
        facts = {
            "units": units,
            "dwell_us": arrays["dwell_s"].item() * 1e6,
            "fov_mm": (arrays["fov_m"].ravel() * 1000).round(9).tolist(),
            "matrix": arrays["matrix"].ravel().tolist(),
        }
    known = typed(Hints, facts)
    if hints.units not in (None, known.units):
        warn(f"units={hints.units} replaces the file's {known.units}.", about="job")
    layout = f"k {arrays['k'].shape}, as Bjork writes it"
    return Coordinates(arrays["k"], layout, hints.units or known.units, known.dwell_us, known.fov_mm, known.matrix)


@contextmanager
def open_scans(path: Path, hints: ScanHints, dims: int) -> Iterator[Measurements]:
    yield [array_scan(read_arrays(path, contents.MAX_SCAN_BYTES), hints, dims)]


def read_trajectory(path: Path, hints: Hints) -> Coordinates:
    arrays = read_arrays(path, contents.MAX_TRAJECTORY_BYTES)
    if arrays.keys() >= OWN_VARIABLES and arrays["k"].ndim == 3 and hints.variable in (None, "k"):
        return _own(arrays, hints)
    return from_named_arrays(arrays, path, hints)


def write_trajectory(path: Path, trajectory: Trajectory, units: Units) -> str:
    geometry = trajectory.geometry
    variables = {
        "k": in_units(trajectory, units),
        "format_version": FORMAT_VERSION,
        "units": units,
        "dwell_s": trajectory.dwell_s,
        "fov_m": geometry.fov_m,
        "matrix": geometry.matrix,
    }
    with atomic(path) as scratch, scratch.open("wb") as file:
        scipy.io.savemat(file, variables)
    return f"(shots, samples, dims) in {units}"


def write_mask(path: Path, mask: np.ndarray) -> None:
    with atomic(path) as scratch, scratch.open("wb") as file:
        scipy.io.savemat(file, {"mask": without_leading_readout(mask)})
