"""Reads and writes bare arrays: NumPy, MATLAB and BART files."""

from collections.abc import Mapping
from pathlib import Path

import h5py
import numpy as np
import scipy.io

from bjork.errors import BjorkError, suggest
from bjork.trajectory.file import MAX_VALUES


def _could_be_coordinates(array: np.ndarray) -> bool:
    sizes = [size for size in array.shape if size > 1]
    if array.dtype.kind == "c":
        return array.size > 3
    return array.dtype.kind in "fiu" and len(sizes) > 1 and min(sizes) <= 3 < max(sizes)


def _pick(arrays: Mapping[str, np.ndarray], variable: str | None) -> tuple[np.ndarray, str]:
    if variable is None:
        names = [name for name, array in arrays.items() if _could_be_coordinates(array)] or list(arrays)
        if len(names) != 1:
            raise BjorkError(f"it holds the arrays [{', '.join(names)}]; pick one with variable=NAME")
        variable = names[0]
    if variable not in arrays:
        raise BjorkError(f"it has no array {variable}. {suggest(variable, arrays)}")
    return arrays[variable], variable


def _matlab_arrays(path: Path) -> dict[str, np.ndarray]:
    if not h5py.is_hdf5(path):
        return {name: v for name, v in scipy.io.loadmat(path).items() if isinstance(v, np.ndarray)}
    with h5py.File(path, "r", locking=False) as file:  # version 7.3 stores the axes in reverse
        arrays = {n: np.asarray(v).T for n, v in file.items() if isinstance(v, h5py.Dataset) and v.size <= MAX_VALUES}
    return {n: v["real"] + 1j * v["imag"] if v.dtype.names == ("real", "imag") else v for n, v in arrays.items()}


def read_array(path: Path, variable: str | None) -> tuple[np.ndarray, str | None]:
    """The array in a ``.npy``, ``.npz`` or ``.mat`` file, and its name. Pickles are refused."""
    try:
        if path.suffix.lower() == ".mat":
            return _pick(_matlab_arrays(path), variable)
        with path.open("rb") as file:
            content = np.load(file, allow_pickle=False)
            return (content, None) if isinstance(content, np.ndarray) else _pick(dict(content), variable)
    except BjorkError:
        raise
    except Exception as error:  # these readers raise almost any type on a damaged file
        cause = "it is no plain array, and pickles are never loaded" if "pickle" in str(error) else error
        raise BjorkError(f"it cannot be read: {cause}") from error
