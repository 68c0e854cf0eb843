"""MATLAB's ``.mat`` files, of version 5 and 7.3."""

from pathlib import Path

import h5py
import numpy as np
import scipy.io

from bjork.files import atomic
from bjork.formats.arrays import readable_errors
from bjork.formats.coordinates import ALL_UNITS, Content, from_named_arrays, in_units
from bjork.formats.settings import Hints, Units
from bjork.trajectory.file import FORMAT_VERSION, MAX_VALUES
from bjork.trajectory.trajectory import Trajectory

UNITS = ALL_UNITS


def _arrays(path: Path) -> dict[str, np.ndarray]:
    if not h5py.is_hdf5(path):
        return {name: v for name, v in scipy.io.loadmat(path).items() if isinstance(v, np.ndarray)}
    with h5py.File(path, "r", locking=False) as file:  # version 7.3 stores the axes in reverse
        arrays = {n: np.asarray(v).T for n, v in file.items() if isinstance(v, h5py.Dataset) and v.size <= MAX_VALUES}
    return {n: v["real"] + 1j * v["imag"] if v.dtype.names == ("real", "imag") else v for n, v in arrays.items()}


def read_trajectory(path: Path, hints: Hints) -> Content:
    with readable_errors():
        arrays = _arrays(path)
    return from_named_arrays(arrays, path, hints)


def write_trajectory(path: Path, trajectory: Trajectory, units: Units) -> str:
    geometry = trajectory.geometry
    facts = {"units": units, "dwell_s": trajectory.dwell_s, "fov_m": geometry.fov_m, "matrix": geometry.matrix}
    with atomic(path) as scratch, scratch.open("wb") as file:
        scipy.io.savemat(file, {"k": in_units(trajectory, units), "format_version": FORMAT_VERSION, **facts})
    return f"(shots, samples, dims) in {units}"
