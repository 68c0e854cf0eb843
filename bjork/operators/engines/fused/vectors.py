"""A *cell* in LLVM's terms: eight complex64 numbers as one vector of 16 floats, which fill one cache line.

LLVM splits it to fit the processor: one AVX-512 register, two of AVX2, four of SSE or NEON. These functions run while
the engine compiles, and each writes a few instructions through the builder ``ops``. Their ``a``, ``b`` and ``c`` are
vectors of floats, ``kind`` is such a vector's type, and an ``address`` is an integer in bytes.
"""

from collections.abc import Callable, Sequence
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core import cgutils

LANES = 8
FLOATS = 2 * LANES
FLOAT = ir.FloatType()
VECTOR = ir.VectorType(FLOAT, FLOATS)
CONTRACT = ("contract",)  # lets LLVM fuse a multiplication with an addition


def _register_floats() -> int:
    """The floats in one of the processor's vector registers."""
    listed = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    if listed is None:
        listed = llvm.get_host_cpu_features().flatten()
    features = listed.split(",")
    if "+avx512f" in features:
        return 16
    return 8 if "+avx" in features else 4


REGISTER = ir.VectorType(FLOAT, _register_floats())
REGISTER_BYTES = 4 * REGISTER.count


def constant(real: float, imag: float, kind: Any = VECTOR) -> Any:
    """``real`` in each lane's real part, and ``imag`` in its imaginary part."""
    return ir.Constant(kind, [real, imag] * (kind.count // 2))


def shuffle(ops: Any, a: Any, order: Sequence[int], b: Any = None) -> Any:
    """The floats of ``a`` and then ``b`` that ``order`` lists."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), list(order))
    return ops.shuffle_vector(a, a if b is None else b, mask)


def swapped(ops: Any, a: Any) -> Any:
    """Each lane with its real and imaginary part exchanged."""
    return shuffle(ops, a, [i ^ 1 for i in range(a.type.count)])


def _in_each_quarter(pattern: Sequence[int], floats: int) -> list[int]:
    """Repeats an order of two vectors' first four floats each. Processors shuffle fastest within such 16 bytes."""
    return [start + i % 4 + floats * (i // 4) for start in range(0, floats, 4) for i in pattern]


def parts_apart(ops: Any, a: Any, b: Any) -> list[Any]:
    """The real parts of two vectors' lanes, and their imaginary parts, in an order that ``parts_in_turn`` undoes."""
    return [shuffle(ops, a, _in_each_quarter(order, a.type.count), b) for order in ((0, 2, 4, 6), (1, 3, 5, 7))]


def parts_in_turn(ops: Any, a: Any, b: Any) -> list[Any]:
    """Undo ``parts_apart``."""
    return [shuffle(ops, a, _in_each_quarter(order, a.type.count), b) for order in ((0, 4, 1, 5), (2, 6, 3, 7))]


def splat(ops: Any, scalar: Any, kind: Any = VECTOR) -> Any:
    """One float in every place."""
    in_first_place = ops.insert_element(ir.Constant(kind, None), scalar, ir.IntType(32)(0))
    return shuffle(ops, in_first_place, [0] * kind.count)


def multiply_add(ops: Any, a: Any, b: Any, c: Any) -> Any:
    """``a b + c``, float by float."""
    signature = ir.FunctionType(a.type, [a.type] * 3)
    function = cgutils.get_or_insert_function(ops.module, signature, f"llvm.fmuladd.v{a.type.count}f32")
    return ops.call(function, [a, b, c])


def complex_product(ops: Any, a: Any, real: Any, imag: Any) -> Any:
    """``a (real + i imag)``, where each of those two holds its value in both floats of a lane."""
    floats = a.type.count
    straight = ops.fmul(a, real, flags=CONTRACT)
    crossed = ops.fmul(swapped(ops, a), imag)
    real_parts = ops.fsub(straight, crossed, flags=CONTRACT)
    imag_parts = ops.fadd(straight, crossed, flags=CONTRACT)
    in_turn = [i + floats * (i % 2) for i in range(floats)]
    return shuffle(ops, real_parts, in_turn, imag_parts)


def read(ops: Any, address: Any, kind: Any = VECTOR) -> Any:
    """The value at an integer ``address``."""
    return ops.load(ops.inttoptr(address, kind.as_pointer()), align=4, typ=kind)


def write(ops: Any, address: Any, value: Any) -> None:
    ops.store(value, ops.inttoptr(address, value.type.as_pointer()), align=4)


def _as_volatile(access: Any) -> Any:
    """LLVM neither drops nor reorders such a load or store. llvmlite has no flag for it."""
    words: list[str] = []
    access.descr(words)
    text = "".join(words).replace(access.opname, f"{access.opname} volatile", 1)
    access.descr = lambda written: written.append(text)
    return access


def parked(ops: Any, value: Any) -> Callable[[], Any]:
    """Store a register on the stack, and give the function that loads it again."""
    with ops.goto_entry_block():
        slot = ops.alloca(REGISTER)
    _as_volatile(ops.store(value, slot, align=REGISTER_BYTES))
    return lambda: _as_volatile(ops.load(slot, align=REGISTER_BYTES))


def prefetch(ops: Any, address: Any) -> None:
    """Start to bring a cache line into the second-level cache. Any address is safe."""
    flag = cgutils.int32_t
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
    function = cgutils.get_or_insert_function(ops.module, kind, "llvm.prefetch.p0")
    ops.call(function, [ops.inttoptr(address, cgutils.voidptr_t), flag(0), flag(2), flag(1)])
