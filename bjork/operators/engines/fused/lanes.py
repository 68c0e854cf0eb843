"""A numba type for a *cell*: eight complex64 numbers, one per coil, which fill one cache line.

A cell is an LLVM vector of 16 floats. LLVM splits it to fit the processor (one AVX-512 register, two of
AVX2, four of SSE or NEON). Cells add, subtract, and multiply by a real, a complex or another cell.
``load`` and ``store`` index a C-contiguous complex64 array in units of cells, with no bounds check.
"""

import logging
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils, event
from numba.extending import lower_builtin, models, register_model, type_callable

log = logging.getLogger(__name__)
LANES = 8
VECTOR = ir.VectorType(ir.FloatType(), 2 * LANES)
CONTRACT = ("contract",)  # lets LLVM fuse a multiplication with an addition
REALS = [2 * (i // 2) for i in range(2 * LANES)]
IMAGS = [i + 1 for i in REALS]
SWAPPED = [i ^ 1 for i in range(2 * LANES)]

intrinsic: Callable[..., Any] = extending.intrinsic
# The kernels allocate nothing, so they run without numba's reference counting.
_OPTIONS: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy", "_nrt": False}
kernel: Callable[..., Any] = njit(**_OPTIONS)
inlined: Callable[..., Any] = njit(**_OPTIONS, forceinline=True)


class _CompileNotice(event.Listener):
    """Says once why the first transform stands still. Code that comes from numba's cache raises no event."""

    said = False

    def on_start(self, compilation: Any) -> None:
        if not self.said and compilation.data["dispatcher"].py_func.__module__.startswith(__package__):
            self.said = True
            log.info("Compiling the NUFFT engine for this processor. That happens once, and takes about half a minute…")

    def on_end(self, compilation: Any) -> None:
        """Nothing more to say."""


event.register("numba:compile", _CompileNotice())


class Cell(types.Type):
    def __init__(self) -> None:
        super().__init__("Cell")


cell = Cell()


@register_model(Cell)
class _CellModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Cell) -> None:
        super().__init__(manager, kind, VECTOR)


def _shuffle(builder: Any, a: Any, order: list[int], b: Any = None) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    return builder.shuffle_vector(a, a if b is None else b, mask)


def _splat(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.Constant(VECTOR, None), scalar, ir.IntType(32)(0))
    return _shuffle(builder, first, [0] * 2 * LANES)


def _complex_product(builder: Any, a: Any, real: Any, imag: Any) -> Any:
    straight = builder.fmul(a, real, flags=CONTRACT)
    crossed = builder.fmul(_shuffle(builder, a, SWAPPED), imag, flags=CONTRACT)
    minus, plus = (op(straight, crossed, flags=CONTRACT) for op in (builder.fsub, builder.fadd))
    return _shuffle(builder, minus, [i + 2 * LANES * (i % 2) for i in range(2 * LANES)], plus)


def _negate_imag(builder: Any, a: Any) -> Any:
    return builder.fmul(a, ir.Constant(VECTOR, [1.0, -1.0] * LANES), flags=CONTRACT)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(builder.bitcast(data, VECTOR.as_pointer()), [args[1]], source_etype=VECTOR)


def _operator(symbol: Any, other: Any, emit: Callable[..., Any]) -> None:
    type_callable(symbol)(lambda _: lambda a, b: cell if (a, b) == (cell, other) else None)
    lower_builtin(symbol, cell, other)(lambda context, builder, signature, args: emit(builder, *args))


_operator(operator.add, cell, lambda builder, a, b: builder.fadd(a, b, flags=CONTRACT))
_operator(operator.sub, cell, lambda builder, a, b: builder.fsub(a, b, flags=CONTRACT))
_operator(operator.mul, types.float32, lambda ops, a, b: ops.fmul(a, _splat(ops, b), flags=CONTRACT))
_operator(
    operator.mul,
    types.complex64,
    lambda ops, a, b: _complex_product(ops, a, *(_splat(ops, ops.extract_value(b, i)) for i in (0, 1))),
)
_operator(
    operator.mul, cell, lambda ops, a, b: _complex_product(ops, a, _shuffle(ops, b, REALS), _shuffle(ops, b, IMAGS))
)


@intrinsic
def zero(_: Any) -> Any:
    """A cell of zeros."""
    return cell(), lambda *_: ir.Constant(VECTOR, None)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The cell at ``index``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4, typ=VECTOR)

    return cell(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write the cell at ``index``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=4)

    return types.void(array, types.intp, cell), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring the cell at ``index`` into the second-level cache. Any index is safe."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address, flag = (
            builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t),
            cgutils.int32_t,
        )
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, flag(0), flag(2), flag(1)])

    return types.void(array, types.intp), emit


@intrinsic
def conjugate(_: Any, value: Any) -> Any:
    """The complex conjugate of each lane."""
    return cell(cell), lambda context, builder, signature, args: _negate_imag(builder, args[0])


@intrinsic
def times_minus_i(_: Any, value: Any) -> Any:
    """Each lane times ``-i``."""
    return cell(cell), lambda context, ops, signature, args: _negate_imag(ops, _shuffle(ops, args[0], SWAPPED))


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum over the lanes, a complex64."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = args[0]
        while (half := vector.type.count // 2) > 1:
            low, high = (_shuffle(builder, vector, list(range(at, at + half))) for at in (0, half))
            vector = builder.fadd(low, high)
        parts = [builder.extract_element(vector, ir.IntType(32)(i)) for i in (0, 1)]
        return cgutils.make_anonymous_struct(builder, parts, context.get_value_type(types.complex64))

    return types.complex64(cell), emit
