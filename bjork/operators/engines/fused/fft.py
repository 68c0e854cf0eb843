"""The FFT of one line of cells, run from a table of addresses.

It takes few and large steps (400 = 20 × 20), because storing a cell costs more than computing with it. The first
stage reads the cells from wherever they lie, and the last writes them to where they are wanted. So strides, zero
padding, the order of the output and the direction of the transform all lie in the table, and cost nothing.
"""

import functools
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from bjork.operators.engines.fused import vectors
from bjork.operators.engines.fused.butterflies import Term, dft
from bjork.operators.engines.fused.compiler import cached, intrinsic
from bjork.operators.engines.fused.lanes import CELL_BYTES

RADICES = (1, 2, 3, 4, 5, 6, 8, 9, 10, 12, 15, 16, 18, 20)
# A table has a heading of (stages, grid, 0, 0). Each stage has one of (radix, 0, 0, 0), and then this for each cell:
ENTRY = np.dtype([("read", np.int32), ("write", np.int32), ("twiddle", np.complex64)])  # the first two in bytes
ENTRY_BYTES = ENTRY.itemsize
MAX_REACH = 2**31 // CELL_BYTES  # cells from a line's start


@functools.cache
def _radices(grid: int) -> tuple[int, ...]:
    """The fewest, and then the most even."""
    if grid in RADICES:
        return (grid,)
    options = ((radix, *_radices(grid // radix)) for radix in RADICES[1:] if grid % radix == 0)
    return min(options, key=lambda radices: (len(radices), max(radices)))


def final_order(grid: int) -> np.ndarray:
    """For each place in the work line, the frequency that the last stage computes from it."""
    return np.arange(grid).reshape(_radices(grid)[::-1]).T.ravel()


def plan_fft(sources: np.ndarray, homes: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The table for ``X_k = Σ_j x_j exp(-2πi j k / grid)``, by decimation in frequency.

    Each stage splits every block of the work line into ``radix`` shorter transforms.

    Args:
        sources: the cell that holds each ``x_j``.
        homes: the cell for each place of the work line. With ``sources``, the first stage works in place. With
            ``targets[final_order(grid)]``, the last one does.
        targets: the cell that gets each ``X_k``.
    """
    grid = len(sources)
    radices, frequency = _radices(grid), final_order(grid)
    parts, block = [np.array([len(radices), grid, 0, 0], np.int32)], grid
    for stage, radix in enumerate(radices):
        step = block // radix
        places = np.arange(grid).reshape(-1, radix, step).swapaxes(1, 2).ravel()  # butterfly after butterfly
        entries = np.empty(grid, ENTRY)
        entries["read"] = CELL_BYTES * (sources[places] if stage == 0 else homes[places])
        entries["write"] = CELL_BYTES * (targets[frequency[places]] if step == 1 else homes[places])
        entries["twiddle"] = np.exp(-2j * np.pi * (places % step) * (places % block // step) / block)
        parts += [np.array([radix, 0, 0, 0], np.int32), entries.view(np.int32)]
        block = step
    return np.concatenate(parts)


@intrinsic
def _number(_: Any, address: Any) -> Any:
    def emit(context: Any, ops: Any, signature: Any, args: Any) -> Any:
        return ops.sext(vectors.read(ops, args[0], ir.IntType(32)), cgutils.intp_t)

    return types.intp(types.intp), emit


def _butterfly(
    ops: Any, radix: int, entries: Any, source: Any, target: Any, twiddled: Any, ahead: Any, side: Any
) -> None:
    def field(cell: int, offset: int, kind: Any = None, base: Any = entries) -> Any:
        value = vectors.read(ops, ops.add(base, base.type(cell * ENTRY_BYTES + offset)), kind or ir.IntType(32))
        return value if kind else ops.sext(value, base.type)

    spectrum = dft([Term(ops, vectors.read(ops, ops.add(source, field(cell, 0)))) for cell in range(radix)])
    with ops.if_else(twiddled) as (with_twiddles, without):
        with with_twiddles:
            for cell, term in enumerate(spectrum):
                real, imag = (vectors.splat(ops, field(cell, offset, vectors.FLOAT)) for offset in (8, 12))
                value = vectors.complex_product(ops, term.value, real, imag) if cell else term.value
                vectors.write(ops, ops.add(target, field(cell, 4)), value)
        with without:
            for cell, term in enumerate(spectrum):
                vectors.write(ops, ops.add(target, field(cell, 4)), term.value)
    with ops.if_then(ops.icmp_signed("!=", ahead, ahead.type(0))):
        for cell in range(radix):
            vectors.prefetch(ops, ops.add(ahead, field(cell, 0, base=ops.add(entries, side))))


@intrinsic
def _stage(
    _: Any, radix: Any, first: Any, end: Any, source: Any, target: Any, twiddled: Any, ahead: Any, side: Any
) -> Any:
    """All butterflies whose entries lie from ``first`` up to ``end``."""

    def emit(context: Any, ops: Any, signature: Any, args: Any) -> None:
        wanted, first, end, *rest = args
        for radix in RADICES:
            with (
                ops.if_then(ops.icmp_signed("==", wanted, wanted.type(radix))),
                cgutils.for_range_slice(ops, first, end, first.type(radix * ENTRY_BYTES)) as (entries, _),
            ):
                _butterfly(ops, radix, entries, *rest)

    return types.void(*[types.intp] * 5, types.boolean, types.intp, types.intp), emit


_SIGNATURE = types.void(*[types.intp] * 6)


@cached(numba.cfunc, _SIGNATURE)
def _transform(table: int, source: int, work: int, target: int, next_source: int, next_target: int) -> None:
    stages, grid = _number(table), _number(table + 4)
    for stage in range(stages):
        heading = table + ENTRY_BYTES * (1 + stage * (grid + 1))
        first = heading + ENTRY_BYTES
        is_first, is_last = stage == 0, stage == stages - 1
        ahead, side = (next_source, 0) if is_first and next_source else (next_target if is_last else 0, 4)
        reads, writes = source if is_first else work, target if is_last else work
        _stage(_number(heading), first, first + ENTRY_BYTES * grid, reads, writes, not is_last, ahead, side)


# The kernels call it by name. Linked into them, it would be optimised again for each.
llvm.add_symbol("bjork_fused_fft", _transform.address)
transform: Any = types.ExternalFunction("bjork_fused_fft", _SIGNATURE)
"""``transform(table, source, work, target, next_source, next_target)``, all by their addresses.

The last two are prefetched at the cells of the source and of the target, unless they are 0.
"""
