"""Makes sense of a bare array of k-space coordinates. Units come from the user or the file, never from the values."""

import logging
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import get_args

import numpy as np

from bjork.errors import BjorkError
from bjork.formats.arrays import Named, pick
from bjork.formats.settings import Hints, Units
from bjork.settings import Geometry
from bjork.trajectory.trajectory import Trajectory

log = logging.getLogger(__name__)
JUMP = 8  # a step of this many times the usual length lies between two shots
ALL_UNITS: tuple[Units, ...] = get_args(Units)


@dataclass(frozen=True)
class Content:
    """Coordinates as ``(shots, samples, dims)``, with whatever else their file states.

    ``fixed_units`` is set where the format allows no others.
    """

    k: np.ndarray
    layout: str
    units: Units | None = None
    dwell_us: float | None = None
    fov_mm: tuple[float, ...] | None = None
    matrix: tuple[int, ...] | None = None
    fixed_units: bool = False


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


def _shot_length(k: np.ndarray, path: Path) -> int:
    """A flat path is cut where it jumps, if it does so at even distances and nowhere else."""
    steps = np.linalg.norm(np.diff(k.astype(float), axis=0), axis=-1)
    usual = np.percentile(steps, 75)
    jumps = np.flatnonzero(steps > JUMP * usual) + 1
    if len(jumps) and jumps[0] >= 3 and np.array_equal([*jumps, len(k)], np.arange(1, len(jumps) + 2) * jumps[0]):
        return int(jumps[0])
    if steps.max() > JUMP / 3 * usual:
        log.warning("%s is taken as one shot, but its path jumps. If it holds several shots, add samples=N.", path)
    return len(k)


def _from_flat(k: np.ndarray, layout: str, path: Path, hints: Hints) -> Content:
    """``(shots · samples, dims)``: shot after shot, unless the order says otherwise."""
    samples = hints.samples or _shot_length(k, path)
    if len(k) % samples:
        raise BjorkError(f"its {len(k)} points do not divide into shots of samples={samples}")
    if hints.order == "samples_first":
        return Content(k.reshape(samples, -1, k.shape[1]).swapaxes(0, 1), f"{layout}, flat, samples_first")
    return Content(k.reshape(-1, samples, k.shape[1]), f"{layout}, flat, cut every {samples} samples")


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
        return _from_flat(k, f"{shape}, {layout}", path, hints)
    if hints.samples is not None and hints.order is None and k.shape[0] != k.shape[1]:
        hints = hints.model_copy(update={"order": "samples_first" if len(k) == hints.samples else "shots_first"})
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


def _coordinate_names(arrays: Named, variable: str | None) -> list[str]:
    """One array, or one for each axis: those in ``variable``, or else ``kx``, ``ky`` and ``kz``."""
    if variable is not None and variable not in arrays and "," in variable:
        return [pick(arrays, name.strip(), np.any, "variable") for name in variable.strip("[]").split(",")]
    by_axis = {name.rpartition(".")[2].lower().replace("_", ""): name for name in arrays}
    others = (array for name, array in arrays.items() if name not in map(by_axis.get, ("kx", "ky", "kz")))
    if variable is None and {"kx", "ky"} <= by_axis.keys() and not any(map(_could_be_coordinates, others)):
        return [by_axis[axis] for axis in ("kx", "ky", "kz") if axis in by_axis]
    return [pick(arrays, variable, _could_be_coordinates, "variable")]


def _side_by_side(arrays: Named, names: list[str]) -> np.ndarray:
    parts = [arrays[name].squeeze() for name in names]
    if len(parts) > 3 or any(part.shape != parts[0].shape or part.dtype.kind not in "fiu" for part in parts):
        raise BjorkError(f"its arrays {', '.join(names)} are not 2 or 3 real arrays of one shape")
    return np.stack(parts, -1)


def from_named_arrays(arrays: Named, path: Path, hints: Hints) -> Content:
    """For files that hold several arrays."""
    names = _coordinate_names(arrays, hints.variable)
    if len(names) == 1:
        content = arrange(arrays[names[0]], path, hints)
    else:
        content = arrange(_side_by_side(arrays, names), path, hints.model_copy(update={"coordinate_axis": -1}))
    return replace(content, layout=f"{', '.join(names)} {content.layout}")
