"""Makes sense of a bare array of k-space coordinates. Units come from the user or the file, never from the values."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import get_args

import numpy as np

from bjork.errors import BjorkError, suggest
from bjork.formats.settings import Hints, Units
from bjork.settings import Geometry
from bjork.trajectory.trajectory import Trajectory

log = logging.getLogger(__name__)
ALL_UNITS: tuple[Units, ...] = get_args(Units)


@dataclass(frozen=True)
class Content:
    """Coordinates as ``(shots, samples, dims)``, with whatever else their file states."""

    k: np.ndarray
    layout: str
    units: Units | None = None
    dwell_us: float | None = None
    fov_mm: tuple[float, ...] | None = None
    matrix: tuple[int, ...] | None = None


def per_m(units: Units, geometry: Geometry) -> np.ndarray:
    """One of ``units`` in 1/m, on each axis."""
    edge = geometry.nyquist_per_m
    scales = {"rad_per_voxel": edge / math.pi, "cycles_per_voxel": 2 * edge, "cycles_per_fov": 1 / geometry.fov_m}
    return scales.get(units, np.ones(geometry.dims))


def stated_dims(hints: Hints) -> int | None:
    return next((len(v) for v in (hints.matrix, hints.fov_mm) if v and len(v) > 1), None)


def _coordinate_axis(shape: tuple[int, ...], hints: Hints) -> int:
    if hints.coordinate_axis is not None:
        axes = [hints.coordinate_axis % len(shape)]
    else:
        axes = [axis for axis, size in enumerate(shape) if size in (2, 3)]
        axes = [axis for axis in axes if shape[axis] == stated_dims(hints)] or axes
    if len(axes) > 1:
        raise BjorkError(f"axis {axes[0]} or {axes[-1]} of {shape} may hold the coordinates; set coordinate_axis")
    if not axes or shape[axes[0]] not in (2, 3):
        raise BjorkError(f"its real array {shape} has no axis of 2 or 3 coordinates")
    return axes[0]


def _bending(k: np.ndarray, axis: int) -> float:
    return float(np.abs(np.diff(k.astype(float), 2, axis)).mean())


def arrange(array: np.ndarray, path: Path, hints: Hints) -> Content:
    shape, array = array.shape, array.squeeze()
    if array.dtype.kind not in "cfiu" or array.size < 3:
        raise BjorkError(f"its array is {array.dtype} {shape}, which holds no coordinates")
    if array.dtype.kind == "c" and array.imag.any():
        k, layout = np.stack([array.real, array.imag], -1), "complex, with the real part on axis 0"
    else:
        axis = _coordinate_axis(array.shape, hints)
        k, layout = np.moveaxis(array.real, axis, -1), f"coordinates along axis {axis}"
    if k.ndim not in (2, 3):
        raise BjorkError(f"its array {shape} is not shots × samples, complex or with an axis of coordinates")
    if k.ndim == 2:
        return Content(k[None], f"{shape}, {layout}, one shot")
    if hints.order is None and k.shape[0] == k.shape[1]:
        raise BjorkError(f"its array {shape} has as many shots as samples; set order=shots_first or samples_first")
    order = hints.order or ("samples_first" if k.shape[0] > k.shape[1] else "shots_first")
    k = k.swapaxes(0, 1) if order == "samples_first" else k
    if hints.order is None and len(k) > 2 and 10 * _bending(k, 0) < _bending(k, 1):
        log.warning(
            "%s: the longer axis is taken as the samples, but the path is far smoother along the other. "
            "If it has %d shots of %d samples, add order=%s.",
            path,
            k.shape[1],
            len(k),
            "shots_first" if order == "samples_first" else "samples_first",
        )
    return Content(k, f"{shape}, {layout}, {order}")


def in_units(trajectory: Trajectory, units: Units) -> np.ndarray:
    return trajectory.k / per_m(units, trajectory.geometry)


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


def from_named_arrays(arrays: Mapping[str, np.ndarray], path: Path, hints: Hints) -> Content:
    """For files that hold several arrays."""
    array, name = _pick(arrays, hints.variable)
    content = arrange(array, path, hints)
    return replace(content, layout=f"{name} {content.layout}")
