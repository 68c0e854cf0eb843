"""Cells as a numba type. They add, and multiply by a real number.

A cell holds one point of eight coils. With fewer coils it holds ``parts`` neighbouring points, each with ``8 / parts``
coils, so that no lane is idle. Arrays are C-contiguous, and nothing here checks their bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from bjork.operators.engines.fused import vectors
from bjork.operators.engines.fused.compiler import intrinsic
from bjork.operators.engines.fused.vectors import CONTRACT, FLOATS, VECTOR, shuffle

PARTS = (1, 2, 4, 8)
CELL_BYTES = 4 * FLOATS
VOXEL_BYTES = 8


class Cell(types.Type):
    def __init__(self) -> None:
        super().__init__("Cell")


cell = Cell()


@register_model(Cell)
class _CellModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Cell) -> None:
        super().__init__(manager, kind, VECTOR)


def _operator(symbol: Any, other: Any, emit: Callable[..., Any]) -> None:
    type_callable(symbol)(lambda _: lambda a, b: cell if (a, b) == (cell, other) else None)
    lower_builtin(symbol, cell, other)(lambda context, ops, signature, args: emit(ops, *args))


_operator(operator.add, cell, lambda ops, a, b: ops.fadd(a, b, flags=CONTRACT))
_operator(operator.mul, types.float32, lambda ops, a, b: ops.fmul(a, vectors.splat(ops, b), flags=CONTRACT))


def _builtin(result: Any, *arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """Makes ``emit(ops, …)`` a function for kernels, which leave ``ops`` out."""

    def decorate(emit: Callable[..., Any]) -> Any:
        signature = result(*arguments)
        type_callable(emit)(lambda _: lambda a=None, b=None, c=None, d=None, e=None, f=None: signature)
        lower_builtin(emit, *arguments)(lambda context, ops, _, args: emit(ops, *args))
        return emit

    return decorate


def _for_each_count(ops: Any, parts: Any, emit: Callable[[int], Any]) -> Any:
    """Writes ``emit(count)`` for each possible count, and picks among them by ``parts`` as the kernel runs."""
    result = cgutils.alloca_once(ops, VECTOR)
    end = ops.append_basic_block()
    switch = ops.switch(parts, end)
    for count in PARTS:
        switch.add_case(count, block := ops.append_basic_block())
        ops.position_at_end(block)
        if (value := emit(count)) is not None:
            ops.store(value, result)
        ops.branch(end)
    ops.position_at_end(end)
    return ops.load(result)


def _moved(ops: Any, address: Any, step: Any, count: int) -> Any:
    return ops.add(address, ops.mul(step, step.type(count)))


def _summed(ops: Any, value: Any, distances: list[int]) -> Any:
    """Each lane plus those at these distances in floats, and at all their sums."""
    for distance in distances:
        value = ops.fadd(value, shuffle(ops, value, [i ^ distance for i in range(FLOATS)]))
    return value


@intrinsic
def address(_: Any, array: Any, index: Any) -> Any:
    """That of an array's element, counted through all its axes. All other functions here take addresses."""

    def emit(context: Any, ops: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, ops, args[0]).data
        return _moved(
            ops, ops.ptrtoint(data, cgutils.intp_t), args[1], context.get_abi_sizeof(context.get_data_type(array.dtype))
        )

    return types.intp(array, types.intp), emit


@_builtin(cell)
def zero(ops: Any) -> Any:
    return ir.Constant(VECTOR, None)


@_builtin(cell, types.intp)
def load(ops: Any, at: Any) -> Any:
    return vectors.read(ops, at)


@_builtin(types.void, types.intp, cell)
def store(ops: Any, at: Any, value: Any) -> None:
    vectors.write(ops, at, value)


@_builtin(types.void, types.intp)
def prefetch(ops: Any, at: Any) -> None:
    vectors.prefetch(ops, at)


@_builtin(types.float32, cell, types.intp)
def float_of(ops: Any, value: Any, index: Any) -> Any:
    """One of a cell's 16 floats."""
    return ops.extract_element(value, index)


@_builtin(cell, cell, types.intp, types.intp)
def weighted(ops: Any, value: Any, at: Any, parts: Any) -> Any:
    """Each part times its own float32, of those from ``at`` on."""

    def weights(count: int) -> Any:
        loaded = vectors.read(ops, at, ir.VectorType(vectors.FLOAT, count))
        return shuffle(ops, loaded, [i * count // FLOATS for i in range(FLOATS)])

    return ops.fmul(value, _for_each_count(ops, parts, weights), flags=CONTRACT)


@_builtin(cell, cell, types.float32, types.float32)
def times(ops: Any, value: Any, real: Any, imag: Any) -> Any:
    """Each lane times one complex number."""
    return vectors.complex_product(ops, value, vectors.splat(ops, real), vectors.splat(ops, imag))


@_builtin(cell, cell, types.intp)
def sum_parts(ops: Any, value: Any, parts: Any) -> Any:
    """Each coil's sum over the parts, in every part."""
    return _for_each_count(
        ops, parts, lambda count: _summed(ops, value, [FLOATS // n for n in PARTS[1:] if n <= count])
    )


def _voxel_address(ops: Any, voxels: Any, size: Any, index: Any, part: int) -> Any:
    return _moved(ops, voxels, _moved(ops, index, size, part), VOXEL_BYTES)


def _place(ops: Any, line: Any, places: Any, index: Any) -> Any:
    return ops.add(line, ops.sext(vectors.read(ops, _moved(ops, places, index, 4), ir.IntType(32)), line.type))


@_builtin(types.void, *[types.intp] * 6)
def apply_maps(ops: Any, line: Any, places: Any, maps: Any, voxels: Any, size: Any, parts: Any) -> None:
    """``line[places[i]] = maps[i] · voxels[part, i]``, where each part has its own ``size`` complex64 voxels."""

    def loop(count: int) -> None:
        with cgutils.for_range(ops, size) as step:
            real = imag = ir.Constant(VECTOR, None)
            for part in range(count):
                at = _voxel_address(ops, voxels, size, step.index, part)
                lanes = [i + FLOATS * (i * count // FLOATS == part) for i in range(FLOATS)]
                floats = (vectors.read(ops, ops.add(at, at.type(offset)), vectors.FLOAT) for offset in (0, 4))
                real, imag = (
                    shuffle(ops, so_far, lanes, vectors.splat(ops, x)) for so_far, x in zip((real, imag), floats)
                )
            coils = vectors.read(ops, _moved(ops, maps, step.index, CELL_BYTES))
            vectors.write(ops, _place(ops, line, places, step.index), vectors.complex_product(ops, coils, real, imag))

    _for_each_count(ops, parts, loop)


@_builtin(types.void, *[types.intp] * 6)
def combine_coils(ops: Any, line: Any, places: Any, maps: Any, voxels: Any, size: Any, parts: Any) -> None:
    """The adjoint of ``apply_maps``: ``voxels[part, i] = Σ_coil conj(maps[i]) · line[places[i]]``."""

    def loop(count: int) -> None:
        with cgutils.for_range(ops, size) as step:
            value = vectors.read(ops, _place(ops, line, places, step.index))
            coils = vectors.read(ops, _moved(ops, maps, step.index, CELL_BYTES))
            real, imag = (shuffle(ops, coils, [i // 2 * 2 + side for i in range(FLOATS)]) for side in (0, 1))
            product = vectors.complex_product(ops, value, real, ops.fneg(imag))
            total = _summed(ops, product, [FLOATS // n for n in PARTS if n > count])
            for part in range(count):
                first = part * FLOATS // count
                voxel = shuffle(ops, total, [first, first + 1])
                vectors.write(ops, _voxel_address(ops, voxels, size, step.index, part), voxel)

    _for_each_count(ops, parts, loop)


@_builtin(types.void, types.intp, types.intp, types.intp)
def transpose(ops: Any, source: Any, target: Any, parts: Any) -> None:
    """Copies ``parts`` cells, so that part ``j`` of cell ``i`` becomes part ``i`` of cell ``j``."""

    def exchange(count: int) -> None:
        size = source.type(CELL_BYTES)
        cells = [vectors.read(ops, _moved(ops, source, size, i)) for i in range(count)]
        width = FLOATS // count
        interleaved = [
            part * width + side * FLOATS + i for part in range(count) for side in (0, 1) for i in range(width)
        ]
        for _ in range(count.bit_length() - 1):  # perfect shuffles
            pairs = zip(cells[: count // 2], cells[count // 2 :])
            cells = [
                shuffle(ops, a, order, b) for a, b in pairs for order in (interleaved[:FLOATS], interleaved[FLOATS:])
            ]
        for i, value in enumerate(cells):
            vectors.write(ops, _moved(ops, target, size, i), value)

    _for_each_count(ops, parts, exchange)
