"""An unrolled network in the manner of MoDL (Aggarwal et al., 2019)."""

import math
from collections.abc import Iterator
from typing import Literal

import torch
from torch import Tensor, nn

from bjork.errors import BjorkError
from bjork.memory import require_memory
from bjork.operators.complex_math import times
from bjork.operators.precondition import dividing_by
from bjork.operators.sense import Gradient, SenseNufft
from bjork.recon.adaptive import DENSITY_FLOOR, WeightedSolver
from bjork.recon.dcf import compensated_adjoint
from bjork.recon.denoiser import DownUp, phase_and_peak
from bjork.recon.recompute import call_with_recompute
from bjork.recon.settings import UnrolledNetworkKeys
from bjork.releases import mark_weights_of_first_form

FORM = 2  # of the computation around the denoiser. Weights fit only the form that they were trained in.
FIRST_ITERATIONS = 10  # for the image that the first block starts from
DEFAULTS = UnrolledNetworkKeys()


class UnrolledNetwork(nn.Module):
    """Alternates ``z = D(x)`` and ``x = (E'E + lam I)⁻¹ (E'y + lam z)``, with one ``D`` and a learned ``lam``.

    It starts from a weakly regularised image, and every solve is preconditioned. Weights from release 0.1.0 bring that
    release's computation with them, which has neither.

    Args:
        dims: the number of image axes, 2 or 3.
        lam: the first weight of the denoised image, above 0. It is learned.
        blocks: rounds of denoising and solving, 1 or more.
        iterations: CG steps in each round, 1 or more.
        channels: the width of the denoiser's first stage, from 1 to 1024.
        stages: how often the denoiser halves the image, from 1 to 8.
        gradient: ``implicit`` takes CG's result as exact, and needs little memory. ``unrolled`` follows the iterations.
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
        super().__init__()
        keys = UnrolledNetworkKeys(
            dims=dims,
            lam=lam,
            blocks=blocks,
            iterations=iterations,
            channels=channels,
            stages=stages,
            gradient=gradient,
        )
        self.dims = keys.dims
        self.lam = keys.lam  # as given, for a run's record; log_lam is what is learned
        self.blocks = keys.blocks
        self.iterations = keys.iterations
        self.channels = keys.channels
        self.stages = keys.stages
        self.gradient = keys.gradient

        widest = self.channels * 2 ** (self.stages - 1)
        weight_bytes = 4 * 2 * 3**self.dims * widest**2  # of the last stage's two convolutions
        require_memory(4 * weight_bytes, "training this network", "lower recon.channels or recon.stages")
        self.denoiser = DownUp(self.dims, self.channels, self.stages)
        self.log_lam = nn.Parameter(torch.tensor(math.log(self.lam)))
        self.form = FORM
        self.register_load_state_dict_pre_hook(mark_weights_of_first_form)

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.form)

    def set_extra_state(self, state: Tensor) -> None:
        if not 1 <= int(state) <= FORM:
            raise BjorkError(f"the network's weights have form {int(state)}, and this release reads up to {FORM}")
        self.form = int(state)

    @property
    def total_iterations(self) -> int:
        """For the display of progress."""
        return FIRST_ITERATIONS * (self.form > 1) + self.blocks * self.iterations

    def denoised(self, x: Tensor) -> Tensor:
        """Apply ``D``.

        Args:
            x: complex ``(batch, *shape)``, of any scale.
        """
        phase, peak = phase_and_peak(x)
        correction = self.denoiser.correction(times(1 / peak, x * phase.conj()))
        return x + times(peak, correction * phase)

    def iterates(self, operator: SenseNufft, samples: Tensor) -> Iterator[Tensor]:
        """Give the first ``(batch, *shape)`` image, and then the one after each block.

        Args:
            operator: ``E``.
            samples: ``y``, complex ``(batch, coil, M)``.
        """
        solver = WeightedSolver(operator, samples)
        lam = self.log_lam.exp()
        preconditioner = dividing_by(solver.density + DENSITY_FLOOR + lam, solver.support, outside=0)

        def block(x: Tensor) -> Tensor:
            z = self.denoised(x) * solver.support
            misfit = operator.adjoint(samples - operator(z))
            change = operator.solve(misfit, lam, self.iterations, gradient=self.gradient, preconditioner=preconditioner)
            return z + change

        x = solver.evenly(1, FIRST_ITERATIONS)
        yield x
        for _ in range(self.blocks):
            x = call_with_recompute(block, x, voxels=x.numel())
            yield x

    def _in_first_form(self, operator: SenseNufft, samples: Tensor) -> Tensor:
        """As release 0.1.0 computed it."""
        b = operator.adjoint(samples)
        lam = self.log_lam.exp()
        support = operator.support

        def block(x: Tensor) -> Tensor:
            z = self.denoiser(x) * support
            return operator.solve(b + lam * z, lam, self.iterations, start=z, gradient=self.gradient)

        x = compensated_adjoint(operator, samples)
        for _ in range(self.blocks):
            x = call_with_recompute(block, x, voxels=x.numel())
        return x

    def forward(self, operator: SenseNufft, samples: Tensor) -> Tensor:
        """Reconstruct a ``(batch, *shape)`` image.

        Args:
            operator: ``E``.
            samples: ``y``, complex ``(batch, coil, M)``.
        """
        if len(operator.shape) != self.dims:
            raise BjorkError(f"the network has dims={self.dims}, but the images are {len(operator.shape)}D")
        if self.form == 1:
            return self._in_first_form(operator, samples)
        *_, image = self.iterates(operator, samples)
        return image
