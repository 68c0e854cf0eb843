"""A temporal basis on top of any engine: ``y = Σ_l diag(basis_l) E x_l``, for images ``(batch, rank, *shape)``."""

from collections.abc import Iterator
from typing import Self

import torch
from torch import Tensor

from bjork.operators.engines.base import Engine, SumEngine


def require_no_basis(basis: Tensor | None) -> None:
    if basis is not None:
        raise ValueError("this takes no operator with a basis; use its solve, without a preconditioner")


class BasisEngine(SumEngine):
    """``basis`` is ``(rank, M)``, in the maps' type and on their device."""

    def __init__(self, inner: Engine, basis: Tensor) -> None:
        super().__init__(inner, basis, getattr(inner, "times_s", None))

    def with_maps(self, maps: Tensor) -> Self:
        return type(self)(self.inner.with_maps(maps), self.weights)

    def _terms(self, x: Tensor) -> Iterator[Tensor]:
        return (image.contiguous() for image in x.unbind(1))

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.stack([self.inner.adjoint(y * weights) for weights in self.weights.conj()], 1)

    def coil_images(self, y: Tensor) -> Tensor:
        """They are ``(batch, coil, rank, *shape)``."""
        return torch.stack([self.inner.coil_images(y * weights) for weights in self.weights.conj()], 2)

    def by_basis(self, w: Tensor, x: Tensor) -> Tensor:
        """``Σ_batch,coil conj(E x_l) ⊙ w``, as ``(rank, M)``."""
        return torch.stack([(self.inner.forward(image).conj() * w).sum((0, 1)) for image in self._terms(x)])
