"""The exact non-uniform DFT in float64: slow, and the oracle for the other engines."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from bjork.operators.engines.base import Accuracy, Engine, positions

BLOCK_ELEMENTS = 2**22


class ExactEngine(Engine):
    """Sums over the last axis by a matrix product and over the others directly, in blocks of samples."""

    gains_from_rough_plan = False

    def plan(self, omega: Tensor, accuracy: Accuracy) -> None:
        self.omega = omega.double()

    def _blocks(self, images: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Blocks of samples, with their phase factors over the leading axes and over the last axis."""
        values_per_sample = images * math.prod(self.shape[:-1]) + self.shape[-1]
        length = max(1, BLOCK_ELEMENTS // values_per_sample)
        for start in range(0, len(self.omega), length):
            block = slice(start, start + length)
            omega = self.omega[block]
            factors = []
            for axis, size in enumerate(self.shape):
                r = positions(size, omega)[:, None]
                factors.append(torch.exp(-1j * r * omega[:, axis]))
            *leading, last = factors
            outer = torch.full_like(last[:1], self.norm)
            for factor in leading:
                outer = (outer[:, None] * factor).flatten(0, 1)
            yield block, outer, last

    def forward(self, x: Tensor) -> Tensor:
        coil_images = x[:, None].to(torch.complex128) * self.maps.to(torch.complex128)
        batch, coils, *_ = coil_images.shape
        lines = coil_images.reshape(batch, coils, -1, self.shape[-1])
        samples = [((lines @ last) * outer).sum(2) for _, outer, last in self._blocks(batch * coils)]
        return torch.cat(samples, -1).to(x.dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        batch, coils, _ = y.shape
        coil_images = y.new_zeros((batch, coils, *self.shape), dtype=torch.complex128)
        for block, outer, last in self._blocks(batch * coils):
            weighted = y[:, :, None, block] * outer.conj()
            coil_images += (weighted @ last.mH).reshape(coil_images.shape)
        return (coil_images * self.maps.conj()).sum(1).to(y.dtype)
