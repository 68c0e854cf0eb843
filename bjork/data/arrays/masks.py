"""Sampling masks: arrays of 0 and 1 that say which Cartesian lines are scanned. k = 0 is at ``size // 2``."""

import numpy as np

from bjork.core.errors import BjorkError, counted
from bjork.core.kspace.readout_axis import across, along_line
from bjork.core.kspace.trajectory import STRAIGHT_PER_FOV, Trajectory
from bjork.core.notes import warn
from bjork.core.settings import size_fault
from bjork.data.arrays.contents import MIN_AXIS, NamedArrays
from bjork.data.arrays.coordinates import Coordinates, stated_dims
from bjork.data.arrays.settings import Hints

CLEAR_SIGMAS = 2


def _is_mask(array: np.ndarray) -> bool:
    sizes = [size for size in array.shape if size > 1]
    has_shape = 1 <= len(sizes) <= 3 and min(sizes) >= MIN_AXIS
    return has_shape and array.dtype.kind in "biufc" and bool(((array == 0) | (array == 1)).all())


def mask_among(arrays: NamedArrays, variable: str | None) -> np.ndarray | None:
    """Find a file's mask. The result is None if it has none, or if it may hold coordinates too."""
    candidates = [array for name, array in arrays.items() if variable in (None, name) and array.size >= MIN_AXIS]
    return candidates[0] != 0 if len(candidates) == 1 and _is_mask(candidates[0]) else None


def _with_readout_axis(mask: np.ndarray, hints: Hints, wanted_axis: int | None) -> tuple[np.ndarray, int]:
    """The mask with all of the image's axes, and the one among them that it does not change along."""
    squeezed, dims = mask.squeeze(), stated_dims(hints)
    constant = [axis for axis in range(squeezed.ndim) if (squeezed == squeezed.take([0], axis)).all()]
    if squeezed.ndim == 3 or (squeezed.ndim == 2 and (dims == 2 or (constant and not dims))):
        if not constant or wanted_axis not in (None, *constant):
            where = "every axis" if wanted_axis is None else f"axis {wanted_axis}"
            raise BjorkError(f"its mask {mask.shape} changes along {where}, so it is not made of whole readouts")
        return squeezed, constant[0] if wanted_axis is None else wanted_axis
    stored = mask.shape[: squeezed.ndim + 1]
    of_file = stored.index(1) if 1 in stored else 0  # as BART's 1 × ky × kz
    axis = of_file if wanted_axis is None else wanted_axis
    if axis > squeezed.ndim:
        raise BjorkError(f"its mask {mask.shape} is for a 2D image, which has no readout_axis={axis}")
    return np.expand_dims(squeezed, axis), axis


def _centred(mask: np.ndarray) -> np.ndarray:
    """A mask in the FFT's order has k = 0 at index 0, and its lines gather there on each axis that it changes along."""
    if not mask.flat[0] or mask.all():
        return mask
    changing = [axis for axis in range(mask.ndim) if np.diff(mask, axis=axis).any()]
    pull_to_corner = np.cos(2 * np.pi * np.argwhere(mask) / mask.shape).sum(0)[changing]
    by_chance = np.sqrt(mask.sum() * (1 - mask.mean()) / 2)  # its σ, for lines at random
    if (pull_to_corner < CLEAR_SIGMAS * by_chance).any():
        return mask
    warn("The mask is densest in its corner, so k = 0 is taken to lie at index 0, as in an FFT.", about="job")
    return np.fft.fftshift(mask)


def lines_of_mask(mask: np.ndarray, hints: Hints, readout_axis: int | None) -> tuple[Coordinates, Hints]:
    """Make a line for each 1, and give the hints that are left to apply.

    The readout's axis is by default one that the mask does not change along, or else 0.
    """
    whole, axis = _with_readout_axis(mask, hints, readout_axis)
    matrix = list(whole.shape)
    matrix[axis] = max(matrix) if matrix[axis] == 1 else matrix[axis]
    if hints.matrix:
        matrix[axis] = hints.matrix[axis % len(hints.matrix)]
        if len(hints.matrix) > 1 and list(hints.matrix) != matrix:
            wanted = f"matrix={list(hints.matrix)} with the readout on axis {axis}"
            raise BjorkError(f"its mask {mask.shape} does not fit {wanted}")
    places = np.argwhere(_centred(whole.take([0], axis))) - np.array(matrix) // 2
    samples = hints.samples or matrix[axis]
    if fault := size_fault(len(places), samples) if len(places) else "its mask is 0 everywhere":
        raise BjorkError(fault)
    k = places[:, None].repeat(samples, 1).astype(float)
    k[..., axis] = along_line(samples) * matrix[axis] / 2
    layout = f"a sampling mask {mask.shape}, for lines along axis {axis}"
    coordinates = Coordinates(k, layout, "cycles_per_fov", matrix=tuple(matrix), fixed_units=True)
    return coordinates, hints.model_copy(update={"matrix": tuple(matrix)})


def mask_of(trajectory: Trajectory) -> np.ndarray:
    """Mark each straight line on the grid of the phase encodes. The readout's axis has the size 1.

    Lines that are off that grid are moved to its nearest points, with a warning.
    """
    axis, geometry = trajectory.readout_axis, trajectory.geometry
    if axis is None or across(np.ptp(trajectory.k, axis=1) * geometry.fov_m, axis).max() > STRAIGHT_PER_FOV:
        raise BjorkError("a mask holds only straight, parallel lines")
    shape = across(geometry.matrix, axis)
    places = across(trajectory.k.mean(1) * geometry.fov_m, axis) + shape // 2
    cells = places.round().clip(0, shape - 1).astype(int)
    mask = np.zeros(shape, bool)
    mask[tuple(cells.T)] = True
    moved = np.abs(places - cells).max()
    if moved > STRAIGHT_PER_FOV or mask.sum() < len(cells):
        lost = counted(len(cells) - int(mask.sum()), "line")
        warn(f"The mask moves the lines by up to {moved:.2f}/FOV, and merges {lost} with others.", about="job")
    return np.expand_dims(mask, axis)


def without_leading_readout(mask: np.ndarray) -> np.ndarray:
    """Leave out the readout's axis of size 1 where a reader assumes it."""
    return mask[0] if len(mask) == 1 else mask
