"""Finds the shots, the samples and the axes in a bare array of k-space coordinates, and gives it its units and grid.

Those two come from the user or the file, and never from a guess.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, get_args

import numpy as np

from bjork.core.errors import BjorkError
from bjork.core.kspace.trajectory import Trajectory
from bjork.core.notes import warn
from bjork.core.settings import Geometry
from bjork.core.settings.values import typed
from bjork.data.arrays.contents import NamedArrays, pick
from bjork.data.arrays.settings import Hints, Units

JUMP = 8  # a step of this many times the usual length lies between two shots

ALL_UNITS: tuple[Units, ...] = get_args(Units)
NO_UNITS = "it does not state its units; set units=per_m|rad_per_voxel|cycles_per_voxel|cycles_per_fov"
USUAL_EXTENT = (0.6, 1.25)  # of the Nyquist edge; a wrong unit is off by a factor of 2 or more
FLAT = 4e-3  # of the reach in the plane: a third coordinate that varies less than this is constant


class OwnGrid(NamedTuple):
    """The grid that a file states, and to which its units refer. Either part is None if it is not stated."""

    fov_mm: tuple[float, ...] | None
    matrix: tuple[float, ...] | None

    def unit_per_m(self, units: Units, image: Geometry) -> np.ndarray:
        """Give the size of a unit in 1/m, on each axis. ``image`` counts only where the file states nothing."""
        sizes: dict[str, Any] = {}
        for name, stated in self._asdict().items():
            values = np.array(getattr(image, name), float)
            known = np.ravel(stated or ())[: image.dims]
            values[: len(known) if len(known) != 1 else None] = known
            sizes[name] = tuple(values.tolist())
        return per_m(units, Geometry.model_construct(**sizes))


@dataclass(frozen=True)
class Coordinates:
    """Coordinates as ``(shots, samples, dims)``, with whatever else their file states.

    ``fixed_units`` is set where the format allows no others. ``units_grid`` is the grid that the units refer to, if
    that is not the image's.
    """

    k: np.ndarray
    layout: str
    units: Units | None = None
    dwell_us: float | None = None
    fov_mm: tuple[float, ...] | None = None
    matrix: tuple[int, ...] | None = None
    fixed_units: bool = False
    learned_for: Mapping[str, Any] | None = None
    units_grid: OwnGrid | None = None
    played_oversampling: int | None = None  # as a Trajectory's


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
    lengths = np.diff([0, *jumps, len(k)])
    if len(jumps) and lengths[0] >= 3 and not np.ptp(lengths):
        return int(lengths[0])
    if steps.max() > JUMP / 3 * usual:
        message = f"{path} is taken as one shot, but its path jumps. If it holds several shots, add samples=N."
        warn(message, about="job", path=path)
    return len(k)


def _from_flat(k: np.ndarray, layout: str, path: Path, hints: Hints) -> Coordinates:
    """``(shots · samples, dims)`` holds shot after shot, unless the order says otherwise."""
    points, dims = k.shape
    samples = hints.samples or _shot_length(k, path)
    if points % samples:
        raise BjorkError(f"its {points} points do not divide into shots of samples={samples}")
    if hints.order == "samples_first":
        return Coordinates(k.reshape(samples, -1, dims).swapaxes(0, 1), f"{layout}, flat, samples_first")
    return Coordinates(k.reshape(-1, samples, dims), f"{layout}, flat, cut every {samples} samples")


def _order(k: np.ndarray, shape: tuple[int, ...], path: Path, hints: Hints) -> str:
    """Which of the first two axes holds the samples: as the user says, or else the longer."""
    first, second, _ = k.shape
    if hints.order is not None:
        return hints.order
    if first == second:
        raise BjorkError(f"its array {shape} has as many shots as samples; set order=shots_first or samples_first")
    if hints.samples is not None:
        return "samples_first" if first == hints.samples else "shots_first"

    orders = ("samples_first", "shots_first")  # by the axis of the samples
    longer, shorter = (0, 1) if first > second else (1, 0)
    if k.shape[shorter] > 2 and 10 * _bending(k, shorter) < _bending(k, longer):
        doubt = "the longer axis is taken as the samples, but the path is far smoother along the other"
        remedy = f"If it has {k.shape[longer]} shots of {k.shape[shorter]} samples, add order={orders[shorter]}"
        warn(f"{path}: {doubt}. {remedy}.", about="job", path=path)
    return orders[longer]


def arrange(array: np.ndarray, path: Path, hints: Hints) -> Coordinates:
    """Put complex ``kx + i ky``, or a real array with an axis of coordinates, into shots, samples and axes."""
    shape = array.shape
    array = array.squeeze()
    if array.dtype.kind not in "cfiu" or array.size < 3:
        raise BjorkError(f"its array is {array.dtype} {shape}, which holds no coordinates")
    if array.dtype.kind == "c" and array.imag.any():
        k = np.stack([array.real, array.imag], -1)
        layout = f"{shape}, complex, with the real part on axis 0"
    else:
        axis = _coordinate_axis(array.shape, hints)
        k = np.moveaxis(array.real, axis, -1)
        layout = f"{shape}, coordinates along axis {axis}"

    if k.ndim == 2:
        return _from_flat(k, layout, path, hints)
    if k.ndim != 3:
        raise BjorkError(f"its array {shape} is not shots × samples, complex or with an axis of coordinates")
    order = _order(k, shape, path, hints)
    if order == "samples_first":
        k = k.swapaxes(0, 1)
    return Coordinates(k, f"{layout}, {order}")


def could_be_coordinates(array: np.ndarray) -> bool:
    """Tell whether an array is complex, or has an axis of two or three values."""
    if array.dtype.kind == "c":
        return array.size > 3
    sizes = [size for size in array.shape if size > 1]
    return array.dtype.kind in "fiu" and len(sizes) > 1 and min(sizes) <= 3 < max(sizes)


def _coordinate_names(arrays: NamedArrays, variable: str | None) -> list[str]:
    """One array, or one for each axis: those in ``variable``, or else ``kx``, ``ky`` and ``kz``."""
    if variable is not None and variable not in arrays and "," in variable:
        listed = variable.strip("[]").split(",")
        return [pick(arrays, name.strip(), np.any, "variable") for name in listed]
    by_plain_name = {name.rpartition(".")[2].lower().replace("_", ""): name for name in arrays}
    of_axes = [by_plain_name[axis] for axis in ("kx", "ky", "kz") if axis in by_plain_name]
    others = [array for name, array in arrays.items() if name not in of_axes]
    has_plane = {"kx", "ky"} <= by_plain_name.keys()
    if variable is None and has_plane and not any(map(could_be_coordinates, others)):
        return of_axes
    return [pick(arrays, variable, could_be_coordinates, "variable")]


def _side_by_side(arrays: NamedArrays, names: list[str]) -> np.ndarray:
    parts = [arrays[name].squeeze() for name in names]
    are_real = all(part.dtype.kind in "fiu" for part in parts)
    shapes = {part.shape for part in parts}
    if len(parts) > 3 or len(shapes) > 1 or not are_real:
        raise BjorkError(f"its arrays {', '.join(names)} are not 2 or 3 real arrays of one shape")
    return np.stack(parts, -1)


def from_named_arrays(arrays: NamedArrays, path: Path, hints: Hints) -> Coordinates:
    names = _coordinate_names(arrays, hints.variable)
    array = arrays[names[0]]
    if len(names) > 1:
        array = _side_by_side(arrays, names)
        hints = hints.model_copy(update={"coordinate_axis": -1})
    coordinates = arrange(array, path, hints)
    return replace(coordinates, layout=f"{', '.join(names)} {coordinates.layout}")


def per_m(units: Units, geometry: Geometry) -> np.ndarray:
    """Give the size of a unit in 1/m, on each axis."""
    sizes = {
        "per_m": np.ones(geometry.dims),
        "rad_per_voxel": geometry.nyquist_per_m / math.pi,
        "cycles_per_voxel": 2 * geometry.nyquist_per_m,
        "cycles_per_fov": 1 / geometry.fov_m,
    }
    return sizes[units]


def in_units(trajectory: Trajectory, units: Units) -> np.ndarray:
    """Give a trajectory's ``(shots, samples, dims)`` positions in another unit."""
    return trajectory.k / per_m(units, trajectory.geometry)


def stated_dims(hints: Hints) -> int | None:
    return next((len(values) for values in (hints.matrix, hints.fov_mm) if values and len(values) > 1), None)


def settled(name: str, given: object, stated: object, count: int) -> tuple:
    """Take the user's values, or else the file's, and warn if the two differ."""
    if given is None and stated is None:
        raise BjorkError(f"it does not state {name}; set {name}=…")
    of_file = None if stated is None else np.ravel(np.array(stated))[:count]
    values = np.ravel(np.array(of_file if given is None else given))
    if len(values) not in (1, count):
        raise BjorkError(f"{name} has {len(values)} values, but the trajectory has {count} axes")
    if of_file is not None and not np.allclose(values[: len(of_file)], of_file, rtol=1e-4):
        warn(f"{name}={values.tolist()} replaces the file's {of_file.tolist()}.", about="job")
    return tuple(np.broadcast_to(values, count).tolist())


def settled_geometry(hints: Hints, fov_mm: object, matrix: object, dims: int) -> Geometry:
    """Make the image's grid. The user's values overrule those of a file."""
    fov_mm = settled("fov_mm", hints.fov_mm, fov_mm, dims)
    matrix = settled("matrix", hints.matrix, matrix, dims)
    return typed(Geometry, {"fov_mm": fov_mm, "matrix": matrix})


def in_plane(stated: tuple[Any, ...] | None, normal: int) -> tuple[Any, ...] | None:
    """Move the slice's entry among values for x, y and z to the end. Some writers put it there, whatever the plane."""
    if stated is None or len(stated) < 3 or stated[normal] > min(stated):
        return stated
    return (*np.delete(stated, normal).tolist(), stated[normal])


def without_flat_axis(coordinates: Coordinates, dims: int) -> Coordinates:
    """Drop the constant axis that BART and Pulseq give a 2D trajectory, unless 3 ``dims`` are stated."""
    k = coordinates.k
    if k.shape[2] != 3 or dims == 3:
        return coordinates
    for axis in (2, 1, 0):
        others, across = np.delete(k, axis, -1), k[..., axis]
        reach = np.abs(others).max()
        if np.ptp(across) <= FLAT * reach:
            offset = np.abs(across).max()
            if offset > 10 * FLAT * reach or axis != 2:
                ordinal = ("first", "second", "third")[axis]
                warn(f"The {ordinal} coordinate stays at {offset:.3g}, so it is dropped and the trajectory is 2D.")
            fov_mm, matrix = in_plane(coordinates.fov_mm, axis), in_plane(coordinates.matrix, axis)
            return replace(coordinates, k=others, fov_mm=fov_mm, matrix=matrix)
    return coordinates
