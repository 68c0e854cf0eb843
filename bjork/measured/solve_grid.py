"""The larger grid that holds signal past the field of view, such as that of the shoulders."""

import math

import numpy as np
import torch
from scipy import ndimage

from bjork.core.settings import Geometry
from bjork.data.coils.mixing import virtual_coils
from bjork.measured.maps import maps_from_centre
from bjork.measured.samples import ImageSamples
from bjork.operators.sense import SenseNufft
from bjork.recon.adaptive import Adaptive

WIDEST = 2  # of the field of view: the most that is looked at
ON_GRID = 0.9  # the coherence of positions that all lie whole steps of 1/FOV apart
LOOK_SIZE = {2: 64, 3: 32}  # of the image of the wider field of view
MAP_SIZE = {2: 40, 3: 20}
MOST_COILS = 8
FAINT = 0.15  # of the strong voxels: what lies past the field of view and is fainter does no harm
MARGIN = 1  # in voxels of that image
SIZE_STEP = 4


def _can_tell(cycles: np.ndarray) -> np.ndarray:
    """For each axis, whether the samples tell what lies past the field of view from what lies in it."""
    return np.abs(np.exp(2j * math.pi * cycles).mean(0)) < ON_GRID


def _wide_image(measured: ImageSamples, matrix: tuple[int, ...], widths: np.ndarray, engine: str) -> np.ndarray:
    """The magnitudes over the wider field of view, at a low resolution."""
    dims = len(matrix)
    shape = tuple(np.minimum(widths * matrix, LOOK_SIZE[dims]).astype(int).tolist())
    wide = measured._replace(cycles=measured.cycles * measured.cycles.new_tensor(widths)).within(shape)
    wide = wide._replace(samples=virtual_coils(wide.samples, MOST_COILS) @ wide.samples)
    maps = maps_from_centre(wide.samples, wide.cycles, shape, MAP_SIZE[dims], engine)
    operator = SenseNufft(wide.omega(shape), maps[None], engine=engine)
    return Adaptive()(operator, wide.samples[None])[0].abs().cpu().numpy()


@torch.no_grad()
def grid_for(measured: ImageSamples, geometry: Geometry, engine: str) -> Geometry:
    """Widen a grid, with the same voxels, until it holds all that a coarse image of a wider field of view shows."""
    can_tell = _can_tell(measured.cycles.cpu().numpy())
    # A receiver passes nothing beyond a width of 1 / step, and the samples could not place it either.
    step = float(measured.cycles.diff(dim=0).norm(dim=1).median()) if len(measured.cycles) > 1 else 1
    widths = np.where(can_tell, np.clip(1.5 / max(step, 1e-9), 1.5, WIDEST), 1)
    if not can_tell.any():
        return geometry

    magnitude = ndimage.gaussian_filter(_wide_image(measured, geometry.matrix, widths, engine), 0.7)
    has_signal = magnitude > FAINT * np.quantile(magnitude, 0.99)
    if not has_signal.any():
        return geometry
    shape = np.array(magnitude.shape)
    reach = np.abs(np.argwhere(has_signal) - shape // 2).max(0)
    needed = np.where(2 * reach * widths >= shape, np.minimum(2 * (reach + MARGIN) / shape, 1) * widths, 1)
    added = np.ceil((needed - 1) * geometry.matrix / SIZE_STEP).astype(int) * SIZE_STEP
    matrix = geometry.matrix + added
    return Geometry(matrix=tuple(matrix.tolist()), fov_mm=tuple((geometry.voxel_mm * matrix).tolist()))
