"""NumPy's ``.npy`` and ``.npz`` files. Pickles are refused."""

from pathlib import Path

import numpy as np

from bjork.files import atomic
from bjork.formats.arrays import readable_errors
from bjork.formats.coordinates import ALL_UNITS, Content, arrange, from_named_arrays, in_units
from bjork.formats.settings import Hints, Units
from bjork.trajectory.trajectory import Trajectory

UNITS = ALL_UNITS


def read_trajectory(path: Path, hints: Hints) -> Content:
    with readable_errors(), path.open("rb") as file:
        content = np.load(file, allow_pickle=False)
        arrays = content if isinstance(content, np.ndarray) else dict(content)
    return arrange(arrays, path, hints) if isinstance(arrays, np.ndarray) else from_named_arrays(arrays, path, hints)


def write_trajectory(path: Path, trajectory: Trajectory, units: Units) -> str:
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.save(file, in_units(trajectory, units))
    return f"(shots, samples, dims) in {units}"
