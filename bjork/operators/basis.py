"""A temporal basis on top of any engine: ``y = Σ_l diag(basis_l) E x_l``, for images ``(batch, rank, *shape)``."""

from typing import Self

import torch
from torch import Tensor

from bjork.operators.cg import Linear
from bjork.operators.engines.base import Accuracy, Engine


def require_no_basis(basis: Tensor | None) -> None:
    if basis is not None:
        raise ValueError("this takes no operator with a basis; use its solve, without a preconditioner")


class BasisEngine(Engine):
    """Wraps a planned engine. ``basis`` is ``(rank, M)``, in the maps' type and on their device."""

    def __init__(self, inner: Engine, basis: Tensor) -> None:
        self.inner = inner
        self.basis = basis
        self.shape = inner.shape
        self.differentiates_kernel = inner.differentiates_kernel
        self.maps = inner.maps
        self.times_s = getattr(inner, "times_s", None)

    def plan(self, omega: Tensor, accuracy: Accuracy) -> None:
        self.inner.plan(omega, accuracy)

    def with_maps(self, maps: Tensor) -> Self:
        return type(self)(self.inner.with_maps(maps), self.basis)

    def _weighted_sum(self, transform: Linear, x: Tensor) -> Tensor:
        total = transform(x[:, 0].contiguous()).mul_(self.basis[0])
        for image, weights in zip(x.unbind(1)[1:], self.basis[1:]):
            total.addcmul_(transform(image.contiguous()), weights)
        return total

    def forward(self, x: Tensor) -> Tensor:
        return self._weighted_sum(self.inner.forward, x)

    def forward_and_derivatives(self, x: Tensor) -> Tensor:
        return self._weighted_sum(self.inner.forward_and_derivatives, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.stack([self.inner.adjoint(y * weights) for weights in self.basis.conj()], 1)

    def coil_images(self, y: Tensor) -> Tensor:
        """They are ``(batch, coil, rank, *shape)``."""
        return torch.stack([self.inner.coil_images(y * weights) for weights in self.basis.conj()], 2)

    def by_basis(self, w: Tensor, x: Tensor) -> Tensor:
        """``Σ_batch,coil conj(E x_l) ⊙ w``, as ``(rank, M)``."""
        return torch.stack([(self.inner.forward(image.contiguous()).conj() * w).sum((0, 1)) for image in x.unbind(1)])
