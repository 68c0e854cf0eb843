"""Finds tissues in a T1-weighted head by their depth, since scans come without a segmentation."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bjork.core.settings import Geometry
from bjork.learning.simulation.coils import SUPPORT_SIZE
from bjork.operators.grids import interpolate

CORE = 0.5  # of the greatest depth: the core is brain, and its brighter half or so is white matter
WHITE_QUANTILE = 0.8  # of the core's intensities
SCALP_MM = 20  # from the edge of the support, which has a margin
FAT_SHARE = 0.7  # of the scalp's signal


def _depth_mm(support: Tensor, geometry: Geometry) -> Tensor:
    """``(*shape)``, on the host. The edge of the field of view counts as a surface."""
    cells = np.minimum(support.shape, SUPPORT_SIZE).tolist()
    is_inside = np.pad(interpolate(support.float(), cells).cpu().numpy() > 0.5, 1)
    depth_mm = ndimage.distance_transform_edt(is_inside, sampling=np.divide(geometry.fov_mm, cells))
    return interpolate(torch.from_numpy(depth_mm[(slice(1, -1),) * support.ndim]).float(), support.shape)


def core_of(support: Tensor, geometry: Geometry) -> Tensor:
    """Mark the deepest part of a ``(*shape)`` support, on the host."""
    depth_mm = _depth_mm(support, geometry)
    return depth_mm >= CORE * depth_mm.max()


def white_matter_level(image: Tensor, core: Tensor) -> float:
    """Give the intensity of white matter in a complex ``(*shape)`` image. It is never 0."""
    return max(float(np.quantile(image.cpu()[core].abs(), WHITE_QUANTILE)), 1e-3)


def fat_share(support: Tensor, geometry: Geometry) -> Tensor:
    """Give each voxel's share of fat, ``(*shape)``."""
    return FAT_SHARE * (_depth_mm(support, geometry) < SCALP_MM).to(support.device)
