"""Gridding as a sparse matrix product and an FFT, in plain torch: the default off the CPU."""

import functools
import math

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from bjork.operators.engines.base import Accuracy, Engine, positions
from bjork.operators.engines.kernel import choose_kernel
from bjork.operators.transfer import to_device


def _outer(factors: list[Tensor], combine: str) -> Tensor:
    """Combine ``(M, width)`` tables of the axes into one ``(M · width^D,)`` table."""
    pair = getattr(torch, combine)
    return functools.reduce(lambda a, b: pair(a[:, :, None], b[:, None]).flatten(1), factors).flatten()


def _multiply(columns: Tensor, offsets: Tensor, values: Tensor, dense: Tensor) -> Tensor:
    """A real CSR matrix times complex ``dense`` ``(rows, channels)``.

    ``embedding_bag`` is that product, and runs on more devices than torch's sparse tensors do.
    """
    real = torch.view_as_real(dense.contiguous()).flatten(1)
    product = embedding_bag(columns, real, offsets, mode="sum", per_sample_weights=values)
    return torch.view_as_complex(product.unflatten(1, (-1, 2)))


class SparseEngine(Engine):
    """All slices and coils go through one FFT and one product. Nothing here reads a value on the host."""

    def plan(self, omega: Tensor, accuracy: Accuracy) -> None:
        dims, real = len(self.shape), self.maps.dtype.to_real()
        kernel = choose_kernel(accuracy, dims)
        self.grid = kernel.grid(self.shape)
        self.axes = tuple(range(2, 2 + dims))
        omega = omega if omega.device.type == "mps" else omega.double()
        tap = torch.arange(kernel.width, device=omega.device)
        cells, self.weights, self.slopes = [], [], []
        self.scale = self.maps.real.new_full((), self.norm)
        self.phase = self.maps.new_ones(())
        for axis, (size, grid, scale) in enumerate(zip(self.shape, self.grid, kernel.scales(self.shape))):
            first, weights, slopes = kernel.taps(omega[:, axis], grid)
            cells.append((first[:, None] + tap) % grid * math.prod(self.grid[axis + 1 :]))
            self.weights.append(weights.to(real))
            self.slopes.append(slopes.to(real))
            self.scale = self.scale[..., None] * to_device(scale, self.scale)
            # The image sits in the grid's corner; this ramp moves its centre to the origin.
            turns = (positions(grid, omega).long() + grid // 2) * (size // 2) % grid
            self.phase = self.phase[..., None] * torch.exp(2j * math.pi / grid * turns.to(real))
        self.columns, self.values = _outer(cells, "add"), _outer(self.weights, "mul")
        taps = kernel.width**dims
        self.offsets = torch.arange(len(omega), device=omega.device) * taps
        cell, order = torch.sort(self.columns, stable=True)
        starts = torch.searchsorted(cell, torch.arange(math.prod(self.grid), device=omega.device))
        self.transposed = (order // taps, starts, self.values[order])

    def bind(self, maps: Tensor) -> None:
        self.maps = maps
        self.scaled_maps = maps * self.scale

    def _spectrum(self, x: Tensor) -> Tensor:
        """``(grid cells, batch · coil)``."""
        spectrum = torch.fft.fftn(x[:, None] * self.scaled_maps, s=self.grid, dim=self.axes)
        return spectrum.mul_(self.phase).reshape(-1, self.phase.numel()).T.contiguous()

    def _interpolate(self, spectrum: Tensor, values: Tensor) -> Tensor:
        samples = _multiply(self.columns, self.offsets, values, spectrum)
        return samples.T.unflatten(0, (-1, self.maps.shape[1]))

    def forward(self, x: Tensor) -> Tensor:
        return self._interpolate(self._spectrum(x), self.values)

    @functools.cached_property
    def slope_values(self) -> list[Tensor]:
        """The interpolation matrix, differentiated along each axis."""
        return [
            _outer([*self.weights[:axis], slopes, *self.weights[axis + 1 :]], "mul")
            for axis, slopes in enumerate(self.slopes)
        ]

    def forward_and_slopes(self, x: Tensor) -> Tensor:
        spectrum = self._spectrum(x)
        return torch.stack([self._interpolate(spectrum, v) for v in (self.values, *self.slope_values)])

    def adjoint(self, y: Tensor) -> Tensor:
        spectrum = _multiply(*self.transposed, y.flatten(0, 1).T).T.contiguous()
        spectrum = spectrum.reshape(*y.shape[:2], *self.grid).mul_(self.phase.conj())
        coils = torch.fft.ifftn(spectrum, dim=self.axes, norm="forward")[(..., *map(slice, self.shape))]
        return torch.linalg.vecdot(self.scaled_maps, coils, dim=1)
