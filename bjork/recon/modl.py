"""The paper's UNN: MoDL (Aggarwal et al., IEEE Trans Med Imaging 38, 2019), for any trajectory.

Stored weights rest on all that is computed here. A change to it needs a new ``FORM``.
"""

import itertools
from collections.abc import Iterator
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import leaky_relu, pad

from bjork.core.errors import BjorkError
from bjork.core.memory import require_memory
from bjork.operators.cg import difference_spectrum, dividing_by
from bjork.operators.complex_math import abs_squared, peak_of_each, times
from bjork.operators.sense import Gradient, SenseNufft
from bjork.recon.adaptive import DENSITY_FLOOR, WeightedSolver
from bjork.recon.apply import call_with_recompute
from bjork.recon.network import Network
from bjork.recon.settings import ModlKeys
from bjork.recon.weighted_system import blurred

FORM = 2  # it is counted with those of unn, which computed this in release 0.2.0
DEFAULTS = ModlKeys()
SLOPE = 0.1
DETAIL_GAIN = 10  # noise and aliasing are a hundredth of the image, and a network learns slowly from so little
PHASE_BLUR = 2  # the image's phase is taken under a Gaussian whose variance is twice this, in voxels²
FAINT = 1e-3  # of the peak: where the image has no phase to speak of
FIRST_ITERATIONS = 10  # for the image that the first block starts from


def phase_and_peak(image: Tensor) -> tuple[Tensor, Tensor]:
    """Find each image's smooth phase and its peak. Without them a denoiser has far less to learn."""
    axes = tuple(range(1, image.ndim))
    peak = peak_of_each(image)
    window = torch.exp(-PHASE_BLUR * difference_spectrum(image.shape[1:], image))
    spectrum = torch.fft.fftn(image, dim=axes)
    smooth = torch.fft.ifftn(times(window / peak, spectrum), dim=axes)
    inverse_magnitude = (abs_squared(smooth) + FAINT**2).rsqrt()
    return times(inverse_magnitude, smooth), peak


class DownUp(nn.Module):
    """A residual denoiser of complex images. Each stage halves the size; the channels double after the first.

    It starts as the identity, so that training starts from a working reconstruction.
    """

    def __init__(self, dims: int, channels: int, stages: int) -> None:
        super().__init__()
        conv = nn.Conv2d if dims == 2 else nn.Conv3d
        transposed = nn.ConvTranspose2d if dims == 2 else nn.ConvTranspose3d
        widths = [channels * 2**stage for stage in range(stages)]
        steps = list(itertools.pairwise([2, *widths]))  # the input has a real and an imaginary channel
        self.down = nn.ModuleList(conv(outer, inner, 4, 2, 1) for outer, inner in steps)
        self.up = nn.ModuleList(transposed(inner, outer, 2, 2) for outer, inner in steps)
        self.before = nn.ModuleList(conv(width, width, 3, padding=1) for width in widths)
        self.after = nn.ModuleList(conv(width, width, 3, padding=1) for width in widths)
        for parameter in self.up[0].parameters():
            nn.init.zeros_(parameter)

    def _stage(self, x: Tensor, stage: int) -> Tensor:
        h = leaky_relu(self.down[stage](x), SLOPE)
        h = h + leaky_relu(self.before[stage](h), SLOPE)
        if stage + 1 < len(self.down):
            h = self._stage(h, stage + 1)
        return x + self.up[stage](h + leaky_relu(self.after[stage](h), SLOPE))

    def forward(self, image: Tensor) -> Tensor:
        multiple = 2 ** len(self.down)
        padding = []
        for size in reversed(image.shape[1:]):
            padding += [0, -size % multiple]
        channels = torch.view_as_real(image).movedim(-1, 1)
        padded = self._stage(pad(channels, padding), 0)
        real, imaginary = pad(padded, [-amount for amount in padding]).unbind(1)
        return torch.complex(real, imaginary)

    def correction(self, image: Tensor) -> Tensor:
        """Find what to add to an image with a peak of 1 and no smooth phase. The network sees its detail enlarged."""
        sharpened = image + DETAIL_GAIN * (image - blurred(blurred(image)))
        return (self(sharpened) - sharpened) / DETAIL_GAIN

    def denoised(self, image: Tensor) -> Tensor:
        """``D(x)``, for a complex ``(batch, *shape)`` image of any scale and phase."""
        phase, peak = phase_and_peak(image)
        correction = self.correction(times(1 / peak, image * phase.conj()))
        return image + times(peak, correction * phase)

    @property
    def is_untrained(self) -> bool:
        return not any(parameter.any() for parameter in self.up[0].parameters())


def modl_iterates(network: Network, operator: SenseNufft, samples: Tensor) -> Iterator[Tensor]:
    """Give a quadratically penalised image, and then that of each block."""
    lam, iterations, gradient = network.log_lam.exp(), network.iterations, network.gradient
    solver = WeightedSolver(operator, samples)
    preconditioner = dividing_by(solver.density + DENSITY_FLOOR + lam, solver.support, outside=0)

    def block(x: Tensor) -> Tensor:
        z = network.denoiser.denoised(x) * solver.support
        # x = (E'E + λ I)⁻¹ (E'y + λ z) = z + (E'E + λ I)⁻¹ E'(y − E z)
        misfit = operator.adjoint(samples - operator(z))
        return z + operator.solve(misfit, lam, iterations, gradient=gradient, preconditioner=preconditioner)

    x = solver.evenly(1, FIRST_ITERATIONS)
    yield x
    for _ in range(network.blocks):
        x = call_with_recompute(block, x, voxels=x.numel())
        yield x


class Modl(Network):
    """Alternates ``z = D(x)`` with ``x = (E'E + lam I)⁻¹ (E'y + lam z)``. All blocks share the denoiser ``D``.

    It also takes the weights that an ``UnrolledNetwork`` learned in release 0.2.0.

    Args:
        dims: the number of image axes, 2 or 3.
        lam: the weight of the denoised image against the data, above 0. It is learned from there.
        blocks: rounds of denoising and solving, 1 or more.
        iterations: CG steps in each, 1 or more.
        channels: the width of the denoiser's first stage, from 1 to 1024. Each further stage doubles it.
        stages: how often the denoiser halves the image, from 1 to 8.
        gradient: ``implicit`` takes CG's result as exact, and needs little memory. ``unrolled`` follows the iterations.

    Examples:
        >>> import bjork, torch
        >>> spiral = bjork.named_trajectory("spiral", matrix=32, shots=2, samples=256)
        >>> maps = torch.ones(1, 1, 32, 32)
        >>> operator = bjork.SenseNufft(torch.tensor(spiral.omega), maps)
        >>> image = torch.ones(1, 32, 32)
        >>> found = bjork.recon.Modl(channels=8)(operator, operator(image))
        >>> print(f"{found.abs().mean():.1f}")
        1.0
    """

    def __init__(
        self,
        dims: Literal[2, 3] = DEFAULTS.dims,
        lam: float = DEFAULTS.lam,
        blocks: int = DEFAULTS.blocks,
        iterations: int = DEFAULTS.iterations,
        channels: int = DEFAULTS.channels,
        stages: int = DEFAULTS.stages,
        gradient: Gradient = DEFAULTS.gradient,
    ) -> None:
        super().__init__(ModlKeys.of(dims, lam, blocks, iterations, channels, stages, gradient))

        deepest_width = self.channels * 2 ** (self.stages - 1)
        weight_bytes = 4 * 4 * 3**self.dims * deepest_width**2  # the other stages add less than that one's two layers
        with_adam_bytes = 4 * weight_bytes
        require_memory(with_adam_bytes, "training this network", "lower recon.channels or recon.stages")
        self.denoiser = DownUp(self.dims, self.channels, self.stages)

    def get_extra_state(self) -> Tensor:
        return torch.tensor(FORM)

    def set_extra_state(self, state: Tensor) -> None:
        if int(state) != FORM:
            raise BjorkError(f"the network's weights have form {int(state)}, and modl takes form {FORM}; try unn")

    @property
    def total_iterations(self) -> int:
        """For the display of progress."""
        return FIRST_ITERATIONS + self.blocks * self.iterations

    def iterates(self, operator: SenseNufft, samples: Tensor) -> Iterator[Tensor]:
        """Give the first image, and the one after each block.

        Args:
            operator: ``E``.
            samples: ``y``, complex ``(batch, coil, M)``.
        """
        return modl_iterates(self, operator, samples)

    def forward(self, operator: SenseNufft, samples: Tensor) -> Tensor:
        """Reconstruct a ``(batch, *shape)`` image.

        Args:
            operator: ``E``.
            samples: ``y``, complex ``(batch, coil, M)``.
        """
        self._require_own_dims(operator)
        *_, last = self.iterates(operator, samples)
        return last
