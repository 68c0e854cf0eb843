"""The interpolation kernel that the fused and the sparse engine share.

With ``K`` grid points and ``t = ω K / 2π``, a sample reads the ``width`` grid points nearest to ``t``:

    exp(-i ω r) ≈ scale(r / K) Σ_j weight_j(t) exp(-2πi (first + j) r / K).

``scale`` undoes a Kaiser-Bessel window. The weights are the least-squares fit for that scale (Fessler and
Sutton's min-max interpolator), stored as polynomials in the fraction of ``t``, which gives their slopes too.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.polynomial import polynomial
from scipy.fft import next_fast_len
from torch import Tensor

from bjork.operators.engines.base import Accuracy
from bjork.operators.transfer import to_device

# Wider kernels on the small grid amplify float32 rounding more than they gain.
CANDIDATES = [(1.25, width) for width in range(3, 9)] + [(2.0, width) for width in range(6, 15)]
LAST_AXIS_MULTIPLE = 8  # the fused engine holds up to this many of its grid points in one vector


@dataclass(frozen=True, eq=False)
class Kernel:
    """``coefficients`` is ``(power, width)``; ``error`` is the relative RMS error along one axis."""

    oversampling: float
    width: int
    beta: float
    coefficients: np.ndarray
    error: float

    def grid(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The smallest grid, with factors 2, 3 and 5 only, that oversamples ``shape`` enough."""
        *others, last = (max(math.ceil(size * self.oversampling), 2 * self.width) for size in shape)
        last = LAST_AXIS_MULTIPLE * next_fast_len(math.ceil(last / LAST_AXIS_MULTIPLE), real=True)
        return (*(next_fast_len(size, real=True) for size in others), last)

    def scales(self, shape: tuple[int, ...]) -> list[np.ndarray]:
        """For each axis, the apodisation correction of each voxel."""
        places = ((np.arange(size) - size // 2) / grid for size, grid in zip(shape, self.grid(shape)))
        return [_scale(place, self.width, self.beta) for place in places]

    def taps(self, omega: Tensor, grid: int) -> tuple[Tensor, Tensor, Tensor]:
        """Along one axis: each sample's first grid point, its weights, and their derivatives by ``omega``."""
        per_radian = grid / (2 * math.pi)
        shifted = omega * per_radian - self.width / 2
        floor = torch.floor(shifted)
        centred = (2 * (shifted - floor) - 1)[:, None].expand(-1, len(self.coefficients) - 1)
        powers = torch.cat([torch.ones_like(centred[:, :1]), centred.cumprod(1)], 1)
        weights = powers @ to_device(self.coefficients, omega)
        slopes = powers[:, :-1] @ to_device(polynomial.polyder(self.coefficients) * 2 * per_radian, omega)
        return torch.remainder(floor + 1, grid).long(), weights, slopes


def _scale(position: np.ndarray, width: int, beta: float) -> np.ndarray:
    root = np.sqrt((beta**2 - (np.pi * width * position) ** 2).astype(complex))
    return (np.sinh(beta) / beta / np.sinc(1j * root / np.pi)).real


def _fit(oversampling: float, width: int, beta: float) -> Kernel:
    position = np.linspace(0, 0.5 / oversampling, 48)
    centred = np.cos(np.pi * (np.arange(24) + 0.5) / 24)
    distance = (centred[:, None] + 1) / 2 + width / 2 - 1 - np.arange(width)
    waves = _scale(position, width, beta)[:, None] * np.exp(2j * np.pi * position[:, None] * distance[:, None])
    system = np.concatenate([waves.real, waves.imag], 1)
    target = np.concatenate([np.ones(len(position)), np.zeros(len(position))])
    weights = np.stack([np.linalg.lstsq(matrix, target)[0] for matrix in system])
    coefficients = polynomial.polyfit(centred, weights, min(width + 3, 14))
    fitted = np.einsum("frj,jf->fr", waves, polynomial.polyval(centred, coefficients))
    error = np.average(np.mean(np.abs(fitted - 1) ** 2, 1), weights=np.sqrt(1 - centred**2)) ** 0.5
    return Kernel(oversampling, width, beta, coefficients, float(error))


@functools.cache
def design(oversampling: float, width: int) -> Kernel:
    """The kernel with the best window shape for a grid and a width."""
    nominal = np.pi * width * (1 - 0.5 / oversampling)
    fits = (_fit(oversampling, width, nominal * factor) for factor in np.linspace(0.91, 1.03, 7))
    return min(fits, key=lambda kernel: kernel.error)


def choose_kernel(accuracy: Accuracy, dims: int) -> Kernel:
    """The cheapest kernel whose Gram product, two transforms over ``dims`` axes, meets the tolerance."""
    for oversampling, width in CANDIDATES:
        kernel = design(accuracy.oversampling or oversampling, accuracy.width or width)
        if kernel.error * math.sqrt(2 * dims) <= accuracy.tolerance:
            break
    return kernel
