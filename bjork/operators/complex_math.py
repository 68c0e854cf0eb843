"""Arithmetic on batches of complex tensors. It works on their real views, which is several times as fast."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor


def real_rows(x: Tensor) -> Tensor:
    """View each batch item as one row of real numbers, ``(batch, 2 N)``. ``x`` is complex ``(batch, …)``."""
    return torch.view_as_real(x.resolve_conj()).flatten(1)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    """Takes ``(batch, n)`` to ``(batch, 1)``. On the CPU, BLAS does it without storing the products."""
    if a.device.type == "cpu" and a.shape == b.shape:
        return torch.stack(list(map(torch.dot, a, b)))[:, None]
    return (a * b).sum(1, keepdim=True)


def per_item(values: Tensor, like: Tensor) -> Tensor:
    """Shape ``(batch,)`` values so that they broadcast against ``(batch, …)``."""
    other_axes = [1] * (like.ndim - 1)
    return values.reshape(-1, *other_axes)


def peak_of_each(x: Tensor) -> Tensor:
    """Find each batch item's largest magnitude, shaped to broadcast against it. It is never 0."""
    return per_item(x.flatten(1).abs().amax(1), x).clamp_min(1e-30)


def abs_squared(x: Tensor) -> Tensor:
    """Compute ``|x|²``, without the root that ``abs`` takes."""
    return x.real.square() + x.imag.square()


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Compute ``Re <a, b>`` for each batch item, shaped to broadcast against ``a``. ``a`` is complex ``(batch, …)``."""
    return per_item(_dot(real_rows(a), real_rows(b)), a)


def plus_times(x: Tensor, factor: Tensor, y: Tensor) -> Tensor:
    """Compute ``x + factor · y`` in one pass. ``factor`` is real, and broadcasts."""
    x_parts = torch.view_as_real(x.resolve_conj())
    y_parts = torch.view_as_real(y.resolve_conj())
    return torch.view_as_complex(torch.addcmul(x_parts, factor[..., None], y_parts))


def times(factor: Tensor, x: Tensor) -> Tensor:
    """Multiply by a real factor, at a fraction of the cost of torch's complex product."""
    parts = torch.view_as_real(x.resolve_conj())
    return torch.view_as_complex(parts * factor[..., None])


def for_both_parts(factor: Tensor) -> Tensor:
    """Lay a real factor out like ``view_as_real``. Where it is used many times, that beats broadcasting it."""
    return torch.stack([factor, factor], -1) if factor.ndim else factor


def safe_ratio(numerator: Tensor, denominator: Tensor, valid: Tensor) -> Tensor:
    """Divide, with finite gradients everywhere. The result is zero where ``valid`` is false."""
    return numerator / torch.where(valid, denominator, torch.inf)


def outer_product(rows: Sequence[Tensor]) -> Tensor:
    """Multiply one value of each row, into an array with one axis for each."""
    return functools.reduce(lambda so_far, row: so_far[..., None] * row, rows)


def outer_sum(rows: Sequence[Tensor]) -> Tensor:
    return functools.reduce(lambda so_far, row: so_far[..., None] + row, rows)
