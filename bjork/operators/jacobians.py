"""The paper's Jacobians, written once for all engines as autograd functions.

A sample depends on its own frequency only, so with ``slope_d(x) = ∂(E x)/∂ω_d = -i E (x ⊙ r_d)`` every
trajectory gradient is built from ``pull(w, x)[m, d] = Σ_batch,coil Re conj(w) slope_d(x)``.
For an incoming gradient ``g``:

    E x        pull(g, x)
    E' y       pull(y, g)
    E'E x      pull(E g, x) + pull(E x, g)
    z = F⁻¹ b  minus that of E'E z for the gradient F⁻¹ g,  where F = E'E + λ T'T

Only the Gram product, which iterative solvers repeat, takes an engine's faster and less accurate slopes.

``E`` is linear in the sensitivity maps ``S``, and a voxel's signal follows ``exp(-ρ t)`` with the complex rate
``ρ = 1 / T2* + 2πi f``. So the same pairs ``(w, x)`` give their gradients:

    by S_c     conj(x) ⊙ A' w_c,  where A is E for one coil whose map is 1
    by ρ       conj(x) ⊙ E' (−t ⊙ w)

The gradient by an argument is again one of the four products, and so can be differentiated again. The others cannot.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor
from torch.autograd.function import Function

from bjork.operators.cg import Linear
from bjork.operators.complex_math import inner, plus_times
from bjork.operators.engines.base import Engine

LinearSolver = Callable[[Linear, Tensor, Tensor | None], Tensor]  # from a matrix, a right side and a start


def _plain(tensor: Tensor) -> Tensor:
    """Without autograd's and the lazy conjugate's flags, so that engines can take its memory."""
    return tensor.detach().resolve_conj().resolve_neg()


def _pull(weights: Tensor, slopes: Tensor) -> Tensor:
    """``(batch, coil, M)`` and ``(D, batch, coil, M)`` to ``(M, D)``."""
    product = torch.view_as_real(slopes.mT) * torch.view_as_real(weights.mT)
    return product.flatten(3).sum(3).sum(1).T


def _split(with_slopes: Tensor) -> tuple[Tensor, Tensor]:
    """``E x``, and its slopes."""
    return with_slopes[0], with_slopes[1:]


class Parameters(NamedTuple):
    """What ``E`` is made of. They are passed only for their gradients, since the engine is planned for them already.

    Attributes:
        omega: ``(M, D)``.
        maps: ``(batch or 1, coil, *shape)``.
        rate: ``ρ`` in 1/s, which broadcasts to ``(batch, *shape)``. It is None unless it needs a gradient.
    """

    omega: Tensor
    maps: Tensor
    rate: Tensor | None


class _Pair(NamedTuple):
    """One term ``Re <w, E x>`` of a loss's change. The slopes are those of ``E x``, if the trajectory needs them."""

    w: Tensor
    x: Tensor
    slopes: Tensor | None


def _pair(ctx: Any, w: Tensor, x: Tensor) -> _Pair:
    slopes = ctx.engine.slopes_by_formula(x)[1:] if ctx.needs.omega else None
    return _Pair(w, x, slopes)


def _with_slopes(ctx: Any, x: Tensor, with_slopes: Linear) -> tuple[Tensor, Tensor | None]:
    return _split(with_slopes(x)) if ctx.needs.omega else (ctx.engine.forward(x), None)


def _gram_pairs(ctx: Any, x: Tensor, g: Tensor, with_slopes: Linear) -> tuple[_Pair, _Pair]:
    """Those of ``Re <g, E'E x>``. The first one's ``w`` is ``E g``."""
    x_samples, x_slopes = _with_slopes(ctx, x, with_slopes)
    g_samples, g_slopes = _with_slopes(ctx, g, with_slopes)
    return _Pair(g_samples, x, x_slopes), _Pair(x_samples, g, g_slopes)


class _LastDerivative(Function):
    """Ties a gradient to all that it depends on, so that autograd meets an error there, and not a zero."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *depends_on: Tensor | None) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> NoReturn:
        raise RuntimeError(
            "SenseNufft cannot differentiate its gradient by omega, the maps, the field, T2* or lam again; "
            "only its gradient by an image or by samples has a second derivative"
        )


def _last_derivative(ctx: Any, gradient: Tensor | None, *depends_on: Tensor) -> Tensor | None:
    if gradient is None or not torch.is_grad_enabled():
        return gradient
    return _LastDerivative.apply(gradient, *ctx.parameters, *depends_on)


def _by_parameters(ctx: Any, pairs: Sequence[_Pair], *depends_on: Tensor, sign: int = 1) -> list[Tensor | None]:
    """The gradients by the trajectory, the maps and the rate."""
    engine, (_, maps, rate) = ctx.engine, ctx.parameters
    by_omega, by_maps, by_rate = [], [], []
    for w, x, slopes in pairs:
        if slopes is not None:
            by_omega.append(_pull(w, slopes))
        if ctx.needs.maps:
            by_maps.append((x.conj()[:, None] * engine.coil_images(w)).sum_to_size(maps.shape))
        if ctx.needs.rate:
            by_rate.append((x.conj() * engine.adjoint(-engine.times_s * w)).sum_to_size(rate.shape))
    sums = [sign * sum(terms[1:], terms[0]) if terms else None for terms in (by_omega, by_maps, by_rate)]
    return [_last_derivative(ctx, gradient, *depends_on) for gradient in sums]


def _keep(ctx: Any, engine: Engine, parameters: Sequence[Any]) -> None:
    """Each function takes its engine, the three parameters, and then its arguments."""
    ctx.engine = engine
    ctx.parameters = Parameters(*parameters)
    ctx.needs = Parameters(*ctx.needs_input_grad[1:4])
    ctx.needs_argument = ctx.needs_input_grad[4]


def normal_operator(gram: Linear, lam: Tensor, penalty: Linear | None) -> Linear:
    """Make the function ``x ↦ (E'E + λ T'T) x``.

    Args:
        gram: applies ``E'E``.
        lam: the real scalar λ.
        penalty: applies ``T'T``. With None that is the identity.
    """

    def apply(x: Tensor) -> Tensor:
        return plus_times(gram(x), lam, x if penalty is None else penalty(x))

    return apply


class Forward(Function):
    """``E x``."""

    @staticmethod
    def forward(ctx: Any, engine: Engine, omega: Tensor, maps: Tensor, rate: Tensor | None, x: Tensor) -> Tensor:
        _keep(ctx, engine, (omega, maps, rate))
        ctx.save_for_backward(x)
        return engine.forward(_plain(x)).clone(memory_format=torch.contiguous_format)

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        (x,) = ctx.saved_tensors
        by_x = Adjoint.apply(ctx.engine, *ctx.parameters, g) if ctx.needs_argument else None
        pair = _pair(ctx, _plain(g), _plain(x))
        return None, *_by_parameters(ctx, [pair], x, g), by_x


class Adjoint(Function):
    """``E' y``."""

    @staticmethod
    def forward(ctx: Any, engine: Engine, omega: Tensor, maps: Tensor, rate: Tensor | None, y: Tensor) -> Tensor:
        _keep(ctx, engine, (omega, maps, rate))
        ctx.save_for_backward(y)
        return engine.adjoint(_plain(y))

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        (y,) = ctx.saved_tensors
        by_y, slopes = _with_slopes(ctx, _plain(g), ctx.engine.slopes_by_formula)
        if torch.is_grad_enabled():
            by_y = Forward.apply(ctx.engine, *ctx.parameters, g)
        return None, *_by_parameters(ctx, [_Pair(_plain(y), _plain(g), slopes)], y, g), by_y


class Gram(Function):
    """``E'E x``."""

    @staticmethod
    def forward(ctx: Any, engine: Engine, omega: Tensor, maps: Tensor, rate: Tensor | None, x: Tensor) -> Tensor:
        _keep(ctx, engine, (omega, maps, rate))
        ctx.save_for_backward(x)
        return engine.gram(_plain(x))

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        (x,) = ctx.saved_tensors
        pairs = _gram_pairs(ctx, _plain(x), _plain(g), ctx.engine.forward_and_slopes) if any(ctx.needs) else ()
        if not ctx.needs_argument:
            by_x = None
        elif pairs and not torch.is_grad_enabled():
            by_x = ctx.engine.adjoint(pairs[0].w)
        else:
            by_x = Gram.apply(ctx.engine, *ctx.parameters, g)
        return None, *_by_parameters(ctx, pairs, x, g), by_x


class Inverse(Function):
    """``(E'E + λ T'T)⁻¹ b``. It treats CG's result as exact, so it keeps that result and none of the iterates."""

    @staticmethod
    def forward(
        ctx: Any,
        engine: Engine,
        omega: Tensor,
        maps: Tensor,
        rate: Tensor | None,
        b: Tensor,
        lam: Tensor,
        start: Tensor | None,
        penalty: Linear | None,
        solve: LinearSolver,
    ) -> Tensor:
        _keep(ctx, engine, (omega, maps, rate))
        ctx.b, ctx.penalty, ctx.solve = b, penalty, solve
        z = solve(normal_operator(engine.gram, lam, penalty), _plain(b), start)
        ctx.save_for_backward(z, lam)
        return z.clone()

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        z, lam = ctx.saved_tensors
        needs_lam = ctx.needs_input_grad[5]
        by_b = Inverse.apply(ctx.engine, *ctx.parameters, g, lam, None, ctx.penalty, ctx.solve)  # F⁻¹ g
        pairs = _gram_pairs(ctx, z, _plain(by_b), ctx.engine.slopes_by_formula) if any(ctx.needs) else ()
        by_lam = None
        if needs_lam:
            penalised = z if ctx.penalty is None else ctx.penalty(z)
            by_lam = -inner(_plain(by_b), penalised).sum()
        by_parameters = _by_parameters(ctx, pairs, ctx.b, lam, g, sign=-1)
        return None, *by_parameters, by_b, _last_derivative(ctx, by_lam, ctx.b, lam, g), None, None, None
