"""The two passes of a transform, and their adjoints. Each does the share of one thread.

Forward, ``image_to_half`` multiplies by the maps and transforms along the first axis only. Then
``half_to_samples`` finishes one plane at a time into a small ring and interpolates from there, so the
oversampled grid never exists as a whole. ``work`` is a thread's ring, followed by one spare line.
"""

import numpy as np

from bjork.operators.engines.fused.fft import to_image, to_spectrum
from bjork.operators.engines.fused.gridding import Plan, interpolate, spread
from bjork.operators.engines.fused.lanes import conjugate, inlined, kernel, load, prefetch, store, total, zero


@inlined
def _plane_start(plan: Plan, plane: int) -> int:
    return plane % plan.widths[0] * plan.rows.grid * plan.row_cells


@inlined
def _spare_line(plan: Plan) -> int:
    return plan.widths[0] * plan.rows.grid * plan.row_cells


@kernel
def image_to_half(plan: Plan, low: int, high: int, half: np.ndarray, image: np.ndarray, maps: np.ndarray) -> None:
    """``image`` is ``(planes, lines)`` and ``maps`` ``(lines, planes)`` cells; ``half`` gets ``(lines, grid)``."""
    axis = plan.planes
    for line in range(low, high):
        start = line * (axis.grid | 1)
        for index in range(axis.size):
            prefetch(maps, (line + 1) * axis.size + index)
            prefetch(half, start + (axis.grid | 1) + index)
            store(half, start + axis.inlet[index], load(maps, line * axis.size + index) * image[index, line])
        to_spectrum(half, start, axis)


@kernel
def half_to_image(
    plan: Plan, low: int, high: int, work: np.ndarray, half: np.ndarray, image: np.ndarray, maps: np.ndarray
) -> None:
    """The adjoint of ``image_to_half``. Here ``half`` is ``(grid, lines)``."""
    axis, lines = plan.planes, image.shape[1] | 1
    for line in range(low, high):
        for plane in range(axis.grid):
            prefetch(half, plane * lines + line + 1)
            store(work, plane, load(half, plane * lines + line))
        to_image(work, 0, axis)
        for index in range(axis.size):
            prefetch(maps, (line + 1) * axis.size + index)
            coil = conjugate(load(maps, line * axis.size + index))
            image[index, line] = total(load(work, axis.outlet[index]) * coil)


@kernel
def _finish_plane(plan: Plan, work: np.ndarray, half: np.ndarray, plane: int) -> None:
    rows, columns, cells = plan.rows, plan.columns, plan.row_cells
    start, spare = _plane_start(plan, plane), _spare_line(plan)
    source, stride = plane % plan.planes.grid, plan.planes.grid | 1
    for row in range(rows.size):
        for column in range(columns.size):
            at = (row * columns.size + column) * stride + source
            prefetch(half, at + 1)
            store(work, start + row * cells + columns.inlet[column], load(half, at))
        to_spectrum(work, start + row * cells, columns)
    for column in range(columns.grid if rows.grid > 1 else 0):
        for row in range(rows.size):
            store(work, spare + rows.inlet[row], load(work, start + row * cells + column))
        to_spectrum(work, spare, rows)
        for row in range(rows.grid):
            store(work, start + row * cells + column, load(work, spare + row))
    for row in range(rows.grid):
        for at in range(start + row * cells, start + row * cells + plan.widths[2]):
            store(work, at + columns.grid, load(work, at))


@kernel
def _retire_plane(plan: Plan, work: np.ndarray, half: np.ndarray, plane: int) -> None:
    """The adjoint of ``_finish_plane``."""
    rows, columns, cells = plan.rows, plan.columns, plan.row_cells
    start, spare = _plane_start(plan, plane), _spare_line(plan)
    target = plane * (rows.size * columns.size | 1)
    for row in range(rows.grid):
        for at in range(start + row * cells, start + row * cells + plan.widths[2]):
            store(work, at, load(work, at) + load(work, at + columns.grid))
    for column in range(columns.grid if rows.grid > 1 else 0):
        for row in range(rows.grid):
            store(work, spare + row, load(work, start + row * cells + column))
        to_image(work, spare, rows)
        for row in range(rows.size):
            store(work, start + row * cells + column, load(work, spare + rows.outlet[row]))
    for row in range(rows.size):
        to_image(work, start + row * cells, columns)
        for column in range(columns.size):
            value = load(work, start + row * cells + columns.outlet[column])
            prefetch(half, target + (rows.size + row) * columns.size + column)
            store(half, target + row * columns.size + column, value)


@kernel
def half_to_samples(
    plan: Plan, low: int, high: int, work: np.ndarray, half: np.ndarray, samples: np.ndarray, group: int
) -> None:
    """Interpolate the buckets from ``low`` up to ``high``. ``samples`` is ``(1 or 1 + D, M, groups)`` cells."""
    reach = plan.widths[0] - 1
    for plane in range(low, high + reach):
        _finish_plane(plan, work, half, plane)
        if plane - reach >= low:
            interpolate(plan, work, plane - reach, samples, group)


@kernel
def samples_to_half(
    plan: Plan, low: int, high: int, work: np.ndarray, half: np.ndarray, samples: np.ndarray, group: int
) -> None:
    """Make the planes from ``low`` up to ``high``. Threads write only their own planes."""
    reach = plan.widths[0] - 1
    for plane in range(low - reach, high):
        newest = _plane_start(plan, plane + reach)
        for at in range(newest, newest + plan.rows.grid * plan.row_cells):
            store(work, at, zero())
        spread(plan, work, plane, low, high, samples, group)
        if plane >= low:
            _retire_plane(plan, work, half, plane)


@kernel
def pack_maps(maps: np.ndarray, scale: np.ndarray, packed: np.ndarray) -> bool:
    """``(coil, planes, lines)`` times ``scale`` ``(planes, lines)`` into ``(lines, planes, lane)``. False if zero."""
    (coils, planes, lines), used = maps.shape, False
    for block in range(0, lines, 8):
        for plane in range(planes):
            for line in range(block, min(block + 8, lines)):
                store(packed, line * planes + plane, zero())
                for coil in range(coils):
                    packed[line, plane, coil] = maps[coil, plane, line] * scale[plane, line]
                    used |= maps[coil, plane, line] != 0
    return used
