"""Field maps from the user's files."""

import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from bjork.data.dataset import Source
from bjork.data.settings import FieldSettings
from bjork.errors import BjorkError
from bjork.operators.grids import interpolate
from bjork.settings import MAX_IMAGE_VOXELS


def read_field(path: Path, index: int, shape: tuple[int, ...]) -> Tensor:
    """A map in Hz that covers the field of view: ``(*size)`` for all slices, or ``(slice, *size)``."""
    try:
        stored = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise BjorkError(f"cannot read the field map {path}: {error}") from error
    if not isinstance(stored, np.ndarray) or stored.dtype.kind not in "fiu" or stored.ndim - len(shape) not in (0, 1):
        raise BjorkError(f"the field map {path} must be one real {len(shape)}D array, or a stack of them")
    if stored.ndim > len(shape) and index >= len(stored):
        raise BjorkError(f"the field map {path} has {len(stored)} slices, but slice {index} is needed")
    if math.prod(stored.shape[-len(shape) :]) > MAX_IMAGE_VOXELS:
        raise BjorkError(f"the field map {path}, of {stored.shape}, is over the limit of {MAX_IMAGE_VOXELS:,} voxels")
    field = np.array(stored[index] if stored.ndim > len(shape) else stored, np.float32)
    if not np.isfinite(field).all():
        raise BjorkError(f"the field map {path} holds NaN or infinite values")
    return interpolate(torch.from_numpy(field), shape)


def stored_field(settings: FieldSettings, source: Source, index: int, shape: tuple[int, ...]) -> Tensor | None:
    """The user's field map for a slice, if ``settings.maps`` names a file or a folder."""
    if settings.maps is None or settings.maps == "simulated":
        return None
    _, number = source.label(index)
    return read_field(source.companion(index, Path(settings.maps).expanduser(), ".npy"), number, shape)
