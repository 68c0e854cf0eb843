"""BART's pairs of ``.cfl`` and ``.hdr`` files."""

import math
from pathlib import Path

import numpy as np

from bjork.errors import BjorkError
from bjork.files import atomic, read_text
from bjork.formats.coordinates import ALL_UNITS, Content, arrange, in_units
from bjork.formats.settings import Hints, Units
from bjork.trajectory.trajectory import Trajectory

UNITS = ("cycles_per_fov", *ALL_UNITS)


def _twin(path: Path, suffix: str) -> Path:
    return path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)


def read_cfl(path: Path) -> np.ndarray:
    """A BART array, from either file of its pair."""
    header, data = _twin(path, ".hdr"), _twin(path, ".cfl")
    lines = [line.split() for line in read_text(header).splitlines() if not line.lstrip().startswith("#")]
    sizes = next((line for line in lines if line), [])
    if not sizes or not all(size.isdecimal() for size in sizes):
        raise BjorkError(f"{header.name} does not list the array's dimensions")
    shape = [int(size) for size in sizes]
    if (found := data.stat().st_size) != 8 * math.prod(shape):
        raise BjorkError(f"{header.name} declares {8 * math.prod(shape)} bytes, but {data.name} has {found}")
    return np.fromfile(data, "<c8").reshape(shape, order="F")


def write_cfl(path: Path, array: np.ndarray) -> None:
    """Write a BART pair."""
    with atomic(_twin(path, ".hdr")) as header, atomic(path) as data:
        data.write_bytes(array.astype("<c8").tobytes(order="F"))
        header.write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")


def read_trajectory(path: Path, hints: Hints) -> Content:
    array = read_cfl(path)
    if array.ndim < 2 or len(array) not in (2, 3) or array.imag.any():
        return arrange(array, path, hints)
    k = array.real.reshape(*array.shape[:2], -1, order="F").T
    k = k.swapaxes(0, 1) if hints.order == "shots_first" else k
    return Content(k, f"{array.squeeze().shape}, in BART's order", hints.units or "cycles_per_fov")


def write_trajectory(path: Path, trajectory: Trajectory, units: Units) -> str:
    padded = np.pad(in_units(trajectory, units), [(0, 0), (0, 0), (0, 3 - trajectory.geometry.dims)])
    write_cfl(path, padded.T)
    return f"(3, samples, shots) in {units}"
