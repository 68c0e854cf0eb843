"""The paper's baseline: a NUFFT in plain torch that autograd differentiates through its interpolation.

"Bilinear interpolation" has two readings, and both are here, on a 2× grid with the matching apodisation.
``grid`` interpolates the spectrum itself between its nearest points. ``table`` is a width-6 Kaiser-Bessel
NUFFT whose lookup table is read by linear interpolation, which is far more accurate.
"""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from bjork.operators.cg import conjugate_gradient
from bjork.operators.engines.base import positions

WIDTH, TABLE_STEPS = 6, 1024
BETA = 2.34 * WIDTH


def _kaiser_bessel(distance: Tensor) -> Tensor:
    nodes = torch.arange(WIDTH // 2 * TABLE_STEPS + 2, dtype=torch.float64) / TABLE_STEPS
    values = (torch.i0(BETA * (1 - (2 * nodes / WIDTH) ** 2).clamp_min(0).sqrt()) / math.sinh(BETA)).to(distance)
    at = distance.abs() * TABLE_STEPS
    low = at.detach().floor().long()
    return torch.lerp(values[low], values[low + 1], at - low)


class AutodiffNufft:
    """The same ``E`` as ``SenseNufft``."""

    def __init__(self, omega: Tensor, maps: Tensor, kind: str) -> None:
        self.shape, self.axes = maps.shape[2:], tuple(range(2, maps.ndim))
        self.grid, width = [2 * size for size in self.shape], 2 if kind == "grid" else WIDTH
        omega = omega.reshape(-1, len(self.shape))
        self.index, self.weights = omega.new_zeros(len(omega), 1, dtype=torch.long), omega.new_ones(len(omega), 1)
        profiles = []
        for axis, (size, grid) in enumerate(zip(self.shape, self.grid)):
            t, r = omega[:, axis, None] * grid / (2 * math.pi), positions(size, omega).double() / grid
            points = t.detach().floor() + 1 - width // 2 + torch.arange(width, device=t.device)
            # The image sits in the grid's corner, so each point carries the phase of that shift.
            phase = torch.exp(2j * math.pi / grid * (points * (size // 2) % grid))
            if kind == "grid":
                weights, profile = torch.where(points <= t, 1 - t + points, 1 + t - points), torch.sinc(r) ** 2
            else:
                root = (BETA**2 - (math.pi * WIDTH * r) ** 2).sqrt()
                weights, profile = _kaiser_bessel(t - points), WIDTH * root.sinh() / root / math.sinh(BETA)
            self.index = (self.index[..., None] * grid + points.long()[:, None] % grid).flatten(1)
            self.weights = (self.weights[..., None] * (weights * phase)[:, None]).flatten(1)
            profiles.append(profile * math.sqrt(size))
        self.maps = maps / functools.reduce(lambda a, b: a[..., None] * b, profiles).to(omega.dtype)

    def forward(self, x: Tensor) -> Tensor:
        spectrum = torch.fft.fftn(x[:, None] * self.maps, s=self.grid, dim=self.axes).flatten(2)
        return (spectrum[..., self.index] * self.weights).sum(-1)

    def gram(self, x: Tensor) -> Tensor:
        spread = (self.forward(x)[..., None] * self.weights.conj()).flatten(2)
        spectrum = spread.new_zeros(*spread.shape[:2], math.prod(self.grid)).index_add_(2, self.index.flatten(), spread)
        coils = torch.fft.ifftn(spectrum.unflatten(2, self.grid), dim=self.axes, norm="forward")
        return (coils[(..., *map(slice, self.shape))] * self.maps.conj()).sum(1)

    def solve(self, b: Tensor, lam: float, iterations: int) -> Tensor:
        return conjugate_gradient(lambda x: self.gram(x) + lam * x, b, iterations)


def gradients(operator: Any, name: str, omega: Tensor, x: Tensor, lam: float = 1) -> tuple[Tensor, ...]:
    """The paper's test case: the gradients of ``‖f(x)‖²`` by omega and by x."""
    result = operator.solve(x, lam, 20) if name == "inverse" else getattr(operator, name)(x)
    return torch.autograd.grad(torch.view_as_real(result).square().sum(), (omega, x))
