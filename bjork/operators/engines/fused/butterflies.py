"""Writes the DFT of a few cells as straight code, which keeps them in registers as far as those suffice."""

import cmath
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from bjork.operators.engines.fused.vectors import CONTRACT, complex_product, constant, multiply_add, swapped


@dataclass(frozen=True)
class Interleaved:
    """Complex numbers in one register of the code that is being written. Arithmetic on it writes more code."""

    ops: Any
    value: Any

    def __add__(self, other: Self) -> "Interleaved":
        return Interleaved(self.ops, self.ops.fadd(self.value, other.value))

    def __sub__(self, other: Self) -> "Interleaved":
        return Interleaved(self.ops, self.ops.fsub(self.value, other.value))

    def _constant(self, real: float, imag: float) -> Any:
        return constant(real, imag, self.value.type)

    def plus(self, factor: float, other: Self) -> "Interleaved":
        """``self + factor · other``, in one instruction."""
        return Interleaved(self.ops, multiply_add(self.ops, other.value, self._constant(factor, factor), self.value))

    def plus_i(self, factor: float, other: Self) -> "Interleaved":
        """``self + i · factor · other``."""
        crossed = swapped(self.ops, other.value)
        return Interleaved(self.ops, multiply_add(self.ops, crossed, self._constant(-factor, factor), self.value))

    def times(self, real: Any, imag: Any) -> "Interleaved":
        """``self · (real + i imag)``, for two registers that each hold one number throughout."""
        return Interleaved(self.ops, complex_product(self.ops, self.value, real, imag))

    def turned(self, turns: float) -> "Interleaved":
        """``self · exp(-2πi turns)``."""
        factor = cmath.exp(-2j * math.pi * turns)
        if turns == 0.25:
            return Interleaved(self.ops, self.ops.fmul(swapped(self.ops, self.value), self._constant(1, -1)))
        straight = Interleaved(self.ops, self.ops.fmul(self.value, self._constant(factor.real, factor.real)))
        return straight.plus_i(factor.imag, self)


@dataclass(frozen=True)
class Split:
    """The same, with the real parts in one register and the imaginary parts in another. It needs no shuffles."""

    ops: Any
    real: Any
    imag: Any

    def _sum(self, a: Any, factor: float, b: Any) -> Any:
        """``a + factor · b``."""
        if abs(factor) == 1:
            return self.ops.fadd(a, b) if factor > 0 else self.ops.fsub(a, b)
        product = self.ops.fmul(b, constant(abs(factor), abs(factor), b.type), flags=CONTRACT)
        return (self.ops.fadd if factor > 0 else self.ops.fsub)(a, product, flags=CONTRACT)

    def __add__(self, other: Self) -> "Split":
        return self.plus(1, other)

    def __sub__(self, other: Self) -> "Split":
        return self.plus(-1, other)

    def plus(self, factor: float, other: Self) -> "Split":
        return Split(self.ops, self._sum(self.real, factor, other.real), self._sum(self.imag, factor, other.imag))

    def plus_i(self, factor: float, other: Self) -> "Split":
        return Split(self.ops, self._sum(self.real, -factor, other.imag), self._sum(self.imag, factor, other.real))

    def times(self, real: Any, imag: Any) -> "Split":
        ops = self.ops
        straight = [ops.fmul(part, real, flags=CONTRACT) for part in (self.real, self.imag)]
        crossed = [ops.fmul(part, imag, flags=CONTRACT) for part in (self.imag, self.real)]
        new_real = ops.fsub(straight[0], crossed[0], flags=CONTRACT)
        return Split(ops, new_real, ops.fadd(straight[1], crossed[1], flags=CONTRACT))

    def turned(self, turns: float) -> "Split":
        if turns == 0.25:
            return Split(self.ops, self.imag, self.ops.fneg(self.real))
        factor = cmath.exp(-2j * math.pi * turns)
        return self.times(*(constant(part, part, self.real.type) for part in (factor.real, factor.imag)))


Term = TypeVar("Term", Interleaved, Split)


def _dft_3(a: Term, b: Term, c: Term) -> list[Term]:
    sine = math.sin(2 * math.pi / 3)
    total, odd = b + c, b - c
    even = a.plus(-0.5, total)
    return [a + total, even.plus_i(-sine, odd), even.plus_i(sine, odd)]


def _dft_4(a: Term, b: Term, c: Term, d: Term) -> list[Term]:
    first, second = a + c, b + d
    even, odd = a - c, b - d
    return [first + second, even.plus_i(-1, odd), first - second, even.plus_i(1, odd)]


def _dft_5(a: Term, b: Term, c: Term, d: Term, e: Term) -> list[Term]:
    angle = 2 * math.pi / 5
    cos_1, cos_2 = math.cos(angle), math.cos(2 * angle)
    sin_1, sin_2 = math.sin(angle), math.sin(2 * angle)
    outer, inner = b + e, c + d
    outer_odd, inner_odd = b - e, c - d
    even_1 = a.plus(cos_1, outer).plus(cos_2, inner)
    even_2 = a.plus(cos_2, outer).plus(cos_1, inner)
    odd_1 = outer_odd.plus(sin_2 / sin_1, inner_odd)  # over sin_1
    odd_2 = inner_odd.plus(-sin_2 / sin_1, outer_odd)  # over -sin_1
    second, third = even_1.plus_i(-sin_1, odd_1), even_2.plus_i(sin_1, odd_2)
    return [a + outer + inner, second, third, even_2.plus_i(-sin_1, odd_2), even_1.plus_i(sin_1, odd_1)]


def _small_dft(x: list[Term]) -> list[Term]:
    if len(x) <= 2:
        return x if len(x) == 1 else [x[0] + x[1], x[0] - x[1]]
    if len(x) == 3:
        return _dft_3(*x)
    return _dft_4(*x) if len(x) == 4 else _dft_5(*x)


def dft(read: Callable[[int], Term], n: int, park: Callable[[Term], Callable[[], Term]]) -> Iterator[tuple[int, Term]]:
    """Write the code for ``X_k = Σ_j x_j exp(-2πi j k / n)``, and give each ``k`` and ``X_k`` as soon as it is there.

    Each ``x_j`` is read as late as can be, and all before the first result. That keeps few registers in use.

    Args:
        read: gives ``x_j``.
        n: it has no prime factor above 5.
        park: puts a value aside between the two halves of the work, and gives the function that fetches it.
    """
    if n <= 5:
        yield from enumerate(_small_dft([read(j) for j in range(n)]))
        return
    p = next(p for p in (5, 4, 2, 3) if n % p == 0)
    q = n // p
    # Good and Thomas: with the indices taken modulo coprime factors, no twiddle factors are left.
    is_coprime = math.gcd(p, q) == 1
    stride = p if is_coprime else 1
    parked = {}
    for j in range(q):
        for i, term in enumerate(_small_dft([read((q * i + stride * j) % n) for i in range(p)])):
            parked[i, j] = park(term if is_coprime or not i * j else term.turned(i * j / n))
    for i in range(p):
        column = [parked[i, j]() for j in range(q)]
        for j, term in dft(column.__getitem__, q, park):
            k = next(k for k in range(i, n, p) if k % q == j) if is_coprime else i + p * j
            yield k, term
