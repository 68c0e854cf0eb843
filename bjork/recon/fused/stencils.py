"""Compiled loops for ``adaptive``. ``weighted_system.py`` has the same in plain torch, and is their reference.

An image is rows × columns × a last axis, and each kernel works on a range of its lines along that axis. A *padded*
image has its real and its imaginary part apart, each flat and with a periodic margin. A voxel's neighbours then lie at
fixed distances, and the compiler can turn each loop over a line into vector instructions.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from numba import prange
from torch import Tensor

from bjork.operators.engines.fused.compiler import cached, call_entry_point, entry_point, inlined, kernel
from bjork.operators.engines.fused.threads import on_threads

MARGIN = 2  # a second difference and its adjoint reach this far
FLOATS_AT_ONCE = 1024
TWO, QUARTER = np.float32(2), np.float32(0.25)

SPARE_FLOATS = 64  # no two threads share a cache line


class Layout(NamedTuple):
    """The sizes of an image, and the strides of its padded form. A missing axis has one voxel and no margin."""

    dims: int
    rows: int
    columns: int
    length: int
    row_margin: int
    column_margin: int
    row_stride: int
    column_stride: int
    lines_at_once: int

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> "Layout":
        rows, columns, length = (1, 1, *shape)[-3:]
        row_margin, column_margin = MARGIN * (len(shape) > 2), MARGIN * (len(shape) > 1)
        column_stride = length + 2 * MARGIN
        row_stride = (columns + 2 * column_margin) * column_stride
        at_once = max(1, FLOATS_AT_ONCE // column_stride)
        return cls(len(shape), rows, columns, length, row_margin, column_margin, row_stride, column_stride, at_once)

    @property
    def lines(self) -> int:
        return self.rows * self.columns

    @property
    def padded_size(self) -> int:
        return (self.rows + 2 * self.row_margin) * self.row_stride

    @property
    def padded_lines(self) -> int:
        return self.padded_size // self.column_stride


@inlined
def _start(layout: Layout, line: int) -> int:
    """The place of a line's first voxel in a padded image."""
    row, column = divmod(line, layout.columns)
    row_start = (row + layout.row_margin) * layout.row_stride
    return row_start + (column + layout.column_margin) * layout.column_stride + MARGIN


@inlined
def _stride(layout: Layout, axis: int) -> int:
    return (layout.row_stride, layout.column_stride, 1)[axis + 3 - layout.dims]


@kernel
def pad(low: int, high: int, work: np.ndarray, layout: Layout, image: np.ndarray, padded: np.ndarray) -> None:
    """Copy ``(lines, length · parts)`` floats into ``(parts, padded size)``. The range counts the padded lines."""
    length = layout.length
    for line in range(low, high):
        row, column = divmod(line, layout.row_stride // layout.column_stride)
        row, column = (row - layout.row_margin) % layout.rows, (column - layout.column_margin) % layout.columns
        source = image[row * layout.columns + column]
        first = line * layout.column_stride
        real, imag = padded[0, first + MARGIN :], padded[-1, first + MARGIN :]
        if len(padded) == 1:
            for i in range(length):
                real[i] = source[i]
        else:
            for i in range(length):
                real[i], imag[i] = source[2 * i], source[2 * i + 1]
        for part in range(len(padded)):
            whole = padded[part, first:]
            for i in range(MARGIN):
                whole[i] = whole[MARGIN + (i - MARGIN) % length]
                whole[MARGIN + length + i] = whole[MARGIN + i % length]


@inlined
def _add_along(total: np.ndarray, x: np.ndarray, first: np.ndarray, second: np.ndarray, at: int, step: int) -> None:
    """``D' w D x`` for the first and the second difference along one axis."""
    x_2, x_1, x0, x1, x2 = x[at - 2 * step :], x[at - step :], x[at:], x[at + step :], x[at + 2 * step :]
    v0, v1 = first[at:], first[at + step :]
    w0, w1, w2 = second[at:], second[at + step :], second[at + 2 * step :]
    for i in range(len(total)):
        d_1, d0, d1, d2 = x_1[i] - x_2[i], x0[i] - x_1[i], x1[i] - x0[i], x2[i] - x1[i]
        of_first = v0[i] * d0 - v1[i] * d1
        of_second = w0[i] * (d0 - d_1) - TWO * w1[i] * (d1 - d0) + w2[i] * (d2 - d1)
        total[i] += of_first + of_second


@inlined
def _add_mixed(total: np.ndarray, x: np.ndarray, weight: np.ndarray, at: int, a: int, b: int) -> None:
    """``D' w D x`` for the second difference along two axes, whose strides are ``a`` and ``b``."""
    before = x[at - a - b :], x[at - a :], x[at - a + b :]
    here = x[at - b :], x[at:], x[at + b :]
    after = x[at + a - b :], x[at + a :], x[at + a + b :]
    w00, w01, w10, w11 = weight[at:], weight[at + b :], weight[at + a :], weight[at + a + b :]
    for i in range(len(total)):
        back = here[0][i] - before[0][i], here[1][i] - before[1][i], here[2][i] - before[2][i]
        ahead = after[0][i] - here[0][i], after[1][i] - here[1][i], after[2][i] - here[2][i]
        of_back = w00[i] * (back[1] - back[0]) - w01[i] * (back[2] - back[1])
        of_ahead = w10[i] * (ahead[1] - ahead[0]) - w11[i] * (ahead[2] - ahead[1])
        total[i] += of_back - of_ahead


@kernel
def add_penalty(
    low: int,
    high: int,
    work: np.ndarray,
    layout: Layout,
    padded: np.ndarray,
    weights: np.ndarray,
    inside: np.ndarray,
    result: np.ndarray,
) -> None:
    """``result = inside · (result + Σ D' w D x)``, for padded weights in the order of ``all_differences``."""
    length, dims = layout.length, layout.dims
    line = low
    while line < high:
        # Neighbouring lines are worked on as one, with their margins, since short loops are slow.
        count = min(layout.lines_at_once, high - line, layout.columns - line % layout.columns)
        at = _start(layout, line)
        for part in range(2):
            total = work[part, : count * layout.column_stride - 2 * MARGIN]
            for i in range(len(total)):
                total[i] = 0
            second = dims
            for axis in range(dims):
                step = _stride(layout, axis)
                _add_along(total, padded[part], weights[axis], weights[second], at, step)
                for other in range(axis + 1, dims):
                    _add_mixed(total, padded[part], weights[second + other - axis], at, step, _stride(layout, other))
                second += dims - axis
        for number in range(count):
            real, imag = work[0, number * layout.column_stride :], work[1, number * layout.column_stride :]
            mask, target = inside[line + number], result[line + number]
            for i in range(length):
                target[2 * i] = mask[i] * (target[2 * i] + real[i])
                target[2 * i + 1] = mask[i] * (target[2 * i + 1] + imag[i])
        line += count


@kernel
def squared_difference(
    low: int, high: int, work: np.ndarray, layout: Layout, padded: np.ndarray, axis: int, other: int, result: np.ndarray
) -> None:
    """``|D x|²`` for the difference along ``axis``, and then along ``other`` unless that is negative."""
    a = _stride(layout, axis)
    b, is_second = _stride(layout, max(other, 0)), np.float32(other >= 0)
    for line in range(low, high):
        at, target = _start(layout, line), result[line]
        for part in range(2):
            x = padded[part]
            x00, x10, x01, x11 = x[at:], x[at - a :], x[at - b :], x[at - a - b :]
            for i in range(layout.length):
                difference = (x00[i] - x10[i]) - is_second * (x01[i] - x11[i])
                target[i] = difference * difference + (target[i] if part else np.float32(0))


@kernel
def blur(low: int, high: int, work: np.ndarray, layout: Layout, source: np.ndarray, result: np.ndarray) -> None:
    """Convolve ``(lines, length)`` floats periodically with (1, 2, 1) / 4 on each axis."""
    length, rows, columns = layout.length, layout.rows, layout.columns
    total = work[0, 1:]
    for line in range(low, high):
        row, column = divmod(line, columns)
        for i in range(length):
            total[i] = 0
        for offset in range(-(rows > 1), 1 + (rows > 1)):
            share = np.float32(1 if rows == 1 else 0.25 if offset else 0.5) * QUARTER
            first = (row + offset) % rows * columns
            left, right = source[first + (column - 1) % columns], source[first + (column + 1) % columns]
            middle = source[first + column]
            for i in range(length):
                total[i] += share * (left[i] + TWO * middle[i] + right[i])
        work[0, 0], total[length] = total[length - 1], total[0]
        before, after, target = work[0], work[0, 2:], result[line]
        for i in range(length):
            target[i] = QUARTER * (before[i] + TWO * total[i] + after[i])


def lines_of(image: Tensor, layout: Layout) -> np.ndarray:
    """View one contiguous image as ``(lines, floats)``."""
    floats = torch.view_as_real(image) if image.is_complex() else image
    return floats.view(layout.lines, -1).numpy()


def run(function: Any, lines: int, layout: Layout, *arguments: Any) -> None:
    run_in_parallel(function, lines, layout.lines_at_once * layout.column_stride, layout, *arguments)


@cached(numba.njit, nogil=True, parallel=True)
def _in_parallel(entry: int, count: int, work: np.ndarray, sizes: Any, arguments: Any) -> None:
    threads = len(work)
    for thread in prange(threads):
        low, high = np.intp(thread) * count // threads, np.intp(thread + 1) * count // threads
        call_entry_point(entry, low, high, work[thread], sizes, *arguments)


def run_in_parallel(function: Any, count: int, floats: int, sizes: Any, *arguments: Any) -> None:
    """Run a kernel on torch's number of threads.

    Args:
        function: it takes the start and the end of its range, two rows of floats to work in, and the rest.
        count: the length of the whole range.
        floats: the length of those rows.
        sizes: a named tuple, which numba cannot pass among the arguments.
        arguments: numbers, and arrays that are writable, C-contiguous float32.
    """
    with on_threads() as threads:
        work = np.empty((threads, 2, floats + SPARE_FLOATS), np.float32)
        if min(threads, count) == 1:
            function(0, count, work[0], sizes, *arguments)
            return
        entry = entry_point(function, 0, count, work[0], sizes, *arguments)
        _in_parallel(entry, count, work, sizes, arguments)
