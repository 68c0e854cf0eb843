"""Periodic differences ``D`` of images, and the system ``(E'E + Σ D' w D) x = b`` inside the maps' support.

It is in plain torch: for any device, and with gradients.
"""

import functools
import itertools
from collections.abc import Iterator, Mapping
from functools import reduce
from typing import Any, Protocol

import torch
from torch import Tensor

from bjork.operators.cg import Linear, conjugate_gradient, dividing_by
from bjork.operators.complex_math import abs_squared, for_both_parts

Axes = tuple[int, ...]  # a first difference along one image axis, or a second difference along two


def all_differences(dims: int) -> list[Axes]:
    """List the first differences, and then the second ones, by the axes of a batch."""
    axes = range(1, dims + 1)
    first = itertools.combinations(axes, 1)
    second = itertools.combinations_with_replacement(axes, 2)
    return [*first, *second]


class _Difference(torch.autograd.Function):
    """``x - x.roll(shift, axis)`` for a shift of ±1, in one pass each way. The opposite shift is its adjoint."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, axis: int, shift: int) -> Tensor:
        ctx.axis, ctx.shift = axis, shift
        result, size = torch.empty_like(x), x.shape[axis]
        cut = shift % size
        for start, neighbour, length in ((0, size - cut, cut), (cut, 0, size - cut)):
            target = result.narrow(axis, start, length)
            torch.sub(x.narrow(axis, start, length), x.narrow(axis, neighbour, length), out=target)
        return result

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        return _Difference.apply(g, ctx.axis, -ctx.shift), None, None


def _minus_rolled(x: Tensor, axis: int, shift: int) -> Tensor:
    """A GPU gains more from fewer calls than from fewer passes."""
    return x - x.roll(shift, axis) if x.is_cuda else _Difference.apply(x, axis, shift)


def difference(x: Tensor, axis: int) -> Tensor:
    """Subtract from each voxel the one before it, periodically. ``x`` is ``(batch, …)``."""
    return _minus_rolled(x, axis, 1)


def _difference_adjoint(x: Tensor, axis: int) -> Tensor:
    return _minus_rolled(x, axis, -1)


def blurred(x: Tensor) -> Tensor:
    """Convolve periodically with the kernel (1, 2, 1) / 4 on each axis. ``x`` is ``(batch, *shape)``."""
    for axis in range(1, x.ndim):
        x = (2 * x + x.roll(1, axis) + x.roll(-1, axis)) / 4
    return x


def weighted_penalty(weights: Mapping[Axes, Tensor]) -> Linear:
    """Make ``x ↦ Σ_D D' diag(w_D) D x``. Each of ``all_differences`` has a scalar or a ``(batch, *shape)`` weight."""
    weights = {axes: for_both_parts(weight) for axes, weight in weights.items()}

    def penalty(image: Tensor) -> Tensor:
        x = torch.view_as_real(image)
        terms = []
        for axis in range(1, image.ndim):
            first = difference(x, axis)
            weighted = weights[(axis,)] * first
            for other in range(axis, image.ndim):
                curvature = difference(first, other)  # each second difference is taken of a first one
                weighted = weighted + _difference_adjoint(weights[axis, other] * curvature, other)
            terms.append(_difference_adjoint(weighted, axis))
        return torch.view_as_complex(functools.reduce(torch.add, terms))

    return penalty


class System(Protocol):
    """Its images are complex ``(batch, *shape)``."""

    def penalty(self, x: Tensor, /) -> Tensor:
        """Apply ``Σ D' w D``. Only the result inside the support counts."""

    def solve(self, b: Tensor, iterations: int) -> Tensor:
        """Take some preconditioned CG steps from zero."""


class WeightedSystem:
    """A ``System``. Its preconditioner divides by ``spectrum``, which is roughly its own, in the FFT's order."""

    def __init__(
        self, gram: Linear, weights: Mapping[Axes, Tensor], spectrum: Tensor, support: Tensor, replay: bool = False
    ) -> None:
        self.gram = gram
        self.replay = replay
        self.penalty = weighted_penalty(weights)
        self.precondition = dividing_by(spectrum, support, outside=0)

    def solve(self, b: Tensor, iterations: int) -> Tensor:
        def apply(image: Tensor) -> Tensor:
            return self.gram(image) + self.penalty(image)

        return conjugate_gradient(apply, b, iterations, precondition=self.precondition, replay=self.replay)


def can_fuse(like: Tensor) -> bool:
    """Tell whether the compiled loops apply: to single precision on the CPU, while autograd is off."""
    return like.device.type == "cpu" and like.dtype == torch.complex64 and not torch.is_grad_enabled()


def local_energies(x: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Give ``B |D x|²`` and ``B³ |D x|²`` for each of ``all_differences``, where ``B`` is ``blurred``."""
    energies = (abs_squared(reduce(difference, axes, x)) for axes in all_differences(x.ndim - 1))
    for some in [torch.cat(list(energies))] if x.is_cuda else energies:  # a GPU blurs all in the same few calls
        near = blurred(some)
        wide = blurred(blurred(near))
        yield from zip(near.split(len(x)), wide.split(len(x)))


class _AtSolution(torch.autograd.Function):
    """Gives a solution as it is, with the gradient that it has through its system's residual, which is zero there."""

    @staticmethod
    def forward(ctx: Any, solution: Tensor, residual: Tensor, system: System, iterations: int) -> Tensor:
        ctx.system, ctx.iterations = system, iterations
        return solution.clone()

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("the implicit gradient has no second derivative; use gradient='unrolled'")
        return None, ctx.system.solve(g, ctx.iterations), None, None


def with_implicit_gradient(solution: Tensor, residual: Tensor, system: System, iterations: int) -> Tensor:
    """Give a solution the paper's implicit gradient. From ``F x = b`` follows ``dx = F⁻¹ d(b − F x)`` at a fixed ``x``.

    ``solution`` has no gradient of its own. Of the ``residual`` ``b − F x``, the terms with a gradient are enough.
    ``iterations`` are the CG steps of the one solve with ``F`` that the gradient takes.
    """
    return _AtSolution.apply(solution, residual, system, iterations)
