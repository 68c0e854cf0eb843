"""An in-place mixed-radix FFT of one line of cells, so eight coils at a time.

``to_spectrum`` takes its input in digit-reversed order and ``to_image`` leaves its output that way. The
reordering and the zero padding cost nothing, because they happen while a line is copied in or out.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from bjork.operators.engines.fused.lanes import inlined, kernel, load, store, times_minus_i, zero

HALF, SIN_THIRD = np.float32(0.5), np.float32(np.sin(2 * np.pi / 3))
COS_1, COS_2 = np.cos(2 * np.pi / 5 * np.array([1, 2])).astype(np.float32)
SIN_1, SIN_2 = np.sin(2 * np.pi / 5 * np.array([1, 2])).astype(np.float32)


class Axis(NamedTuple):
    """The FFT plan of one axis."""

    size: int  # voxels
    grid: int  # grid points
    radices: np.ndarray
    twiddles: np.ndarray  # exp(-2πi k / grid)
    inlet: np.ndarray  # where each voxel goes before ``to_spectrum``; then where the zero padding goes
    outlet: np.ndarray  # where each voxel is after ``to_image``


@functools.cache
def plan_axis(size: int, grid: int) -> Axis:
    """``grid`` has no prime factor above 5."""
    radices, rest = [], grid
    for radix in (5, 4, 3, 2):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    slot = np.argsort(np.arange(grid).reshape(radices).T.ravel())
    r = np.arange(grid) - size // 2
    twiddles = np.exp(-2j * np.pi * np.arange(grid) / grid).astype(np.complex64)
    # The inverse transform at r is the forward transform at -r, so one set of butterflies serves both.
    return Axis(size, grid, np.array(radices, np.int64), twiddles, slot[r % grid], slot[-r % grid])


@inlined
def _butterfly_2(line: np.ndarray, at: int, step: int, w: Any, before: bool, after: bool) -> None:
    a, b = load(line, at), load(line, at + step)
    if before:
        b = b * w[0]
    a, b = a + b, a - b
    if after:
        b = b * w[0]
    store(line, at, a)
    store(line, at + step, b)


@inlined
def _butterfly_3(line: np.ndarray, at: int, step: int, w: Any, before: bool, after: bool) -> None:
    a, b, c = load(line, at), load(line, at + step), load(line, at + 2 * step)
    if before:
        b, c = b * w[0], c * w[1]
    even, odd = a - (b + c) * HALF, times_minus_i(b - c) * SIN_THIRD
    a, b, c = a + (b + c), even + odd, even - odd
    if after:
        b, c = b * w[0], c * w[1]
    store(line, at, a)
    store(line, at + step, b)
    store(line, at + 2 * step, c)


@inlined
def _butterfly_4(line: np.ndarray, at: int, step: int, w: Any, before: bool, after: bool) -> None:
    a, b = load(line, at), load(line, at + step)
    c, d = load(line, at + 2 * step), load(line, at + 3 * step)
    if before:
        b, c, d = b * w[0], c * w[1], d * w[2]
    odd = times_minus_i(b - d)
    a, b, c, d = (a + c) + (b + d), (a - c) + odd, (a + c) - (b + d), (a - c) - odd
    if after:
        b, c, d = b * w[0], c * w[1], d * w[2]
    store(line, at, a)
    store(line, at + step, b)
    store(line, at + 2 * step, c)
    store(line, at + 3 * step, d)


@inlined
def _butterfly_5(line: np.ndarray, at: int, step: int, w: Any, before: bool, after: bool) -> None:
    a, b, c = load(line, at), load(line, at + step), load(line, at + 2 * step)
    d, e = load(line, at + 3 * step), load(line, at + 4 * step)
    if before:
        b, c, d, e = b * w[0], c * w[1], d * w[2], e * w[3]
    even_1, even_2 = a + (b + e) * COS_1 + (c + d) * COS_2, a + (b + e) * COS_2 + (c + d) * COS_1
    odd_1 = times_minus_i((b - e) * SIN_1 + (c - d) * SIN_2)
    odd_2 = times_minus_i((b - e) * SIN_2 - (c - d) * SIN_1)
    a, b, c, d, e = a + (b + e) + (c + d), even_1 + odd_1, even_2 + odd_2, even_2 - odd_2, even_1 - odd_1
    if after:
        b, c, d, e = b * w[0], c * w[1], d * w[2], e * w[3]
    store(line, at, a)
    store(line, at + step, b)
    store(line, at + 2 * step, c)
    store(line, at + 3 * step, d)
    store(line, at + 4 * step, e)


@inlined
def _stage(line: np.ndarray, start: int, axis: Axis, radix: int, step: int, before: bool, after: bool) -> None:
    """All butterflies whose points lie ``step`` apart, with the twiddles before or after them."""
    span = radix * step
    blocks, table = axis.grid // span, axis.twiddles
    for offset in range(step):
        k, at = offset * blocks, start + offset
        if radix == 4:
            w3 = (table[k], table[2 * k], table[3 * k])
            for block in range(blocks):
                _butterfly_4(line, at + block * span, step, w3, before, after)
        elif radix == 5:
            w4 = (table[k], table[2 * k], table[3 * k], table[4 * k])
            for block in range(blocks):
                _butterfly_5(line, at + block * span, step, w4, before, after)
        elif radix == 3:
            w2 = (table[k], table[2 * k])
            for block in range(blocks):
                _butterfly_3(line, at + block * span, step, w2, before, after)
        else:
            for block in range(blocks):
                _butterfly_2(line, at + block * span, step, (table[k],), before, after)


@kernel
def to_spectrum(line: np.ndarray, start: int, axis: Axis) -> None:
    """Zero-pad and transform the line at cell ``start``, whose voxels are at ``axis.inlet``."""
    for index in range(axis.size, axis.grid):
        store(line, start + axis.inlet[index], zero())
    step = 1
    for radix in axis.radices:
        if step == 1:
            _stage(line, start, axis, radix, 1, False, False)
        else:
            _stage(line, start, axis, radix, step, True, False)
        step *= radix


@kernel
def to_image(line: np.ndarray, start: int, axis: Axis) -> None:
    """The adjoint of ``to_spectrum``, which leaves the voxels at ``axis.outlet``."""
    step = axis.grid
    for radix in axis.radices[::-1]:
        step //= radix
        if step == 1:
            _stage(line, start, axis, radix, 1, False, False)
        else:
            _stage(line, start, axis, radix, step, False, True)
