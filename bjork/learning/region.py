"""A region of interest: the weight of each voxel in a loss or a score."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bjork.core.errors import BjorkError, naming
from bjork.data.arrays.contents import MAX_SCAN_BYTES
from bjork.data.formats import named_arrays
from bjork.operators.grids import interpolate


def _checked_region(values: Any) -> Tensor:
    weights = values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)
    weights = weights.squeeze()
    if weights.dtype.kind not in "biuf" or weights.ndim not in (2, 3):
        raise BjorkError(f"a region must be one real 2D or 3D array, not {weights.dtype} {weights.shape}")
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise BjorkError("a region's weights must be finite and not negative, and not all zero")
    return torch.from_numpy(np.array(weights / weights.max(), np.float32))


def _read_region(path: Path) -> Tensor:
    with naming(path):
        arrays = named_arrays(path, MAX_SCAN_BYTES)
        if len(arrays) != 1:
            raise BjorkError(f"it holds the arrays [{', '.join(arrays)}], and a region is one")
        return _checked_region(*arrays.values())


def region_of(given: Any) -> Tensor | None:
    """Give the weights of an array or a file, with a peak of 1."""
    if isinstance(given, str | os.PathLike):
        return _read_region(Path(given).expanduser())
    return None if given is None else _checked_region(given)


def weights_on(region: Tensor, shape: tuple[int, ...], margin: int = 0) -> Tensor:
    """Give the weights on an image's grid, without a margin of voxels. Their mean is 1."""
    if region.ndim != len(shape):
        raise BjorkError(f"the region is {region.ndim}D, and the images are {len(shape)}D")
    weights = region if region.shape == shape else interpolate(region, shape)
    weights = weights[tuple(slice(margin, size - margin) for size in shape)]
    if not weights.any():
        raise BjorkError("the region holds no voxel of the image")
    return weights / weights.mean()
