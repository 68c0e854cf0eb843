"""Makes a scan of a bare array, by the names of its axes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bjork.errors import BjorkError
from bjork.formats.arrays import Named, pick
from bjork.formats.header import Header
from bjork.formats.scan import MIN_AXIS, Scan
from bjork.formats.settings import ScanHints

SPACE = ("x", "y", "z")
USUAL_NAMES = ("kspace", "ksp", "kdata", "k_space")


def stated_axes(shape: Sequence[int], hints: ScanHints) -> list[str] | None:
    """The user's names, if they fit. Axes of size 1 need not be named."""
    if hints.axes is None:
        return None
    if len(hints.axes) == len(shape):
        return list(hints.axes)
    if len(hints.axes) == sum(size > 1 for size in shape):
        names = iter(hints.axes)
        return [next(names) if size > 1 else "slice" for size in shape]
    return None


def _guessed_axes(shape: Sequence[int], is_complex: bool, dims: int) -> list[str]:
    """The image has the longest neighbouring axes. Around it come coils, and before those slices."""
    if not is_complex and len(shape) > dims and shape[-1] == 2:
        return [*_guessed_axes(shape[:-1], True, dims), "complex"]
    if len(shape) < dims:
        raise BjorkError(f"its array {tuple(shape)} has too few axes for a {dims}D scan")
    before = max(range(len(shape) - dims, -1, -1), key=lambda first: math.prod(shape[first : first + dims]))
    names = ["slice"] * before + list(SPACE[:dims]) + ["slice"] * (len(shape) - dims - before)
    after = [axis for axis in range(before + dims, len(shape)) if shape[axis] > 1]
    if len(after) > 1:
        raise BjorkError(f"its array {tuple(shape)} may have its coils or its slices last; set 'data.axes=[x,y,…]'")
    if after or before:
        names[after[0] if after else before - 1] = "coil"
    return names


def scan_of(array: Any, axes: Sequence[str], header: Header, **facts: Any) -> Scan:
    """``array`` is indexed only for the slice that is read. All axes named slice count through together."""
    if array.dtype.kind not in "cfiu":
        raise BjorkError(f"its array holds {array.dtype}, and no numbers")
    sizes = dict(zip(axes, array.shape))
    if sizes.get("complex", 2) != 2:
        raise BjorkError(f"the axis of its array {array.shape} that data.axes calls complex does not have 2 entries")
    slices = [size for name, size in zip(axes, array.shape) if name == "slice"]
    inner = [name for name in axes if name != "slice"]
    order = [inner.index(name) for name in ("complex", "coil", *SPACE) if name in inner]
    coils, shape = sizes.get("coil", 1), tuple(sizes[name] for name in SPACE if sizes.get(name, 1) > 1)

    def read(index: int) -> np.ndarray:
        place = iter(np.unravel_index(index, slices) if slices else ())
        values = np.asarray(array[tuple(int(next(place)) if name == "slice" else slice(None) for name in axes)])
        values = values.transpose(order)
        values = values[0] + 1j * values[1] if "complex" in sizes else values
        return values.reshape(coils, *shape).astype(np.result_type(values, np.complex64))

    return Scan(math.prod(slices), coils, shape or (1,), header, read, **facts)


def with_fov(header: Header, fov_mm: Any, dims: int) -> Header:
    """``fov_mm`` serves if the header states none."""
    if fov_mm is None or header.encoded_fov_mm is not None:
        return header
    values = np.ravel(fov_mm)
    if values.dtype.kind not in "fiu" or len(values) not in (1, dims) or not np.all((values > 0) & np.isfinite(values)):
        raise BjorkError(f"its fov_mm needs {dims} positive values")
    return replace(header, encoded_fov_mm=tuple(np.broadcast_to(values, dims).astype(float).tolist()))


def scan_name(arrays: Named, wanted: str | None) -> str:
    """The array that the user names, or that has a usual name, or else the only one that could be a scan."""
    usual = [name for name in arrays if name.rpartition(".")[2].lower() in USUAL_NAMES]
    if wanted is None and len(usual) == 1:
        return usual[0]
    large = {name: array for name, array in arrays.items() if sum(size >= MIN_AXIS for size in array.shape) >= 2}
    return pick(
        arrays if wanted or not large else large, wanted, lambda array: array.dtype.kind == "c", "data.variable"
    )


def array_scan(arrays: Named, hints: ScanHints, dims: int) -> Scan:
    """For formats that say nothing of what their arrays mean."""
    name = "" if "" in arrays else scan_name(arrays, hints.variable)
    array = arrays[name]
    remarks: tuple[str, ...] = ()
    if (axes := stated_axes(array.shape, hints)) is None:
        if hints.axes:
            raise BjorkError(f"its array {array.shape} does not have the {len(hints.axes)} axes of data.axes")
        axes = _guessed_axes(array.shape, array.dtype.kind == "c", dims)
        named = [name for name, size in zip(axes, array.shape) if size > 1]
        remarks = (f"the axes are taken as 'data.axes=[{','.join(named)}]'",) if len(named) > dims else ()
    if array.dtype.kind != "c" and "complex" not in axes and hints.domain == "auto":
        raise BjorkError(f"its array is {array.dtype}, not complex; if it holds images, set data.domain=image")
    header = with_fov(Header(), arrays.get("fov_mm"), dims)
    return scan_of(array, axes, header, domain="auto", name=name, remarks=remarks)
