"""The paper's Jacobians, written once for all engines as autograd functions.

A sample depends on its own frequency only, so with ``slope_d(x) = ∂(E x)/∂ω_d = -i E (x ⊙ r_d)`` every
trajectory gradient is built from ``pull(w, x)[m, d] = Σ_batch,coil Re conj(w) slope_d(x)``.
For an incoming gradient ``g``:

    E x        pull(g, x)
    E' y       pull(y, g)
    E'E x      pull(E g, x) + pull(E x, g)
    z = F⁻¹ b  minus that of E'E z for the gradient F⁻¹ g,  where F = E'E + λ T'T

Only the Gram product, which iterative solvers repeat, takes an engine's faster and less accurate slopes.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import Function, once_differentiable

from bjork.operators.cg import Linear, inner, plus_times
from bjork.operators.engines.base import Engine

Solver = Callable[[Linear, Tensor, Tensor | None], Tensor]  # from a matrix, a right side and a start


def _plain(tensor: Tensor) -> Tensor:
    """Without autograd's and the lazy conjugate's flags, so that engines can take its memory."""
    return tensor.detach().resolve_conj().resolve_neg()


def _pull(weights: Tensor, slopes: Tensor) -> Tensor:
    """``(batch, coil, M)`` and ``(D, batch, coil, M)`` to ``(M, D)``."""
    product = torch.view_as_real(slopes.mT) * torch.view_as_real(weights.mT)
    return product.flatten(3).sum(3).sum(1).T


def _gram_gradient(with_slopes: Linear, x: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
    """The trajectory gradient of ``E'E x``, and ``E g``."""
    of_x, of_g = with_slopes(x), with_slopes(g)
    return _pull(of_g[0], of_x[1:]) + _pull(of_x[0], of_g[1:]), of_g[0]


def normal_operator(gram: Linear, lam: Tensor, penalty: Linear | None) -> Linear:
    """``x ↦ (E'E + λ T'T) x``."""
    return lambda x: plus_times(gram(x), lam, x if penalty is None else penalty(x))


class Forward(Function):
    @staticmethod
    def forward(ctx: Any, omega: Tensor, x: Tensor, engine: Engine) -> Tensor:
        ctx.engine = engine
        ctx.save_for_backward(x)
        return engine.forward(_plain(x)).clone(memory_format=torch.contiguous_format)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        (x,), g = ctx.saved_tensors, _plain(g)
        by_omega = _pull(g, ctx.engine.slopes_by_formula(_plain(x))[1:]) if ctx.needs_input_grad[0] else None
        return by_omega, ctx.engine.adjoint(g) if ctx.needs_input_grad[1] else None, None


class Adjoint(Function):
    @staticmethod
    def forward(ctx: Any, omega: Tensor, y: Tensor, engine: Engine) -> Tensor:
        ctx.engine = engine
        ctx.save_for_backward(y)
        return engine.adjoint(_plain(y))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        if not ctx.needs_input_grad[0]:
            return None, ctx.engine.forward(_plain(g)), None
        of_g = ctx.engine.slopes_by_formula(_plain(g))
        return _pull(_plain(ctx.saved_tensors[0]), of_g[1:]), of_g[0], None


class Gram(Function):
    @staticmethod
    def forward(ctx: Any, omega: Tensor, x: Tensor, engine: Engine) -> Tensor:
        ctx.engine = engine
        ctx.save_for_backward(x)
        return engine.gram(_plain(x))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        if not ctx.needs_input_grad[0]:
            return None, ctx.engine.gram(_plain(g)), None
        by_omega, of_g = _gram_gradient(ctx.engine.forward_and_slopes, _plain(ctx.saved_tensors[0]), _plain(g))
        return by_omega, ctx.engine.adjoint(of_g) if ctx.needs_input_grad[1] else None, None


class Inverse(Function):
    """Treats CG's result as exact, so it keeps that result and none of the iterates."""

    @staticmethod
    def forward(
        ctx: Any,
        omega: Tensor,
        b: Tensor,
        lam: Tensor,
        start: Tensor | None,
        engine: Engine,
        penalty: Linear | None,
        solve: Solver,
    ) -> Tensor:
        ctx.engine, ctx.penalty, ctx.solve = engine, penalty, solve
        z = solve(normal_operator(engine.gram, lam, penalty), _plain(b), start)
        ctx.save_for_backward(z, lam)
        return z.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        z, lam = ctx.saved_tensors
        by_b = ctx.solve(normal_operator(ctx.engine.gram, lam, ctx.penalty), _plain(g), None)
        by_omega = -_gram_gradient(ctx.engine.slopes_by_formula, z, by_b)[0] if ctx.needs_input_grad[0] else None
        by_lam = None
        if ctx.needs_input_grad[2]:
            by_lam = -inner(by_b, z if ctx.penalty is None else ctx.penalty(z)).sum()
        return by_omega, by_b, by_lam, None, None, None, None
