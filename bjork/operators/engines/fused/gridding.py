"""Interpolation from, and spreading onto, a ring of grid planes.

The ring holds the ``width`` planes that one bucket of samples touches; plane ``p`` is in slot ``p % width``.
A row has ``width`` extra cells that repeat its start, so the innermost loop never wraps around.
"""

from typing import NamedTuple

import numpy as np

from bjork.operators.engines.fused.fft import Axis
from bjork.operators.engines.fused.lanes import inlined, kernel, load, prefetch, store, zero

Widths = tuple[int, int, int]
AHEAD = 8  # samples to prefetch


class Taps(NamedTuple):
    """Which grid points each sample touches, and with what weights. The samples are sorted by their first plane."""

    buckets: np.ndarray  # samples buckets[p]:buckets[p + 1] have plane p as their first
    order: np.ndarray  # each sorted sample's place in the caller's order
    first: np.ndarray  # (M, 3): first plane, row and column
    weights: np.ndarray  # (M, 3, width)
    slopes: np.ndarray  # (M, 3, width)


class Plan(NamedTuple):
    """Everything that depends on the trajectory. Missing axes have one voxel and a kernel of width one."""

    planes: Axis
    rows: Axis
    columns: Axis
    widths: Widths
    row_cells: int
    taps: Taps


@inlined
def _row_start(plan: Plan, widths: Widths, slot: int, plane_tap: int, row: int) -> int:
    slot += plane_tap
    slot -= widths[0] if slot >= widths[0] else 0
    row -= plan.rows.grid if row >= plan.rows.grid else 0
    return (slot * plan.rows.grid + row) * plan.row_cells


@inlined
def _interpolate(plan: Plan, widths: Widths, ring: np.ndarray, plane: int, samples: np.ndarray, group: int) -> None:
    """Fill ``samples[0, :, group]`` for the bucket whose first plane is ``plane``."""
    slot, weights = plane % widths[0], plan.taps.weights
    for m in range(plan.taps.buckets[plane], plan.taps.buckets[plane + 1]):
        value = zero()
        for i in range(widths[0]):
            for j in range(widths[1]):
                at = _row_start(plan, widths, slot, i, plan.taps.first[m, 1] + j) + plan.taps.first[m, 2]
                row = zero()
                for k in range(widths[2]):
                    row = row + load(ring, at + k) * weights[m, 2, k]
                value = value + row * (weights[m, 0, i] * weights[m, 1, j])
        store(samples, plan.taps.order[m] * samples.shape[2] + group, value)


@inlined
def _interpolate_with_slopes(
    plan: Plan, widths: Widths, ring: np.ndarray, plane: int, samples: np.ndarray, group: int
) -> None:
    """Like ``_interpolate``; ``samples[1:]`` gets the derivatives along the axes that exist."""
    slot, weights, slopes = plane % widths[0], plan.taps.weights, plan.taps.slopes
    dims, stride = len(samples) - 1, samples.shape[1] * samples.shape[2]
    for m in range(plan.taps.buckets[plane], plan.taps.buckets[plane + 1]):
        value = by_plane = by_row = by_column = zero()
        for i in range(widths[0]):
            for j in range(widths[1]):
                at = _row_start(plan, widths, slot, i, plan.taps.first[m, 1] + j) + plan.taps.first[m, 2]
                row = row_slope = zero()
                for k in range(widths[2]):
                    point = load(ring, at + k)
                    row, row_slope = row + point * weights[m, 2, k], row_slope + point * slopes[m, 2, k]
                weight = weights[m, 0, i] * weights[m, 1, j]
                value, by_column = value + row * weight, by_column + row_slope * weight
                by_plane = by_plane + row * (slopes[m, 0, i] * weights[m, 1, j])
                by_row = by_row + row * (weights[m, 0, i] * slopes[m, 1, j])
        target = plan.taps.order[m] * samples.shape[2] + group
        store(samples, target, value)
        store(samples, target + dims * stride, by_column)
        if dims > 1:
            store(samples, target + stride, by_plane)
        if dims > 2:
            store(samples, target + 2 * stride, by_row)


@inlined
def _read(plan: Plan, widths: Widths, ring: np.ndarray, plane: int, samples: np.ndarray, group: int) -> None:
    if len(samples) == 1:
        _interpolate(plan, widths, ring, plane, samples, group)
    else:
        _interpolate_with_slopes(plan, widths, ring, plane, samples, group)


@inlined
def _spread(
    plan: Plan, widths: Widths, ring: np.ndarray, plane: int, low: int, high: int, samples: np.ndarray, group: int
) -> None:
    """Add the bucket whose first plane is ``plane`` onto the planes from ``low`` up to ``high``."""
    slot, bucket, weights = plane % widths[0], plane % plan.planes.grid, plan.taps.weights
    for m in range(plan.taps.buckets[bucket], plan.taps.buckets[bucket + 1]):
        prefetch(samples, plan.taps.order[min(m + AHEAD, len(plan.taps.order) - 1)] * samples.shape[2] + group)
        value = load(samples, plan.taps.order[m] * samples.shape[2] + group)
        for i in range(max(0, low - plane), min(widths[0], high - plane)):
            for j in range(widths[1]):
                at = _row_start(plan, widths, slot, i, plan.taps.first[m, 1] + j) + plan.taps.first[m, 2]
                row = value * (weights[m, 0, i] * weights[m, 1, j])
                for k in range(widths[2]):
                    store(ring, at + k, load(ring, at + k) + row * weights[m, 2, k])


# Spelling out the usual widths lets the compiler unroll the loops over the taps.


@kernel
def interpolate(plan: Plan, ring: np.ndarray, plane: int, samples: np.ndarray, group: int) -> None:
    """Read one bucket of samples off the ring, with their slopes if ``samples`` has room for them."""
    if plan.widths == (6, 1, 6):
        _read(plan, (6, 1, 6), ring, plane, samples, group)
    elif plan.widths == (5, 1, 5):
        _read(plan, (5, 1, 5), ring, plane, samples, group)
    elif plan.widths == (6, 6, 6):
        _read(plan, (6, 6, 6), ring, plane, samples, group)
    else:
        _read(plan, plan.widths, ring, plane, samples, group)


@kernel
def spread(plan: Plan, ring: np.ndarray, plane: int, low: int, high: int, samples: np.ndarray, group: int) -> None:
    """The adjoint of ``interpolate``, limited to the planes from ``low`` up to ``high``."""
    if plan.widths == (6, 1, 6):
        _spread(plan, (6, 1, 6), ring, plane, low, high, samples, group)
    elif plan.widths == (5, 1, 5):
        _spread(plan, (5, 1, 5), ring, plane, low, high, samples, group)
    elif plan.widths == (6, 6, 6):
        _spread(plan, (6, 6, 6), ring, plane, low, high, samples, group)
    else:
        _spread(plan, plan.widths, ring, plane, low, high, samples, group)
