"""A periodic convolution by the fused engine's FFT, for the preconditioner of ``adaptive`` on the CPU.

A cell holds eight neighbouring voxels of a line, so that the columns and the rows are transformed eight at a time. For
the last axis, eight lines are transposed. ``dividing_by`` does the same in plain torch, and is its reference.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from bjork.operators.engines.fused.compiler import inlined, kernel
from bjork.operators.engines.fused.fft import MAX_REACH, has_plan, plan_fft, transform
from bjork.operators.engines.fused.lanes import CELL_BYTES, address, load, store, transpose, weighted
from bjork.operators.engines.fused.threads import allocate
from bjork.operators.engines.fused.vectors import FLOATS, LANES
from bjork.recon.fused.stencils import Layout, lines_of, run_in_parallel


class Buffer(NamedTuple):
    """An image as ``(row, column, cell)`` with the columns padded to eights, and the FFTs that work on it.

    The strides count cells. Both are odd, which spreads them over the cache's sets. Each axis has the FFT's tables
    forward and backward; those of a line are for transposed cells.
    """

    rows: int
    columns: int
    length: int
    floats: np.ndarray
    row_stride: int
    column_stride: int
    row_ffts: np.ndarray
    column_ffts: np.ndarray
    line_ffts: np.ndarray


@inlined
def _eights(count: int) -> int:
    return (count + LANES - 1) // LANES


@inlined
def _first_float(buffer: Buffer, row: int, column: int) -> int:
    return (row * buffer.row_stride + column * buffer.column_stride) * FLOATS


@inlined
def _transform_cells(table: np.ndarray, start: int, cells: int, line: int) -> None:
    """In place, for each of some neighbouring cells."""
    for cell in range(cells):
        at = start + cell * CELL_BYTES
        transform(address(table, 0), at, line, at, at + CELL_BYTES, 0)


@inlined
def _aligned(work: np.ndarray) -> int:
    return (address(work, 0) + CELL_BYTES - 1) // CELL_BYTES * CELL_BYTES


@kernel
def _enter(low: int, high: int, work: np.ndarray, buffer: Buffer, image: np.ndarray) -> None:
    """Copy some rows in, and transform them along the columns."""
    for row in range(low, high):
        for column in range(buffer.columns):
            source, target = image[row * buffer.columns + column], buffer.floats[_first_float(buffer, row, column) :]
            for i in range(len(source)):
                target[i] = source[i]
        start = address(buffer.floats, _first_float(buffer, row, 0))
        _transform_cells(buffer.column_ffts[0], start, _eights(buffer.length), _aligned(work))


@kernel
def _leave(low: int, high: int, work: np.ndarray, buffer: Buffer, inside: np.ndarray, image: np.ndarray) -> None:
    """Undo ``_enter``, and keep what lies inside the support."""
    for row in range(low, high):
        start = address(buffer.floats, _first_float(buffer, row, 0))
        _transform_cells(buffer.column_ffts[1], start, _eights(buffer.length), _aligned(work))
        for column in range(buffer.columns):
            line = row * buffer.columns + column
            source, mask, target = buffer.floats[_first_float(buffer, row, column) :], inside[line], image[line]
            for i in range(len(mask)):
                target[2 * i], target[2 * i + 1] = mask[i] * source[2 * i], mask[i] * source[2 * i + 1]


@inlined
def _filter_lines(buffer: Buffer, start: int, gain: int, line: int) -> None:
    """Transform eight lines along themselves, multiply them by the gain, and transform them back."""
    cells, line_bytes = _eights(buffer.length), buffer.column_stride * CELL_BYTES
    block_bytes = LANES * CELL_BYTES
    spare = line + cells * block_bytes
    for cell in range(cells):
        for lane in range(LANES):
            store(spare + lane * CELL_BYTES, load(start + lane * line_bytes + cell * CELL_BYTES))
        transpose(spare, line + cell * block_bytes, LANES)
    transform(address(buffer.line_ffts[0], 0), line, spare, line, 0, 0)
    for index in range(buffer.length):
        at = line + index * CELL_BYTES
        store(at, weighted(load(at), gain + 4 * LANES * index, LANES))
    transform(address(buffer.line_ffts[1], 0), line, spare, line, 0, 0)
    for cell in range(cells):
        transpose(line + cell * block_bytes, spare, LANES)
        for lane in range(LANES):
            store(start + lane * line_bytes + cell * CELL_BYTES, load(spare + lane * CELL_BYTES))


@kernel
def _filter(low: int, high: int, work: np.ndarray, buffer: Buffer, gain: np.ndarray) -> None:
    """Do the rest for some eights of columns. The gain is ``(eight, row, length · 8)``."""
    line = _aligned(work)
    for eight in range(low, high):
        columns = range(eight * LANES, min((eight + 1) * LANES, buffer.columns) if buffer.rows > 1 else 0)
        for column in columns:
            start = address(buffer.floats, _first_float(buffer, 0, column))
            _transform_cells(buffer.row_ffts[0], start, _eights(buffer.length), line)
        for row in range(buffer.rows):
            start = address(buffer.floats, _first_float(buffer, row, eight * LANES))
            _filter_lines(buffer, start, address(gain[eight, row], 0), line)
        for column in columns:
            start = address(buffer.floats, _first_float(buffer, 0, column))
            _transform_cells(buffer.row_ffts[1], start, _eights(buffer.length), line)


def _tables(size: int, stride: int) -> np.ndarray:
    """The inverse transform at ``r`` is the forward one at ``-r``."""
    places = np.arange(size)
    cells = places * stride
    return np.stack([plan_fft(cells, places, cells), plan_fft(cells, places, cells[-places])])


def can_convolve(shape: tuple[int, ...]) -> bool:
    """Tell whether the engine has an FFT for each axis, and can reach the whole image."""
    return all(map(has_plan, shape)) and math.prod(size + LANES for size in shape) < LANES * MAX_REACH / 2


class FusedConvolution:
    """Convolves complex64 ``(batch, *shape)`` images, and multiplies the result by ``inside``.

    ``gain`` is real ``(batch, *shape)`` in the FFT's order, with the inverse FFT's factor.
    """

    def __init__(self, gain: Tensor, inside: Tensor) -> None:
        self.layout = layout = Layout.of(tuple(inside.shape[1:]))
        self.inside = inside
        by_line = gain.float().reshape(-1, layout.rows, layout.columns, layout.length)
        in_eights = pad(by_line, (0, 0, 0, -layout.columns % LANES)).unflatten(2, (-1, LANES))
        self.gain = in_eights.permute(0, 2, 1, 4, 3).flatten(3).contiguous().numpy()

        column_stride = math.ceil(layout.length / LANES) | 1
        row_stride = self.gain.shape[1] * LANES * column_stride | 1
        floats = allocate(layout.rows * row_stride).view(np.float32)
        floats[:] = 0
        tables = _tables(layout.rows, row_stride), _tables(layout.columns, column_stride), _tables(layout.length, 1)
        self.buffer = Buffer(layout.rows, layout.columns, layout.length, floats, row_stride, column_stride, *tables)

    def __call__(self, x: Tensor) -> Tensor:
        layout, buffer = self.layout, self.buffer
        result = torch.empty(x.shape, dtype=x.dtype)
        floats = FLOATS * (2 * LANES + max(layout.rows, layout.columns, layout.length))
        for item, image in enumerate(x.contiguous()):
            gain, inside = self.gain[item % len(self.gain)], self.inside[item % len(self.inside)]
            run_in_parallel(_enter, layout.rows, floats, buffer, lines_of(image, layout))
            run_in_parallel(_filter, len(gain), floats, buffer, gain)
            lines = lines_of(inside, layout), lines_of(result[item], layout)
            run_in_parallel(_leave, layout.rows, floats, buffer, *lines)
        return result
