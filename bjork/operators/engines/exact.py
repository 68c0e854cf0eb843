"""The exact non-uniform DFT in float64: slow, and the oracle for the other engines."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from bjork.operators.engines.base import Accuracy, Engine, positions

BLOCK_ELEMENTS = 2**22


class ExactEngine(Engine):
    """Sums over the last axis by a matrix product and over the others directly, in blocks of samples."""

    def plan(self, omega: Tensor, accuracy: Accuracy) -> None:
        self.omega = omega.double()

    def _blocks(self, images: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Blocks of samples, with their phase factors over the leading axes and over the last axis."""
        length = max(1, BLOCK_ELEMENTS // (images * math.prod(self.shape[:-1]) + self.shape[-1]))
        for start in range(0, len(self.omega), length):
            omega = self.omega[start : start + length]
            *leading, last = (
                torch.exp(-1j * positions(size, omega)[:, None] * omega[:, axis])
                for axis, size in enumerate(self.shape)
            )
            outer = torch.full_like(last[:1], self.norm)
            for factor in leading:
                outer = (outer[:, None] * factor).flatten(0, 1)
            yield slice(start, start + length), outer, last

    def forward(self, x: Tensor) -> Tensor:
        coils = x[:, None].to(torch.complex128) * self.maps.to(torch.complex128)
        coils = coils.reshape(*coils.shape[:2], -1, self.shape[-1])
        blocks = self._blocks(len(coils) * coils.shape[1])
        return torch.cat([((coils @ last) * outer).sum(2) for _, outer, last in blocks], -1).to(x.dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        coils = y.new_zeros((*y.shape[:2], *self.shape), dtype=torch.complex128)
        for block, outer, last in self._blocks(len(y) * y.shape[1]):
            coils += ((y[:, :, None, block] * outer.conj()) @ last.mH).reshape(coils.shape)
        return (coils * self.maps.conj()).sum(1).to(y.dtype)
