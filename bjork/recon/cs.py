"""Compressed sensing: an L1 penalty on an orthogonal wavelet, solved by POGM.

The largest eigenvalue of ``E'E`` bounds its step. That is found differentiably in the trajectory, and without waiting
for the host, as an eigensolver would.
"""

import functools
import math

import pywt
import torch
from torch import Tensor, nn

from bjork.core.errors import BjorkError, suggest
from bjork.core.progress import iteration_done
from bjork.core.transfer import to_device
from bjork.operators.cg import Linear
from bjork.operators.complex_math import abs_squared, inner, per_item, times
from bjork.operators.dcf import compensated_adjoint
from bjork.operators.sense import SenseNufft
from bjork.recon.apply import call_with_recompute
from bjork.recon.settings import CompressedSensingKeys
from bjork.recon.wavelet import Wavelet

LANCZOS_STEPS = 10
SQUARINGS = 9
MARGIN = 1.05  # Lanczos approaches from below, and POGM diverges if its step is too long
TINY = 1e-30  # keeps the gradient of a square root finite

SEGMENT = 4  # iterations between the states that a large batch keeps
DEFAULTS = CompressedSensingKeys()
ORTHOGONAL_FAMILIES = ("haar", "db", "sym", "coif")


def _lanczos(gram: Linear, start: Tensor) -> Tensor:
    """``(batch, steps, steps)``: a tridiagonal matrix whose largest eigenvalue is nearly that of ``A = gram``.

    From ``v_1 = start / ‖start‖``, each step makes the next vector of an orthonormal basis:

        α_j = <v_j, A v_j>        β_j v_(j+1) = A v_j − α_j v_j − β_(j−1) v_(j−1)

    In that basis ``A`` has the ``α`` on its diagonal, and the ``β`` beside it.
    """
    alphas, betas = [], []
    previous = torch.zeros_like(start)
    remainder = start
    beta = inner(start, start).sqrt()
    for _ in range(LANCZOS_STEPS):
        vector = times(1 / beta, remainder)
        applied = gram(vector)
        alpha = inner(vector, applied)
        remainder = applied - times(alpha, vector) - times(beta, previous)
        previous = vector
        alphas.append(alpha)
        floor = 1e-12 * alphas[0] ** 2  # the remainder vanishes once the basis is complete
        beta = (inner(remainder, remainder) + floor + TINY).sqrt()
        betas.append(beta)
    diagonal = torch.diag_embed(torch.cat(alphas, 1).flatten(1))
    upper = torch.diag_embed(torch.cat(betas[:-1], 1).flatten(1), offset=1)
    return diagonal + upper + upper.mT


def _largest_eigenvalue(matrix: Tensor) -> Tensor:
    """``(batch, n, n) -> (batch,)`` as ``‖T^p‖^(1/p)``, where squaring raises ``p`` and rescaling keeps it in range."""
    logarithm = torch.zeros_like(matrix[:, :1, :1])
    for squaring in range(SQUARINGS):
        norm = (matrix.square().sum((1, 2), keepdim=True) + TINY).sqrt()
        logarithm = logarithm + norm.log() / 2**squaring
        scaled = matrix / norm
        matrix = scaled @ scaled
    return logarithm.exp().flatten()


@functools.lru_cache(maxsize=2)
def _start(shape: torch.Size) -> Tensor:
    """The constant is near the top eigenvector of most scans, and the noise covers the others."""
    return 1 + torch.randn(shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))


def lipschitz(operator: SenseNufft, like: Tensor) -> Tensor:
    """Give a little over the largest eigenvalue of ``E'E``, for each of the images ``like``."""
    start = to_device(_start(like.shape[1:]), like).expand_as(like)
    eigenvalue = _largest_eigenvalue(_lanczos(operator.gram, start))
    return MARGIN * per_item(eigenvalue, like)


def _pogm_factors(iterations: int) -> tuple[list[float], list[float]]:
    """POGM's ``θ_k`` and ``γ_k / step``, for ``k`` from 0 to ``iterations``. The last step has more momentum."""
    thetas, gammas = [1.0], [1.0]
    for k in range(1, iterations + 1):
        growth = 8 if k == iterations else 4
        previous = thetas[-1]
        theta = (1 + math.sqrt(1 + growth * previous**2)) / 2
        thetas.append(theta)
        gammas.append((2 * previous + theta - 1) / theta)
    return thetas, gammas


def _soft_threshold(x: Tensor, threshold: Tensor) -> Tensor:
    inverse_magnitude = abs_squared(x).clamp_min(1e-20).rsqrt()
    return times(torch.relu(1 - threshold * inverse_magnitude), x)


class CompressedSensing(nn.Module):
    """``argmin ½‖E x − y‖² + lam ‖W x‖₁`` by the proximal optimized gradient method (Kim and Fessler).

    The gradient follows the iterations. The result is zero where no coil sees, since only the penalty acts there.

    Args:
        lam: the weight of the penalty, 0 or more, for images with a peak of 1.
        iterations: POGM steps, 1 or more.
        wavelet: the orthogonal wavelet ``W``: haar, or one of PyWavelets' db, sym and coif families.
        levels: the wavelet's levels, 1 or more.

    Examples:
        >>> import bjork, torch
        >>> spiral = bjork.named_trajectory("spiral", matrix=32, shots=2, samples=256)
        >>> maps = torch.ones(1, 1, 32, 32)
        >>> operator = bjork.SenseNufft(torch.tensor(spiral.omega), maps)
        >>> image = torch.ones(1, 32, 32)
        >>> found = bjork.recon.CompressedSensing(iterations=20)(operator, operator(image))
        >>> print(f"{found.abs().mean():.1f}")
        1.0
    """

    def __init__(
        self,
        lam: float = DEFAULTS.lam,
        iterations: int = DEFAULTS.iterations,
        wavelet: str = DEFAULTS.wavelet,
        levels: int = DEFAULTS.levels,
    ) -> None:
        super().__init__()
        keys = CompressedSensingKeys.of(lam, iterations, wavelet, levels)
        names = [name for family in ORTHOGONAL_FAMILIES for name in pywt.wavelist(family)]
        if keys.wavelet not in names:
            raise BjorkError(f"{wavelet} is not an orthogonal wavelet. {suggest(keys.wavelet, names)}")
        self.lam = keys.lam
        self.iterations = keys.iterations
        self.wavelet = keys.wavelet
        self.levels = keys.levels

    @property
    def total_iterations(self) -> int:
        """For the display of progress."""
        return self.iterations

    def forward(self, operator: SenseNufft, samples: Tensor) -> Tensor:
        """Reconstruct a ``(batch, *shape)`` image, from the density-compensated one.

        Args:
            operator: ``E``.
            samples: ``y``, complex ``(batch, coil, M)``.
        """
        start = compensated_adjoint(operator, samples)
        adjoint = operator.adjoint(samples)
        step = 1 / lipschitz(operator, start)
        wavelet = Wavelet(self.wavelet, self.levels, start)
        theta, gamma = _pogm_factors(self.iterations)

        def iterate(x: Tensor, w: Tensor, z: Tensor, k: int) -> tuple[Tensor, Tensor, Tensor]:
            """From iterate ``k − 1`` to ``k``:

            w' = x − step · E'(E x − y)
            z' = w' + (θ_(k−1) − 1)/θ_k · (w' − w + step/γ_(k−1) · (z − x)) + θ_(k−1)/θ_k · (w' − x)
            x' = W' soft(W z', γ_k λ)
            """
            descent = times(step, adjoint - operator.gram(x))
            next_w = x + descent
            momentum = next_w - w + (z - x) * (1 / gamma[k - 1])
            momentum_weight = (theta[k - 1] - 1) / theta[k]
            descent_weight = theta[k - 1] / theta[k]
            next_z = next_w + momentum_weight * momentum + descent_weight * descent
            coefficients = wavelet.forward(next_z)
            shrunk = _soft_threshold(coefficients, self.lam * gamma[k] * step)
            return wavelet.inverse(shrunk), next_w, next_z

        def segment(x: Tensor, w: Tensor, z: Tensor, numbers: range) -> tuple[Tensor, Tensor, Tensor]:
            for k in numbers:
                iteration_done()
                x, w, z = iterate(x, w, z, k)
            return x, w, z

        x = w = z = start
        all_numbers = range(1, self.iterations + 1)
        for first in range(0, self.iterations, SEGMENT):
            numbers = all_numbers[first : first + SEGMENT]
            x, w, z = call_with_recompute(segment, x, w, z, numbers, voxels=x.numel())
        return x * operator.support
