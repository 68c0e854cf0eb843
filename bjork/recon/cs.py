"""Compressed sensing: an L1 penalty on an orthogonal wavelet, solved by POGM."""

import itertools
import math

import pywt
import torch
from pydantic import NonNegativeFloat, PositiveInt, validate_call
from torch import Tensor, nn

from bjork.errors import BjorkError, suggest
from bjork.operators.cg import inner, times
from bjork.operators.sense import SenseNufft
from bjork.recon.memory import lean_call
from bjork.recon.start import compensated_adjoint
from bjork.recon.wavelet import Wavelet

LANCZOS_STEPS = 10
LIPSCHITZ_MARGIN = 1.05  # Lanczos approaches from below, and POGM diverges if its step is too long
SEGMENT = 4  # iterations between the states that a large batch keeps


def lipschitz(operator: SenseNufft, like: Tensor) -> Tensor:
    """The largest eigenvalue of ``E'E`` for each item, with a margin, differentiable in the trajectory."""
    noise = torch.randn(like.shape[1:], dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    vector = (noise + 1).to(like).expand_as(like)  # the constant is near the top eigenvector of most scans
    previous, diagonal, beside = torch.zeros_like(like), [], []
    norm = inner(vector, vector).sqrt()
    for _ in range(LANCZOS_STEPS):
        vector = times(1 / norm, vector)
        applied = operator.gram(vector)
        diagonal.append(inner(vector, applied))
        previous, vector = vector, applied - times(diagonal[-1], vector) - times(norm, previous)
        norm = (inner(vector, vector) + 1e-12 * diagonal[0] ** 2 + 1e-30).sqrt()
        beside.append(norm)
    upper = torch.diag_embed(torch.cat(beside[:-1], 1).flatten(1), 1)
    power = torch.diag_embed(torch.cat(diagonal, 1).flatten(1)) + upper + upper.mT
    # ‖T^n‖^(1/n) by squaring, since an eigensolver would wait for the host.
    logarithm = torch.zeros_like(power[:, :1, :1])
    for step in range(9):
        size = (power.square().sum((1, 2), keepdim=True) + 1e-30).sqrt()
        logarithm, power = logarithm + size.log() / 2**step, (power / size) @ (power / size)
    return LIPSCHITZ_MARGIN * logarithm.exp().reshape(norm.shape)


def soft_threshold(x: Tensor, threshold: Tensor) -> Tensor:
    """Shrink each complex value's magnitude."""
    power = x.real.square() + x.imag.square()
    return times(torch.relu(1 - threshold * power.clamp_min(1e-20).rsqrt()), x)


class CompressedSensing(nn.Module):
    """``argmin ½‖E x − y‖² + lam ‖W x‖₁`` by the proximal optimized gradient method (Kim and Fessler).

    ``(batch, coil, M) -> (batch, *shape)``. The gradient follows the iterations.
    """

    @validate_call
    def __init__(
        self, lam: NonNegativeFloat = 1e-3, iterations: PositiveInt = 40, wavelet: str = "db4", levels: PositiveInt = 4
    ) -> None:
        super().__init__()
        names = [name for family in ("haar", "db", "sym", "coif") for name in pywt.wavelist(family)]
        if wavelet not in names:
            raise BjorkError(f"{wavelet} is not an orthogonal wavelet. {suggest(wavelet, names)}")
        self.lam, self.iterations, self.wavelet, self.levels = lam, iterations, wavelet, levels

    def forward(self, operator: SenseNufft, samples: Tensor) -> Tensor:
        x, b = compensated_adjoint(operator, samples), operator.adjoint(samples)
        step, wavelet = 1 / lipschitz(operator, x), Wavelet(self.wavelet, self.levels, x)
        theta = [1.0]
        for k in range(1, self.iterations + 1):
            theta.append((1 + math.sqrt(1 + (8 if k == self.iterations else 4) * theta[-1] ** 2)) / 2)
        gamma = [1.0] + [(2 * old + new - 1) / new for old, new in itertools.pairwise(theta)]

        def segment(x: Tensor, w: Tensor, z: Tensor, first: int) -> tuple[Tensor, Tensor, Tensor]:
            for k in range(first, min(first + SEGMENT, self.iterations)):
                momentum, descent = (theta[k] - 1) / theta[k + 1], times(step, b - operator.gram(x))
                w, moved = x + descent, x + descent - w
                z = w + momentum * (moved + (z - x) * (1 / gamma[k])) + theta[k] / theta[k + 1] * descent
                x = wavelet.inverse(soft_threshold(wavelet.forward(z), self.lam * gamma[k + 1] * step))
            return x, w, z

        state = (x, x, x)
        for first in range(0, self.iterations, SEGMENT):
            state = lean_call(segment, *state, first)
        return state[0]
