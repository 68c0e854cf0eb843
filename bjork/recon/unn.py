"""A network that is built on the whole of ``adaptive``, so that it starts level with it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from bjork.core.errors import BjorkError
from bjork.core.memory import require_memory
from bjork.operators.cg import Linear, dividing_by
from bjork.operators.sense import Gradient, SenseNufft
from bjork.recon.adaptive import (
    DENSITY_FLOOR,
    GRADIENT_ITERATIONS,
    Adaptive,
    WeightedSolver,
    Weights,
    readout_oversampling,
)
from bjork.recon.apply import call_with_recompute
from bjork.recon.denoiser import Denoiser, NetworkOutput, features_of
from bjork.recon.earlier_networks import FirstForm, SecondForm, mark_weights_of_first_form
from bjork.recon.network import Network
from bjork.recon.settings import UnrolledNetworkKeys
from bjork.recon.weighted_system import System, weighted_penalty, with_implicit_gradient

FORM = 3  # of the denoiser and of the computation around it. Weights fit only the form that they were trained in.
DEFAULTS = UnrolledNetworkKeys()
VOXELS_OF_A_SLICE = 256**2  # for a first estimate of the memory that training needs


@dataclass(frozen=True)
class _DataSystem:
    """The ``System`` ``E'E + lam I``."""

    operator: SenseNufft
    lam: Tensor
    preconditioner: Linear

    def penalty(self, x: Tensor) -> Tensor:
        return self.lam * x

    def solve(self, b: Tensor, iterations: int) -> Tensor:
        return self.operator.solve(b, self.lam, iterations, gradient="unrolled", preconditioner=self.preconditioner)


@dataclass(frozen=True)
class _ThirdForm:
    """What an ``UnrolledNetwork`` computes, unless its weights are from an earlier release."""

    network: "UnrolledNetwork"
    denoiser_class = Denoiser

    @property
    def iterations_before_blocks(self) -> int:
        return Adaptive().total_iterations + self.network.iterations

    def _start(self, operator: SenseNufft, samples: Tensor) -> tuple[WeightedSolver, Tensor, NetworkOutput]:
        """The scan's solver, the image of ``adaptive``, and what the denoiser makes of that."""
        if self.network.gradient == "unrolled":
            first = Adaptive()(operator, samples)
            solver = WeightedSolver(operator, samples, readout_oversampling(operator))
        else:
            first, solver, _ = Adaptive().converged(operator, samples)
        outputs = call_with_recompute(self.network.denoiser, self.network.features(solver, first), voxels=first.numel())
        return solver, first, NetworkOutput(outputs)

    def _further_rounds(self, solver: WeightedSolver, first: Tensor, output: NetworkOutput) -> list[Tensor]:
        """Each round's image. What ``adaptive`` has left unsolved stays so: an output of zeros changes nothing."""
        adaptive = Adaptive()
        noise_std = adaptive.usual_noise_std(solver)

        def residual(x: Tensor, system: System) -> Tensor:
            return solver.misfit(x) - system.penalty(x)

        def next_round(x: Tensor, unsolved: Tensor) -> tuple[Tensor, Weights, System]:
            weights = adaptive.weights(x, noise_std)
            system = solver.system(output.weighted(weights))
            return x + system.solve(residual(x, system) - unsolved, self.network.iterations), weights, system

        images = []
        is_unrolled = self.network.gradient == "unrolled"
        with torch.set_grad_enabled(torch.is_grad_enabled() and is_unrolled):
            x, unsolved = first, residual(first, solver.system(adaptive.weights(first, noise_std)))
            for _ in range(self.network.blocks):
                x, weights, system = call_with_recompute(next_round, x, unsolved, voxels=x.numel())
                images.append(x)
        if is_unrolled or not torch.is_grad_enabled():
            return images
        penalty = solver.oversampling.detach() * weighted_penalty(output.weighted(weights))(x)
        return [*images[:-1], with_implicit_gradient(x, solver.misfit(x) - penalty, system, GRADIENT_ITERATIONS)]

    def denoised(self, x: Tensor) -> Tensor:
        output = NetworkOutput(self.network.denoiser(features_of(x, torch.zeros_like(x))))
        return output.corrected(x, x)

    def iterates(self, operator: SenseNufft, samples: Tensor) -> Iterator[Tensor]:
        solver, first, output = self._start(operator, samples)
        yield first
        for x in self._further_rounds(solver, first, output):
            yield output.corrected(x, first) * solver.support

    def image(self, operator: SenseNufft, samples: Tensor) -> Tensor:
        solver, first, output = self._start(operator, samples)
        *_, last = self._further_rounds(solver, first, output)
        return output.corrected(last, first) * solver.support


FORMS: dict[int, type[SecondForm | _ThirdForm]] = {1: FirstForm, 2: SecondForm, FORM: _ThirdForm}


class UnrolledNetwork(Network):
    """Improves on the image of ``adaptive``. Until it is trained, it gives that very image.

    A denoiser sees that image, and the change that the data would make to it. It gives a factor on each of the
    penalty's weights, under which further rounds are solved, and a last correction. Weights from releases 0.1.0 and
    0.2.0 bring their own denoiser and computation with them.

    Args:
        dims: the number of image axes, 2 or 3.
        lam: how firmly the image resists that change, above 0. It is learned from there.
        blocks: the further rounds, 1 or more.
        iterations: CG steps in each, 1 or more.
        channels: the width of the denoiser, from 1 to 1024.
        stages: its residual blocks, from 1 to 8.
        gradient: with ``implicit``, the trajectory's is that of the last solve, as for ``adaptive``. ``unrolled``
            follows all iterations.

    Examples:
        >>> import bjork, torch
        >>> spiral = bjork.named_trajectory("spiral", matrix=32, shots=2, samples=256)
        >>> maps = torch.ones(1, 1, 32, 32)
        >>> operator = bjork.SenseNufft(torch.tensor(spiral.omega), maps)
        >>> image = torch.ones(1, 32, 32)
        >>> found = bjork.recon.UnrolledNetwork(channels=8)(operator, operator(image))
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
        super().__init__(UnrolledNetworkKeys.of(dims, lam, blocks, iterations, channels, stages, gradient))

        weight_bytes = 4 * 2 * self.stages * 3**self.dims * self.channels**2
        with_adam_bytes = 4 * weight_bytes
        hidden_bytes = 4 * (3 * self.stages + 1) * self.channels * VOXELS_OF_A_SLICE
        with_gradient_bytes = 3 * hidden_bytes  # the convolutions also copy what they read
        advice = "lower recon.channels or recon.stages"
        require_memory(with_adam_bytes + with_gradient_bytes, "training this network", advice)
        self.form = FORM
        self.denoiser = self._new_denoiser()
        self.register_load_state_dict_pre_hook(mark_weights_of_first_form)
        self.register_load_state_dict_pre_hook(UnrolledNetwork._take_form)

    @property
    def _is_legacy(self) -> bool:
        return self.form != FORM

    @property
    def _computation(self) -> SecondForm | _ThirdForm:
        return FORMS[self.form](self)

    def _new_denoiser(self) -> Any:
        return self._computation.denoiser_class(self.dims, self.channels, self.stages)

    def _take_form(self, state: dict[str, Any], prefix: str, *_: Any) -> None:
        """Torch calls this before it loads weights."""
        form = int(state.get(f"{prefix}_extra_state", self.form))
        if form not in FORMS:
            raise BjorkError(f"the network's weights have form {form}, and this release reads up to {FORM}")
        if form != self.form:
            self.form = form
            is_learned = any(weight.requires_grad for weight in self.denoiser.parameters())
            self.denoiser = self._new_denoiser().to(self.log_lam).requires_grad_(is_learned).train(self.training)

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.form)

    def set_extra_state(self, state: Tensor) -> None:
        """``_take_form`` has read it."""

    @property
    def total_iterations(self) -> int:
        """For the display of progress."""
        return self._computation.iterations_before_blocks + self.blocks * self.iterations

    def features(self, solver: WeightedSolver, x: Tensor) -> Tensor:
        """Give what the denoiser sees, as ``(batch, *shape, feature)``.

        Args:
            solver: has the scan.
            x: the image of ``adaptive``.
        """
        lam = solver.oversampling * self.log_lam.exp()
        spectrum = solver.density + solver.oversampling * DENSITY_FLOOR + lam
        system = _DataSystem(solver.operator, lam, dividing_by(spectrum, solver.support, outside=0))
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.gradient == "unrolled"):
            change = system.solve(solver.misfit(x), self.iterations)
        if torch.is_grad_enabled() and self.gradient == "implicit":  # only lam learns from it
            by_lam = -solver.oversampling.detach() * self.log_lam.exp() * change
            change = with_implicit_gradient(change, by_lam, system, self.iterations)
        return features_of(x, change)

    def denoised(self, x: Tensor) -> Tensor:
        """Apply the denoiser's correction alone, as if the data had nothing to add.

        Args:
            x: complex ``(batch, *shape)``.
        """
        return self._computation.denoised(x)

    def iterates(self, operator: SenseNufft, samples: Tensor) -> Iterator[Tensor]:
        """Give the first image, and the one after each block.

        Args:
            operator: ``E``.
            samples: ``y``, complex ``(batch, coil, M)``.
        """
        return self._computation.iterates(operator, samples)

    def forward(self, operator: SenseNufft, samples: Tensor) -> Tensor:
        """Reconstruct a ``(batch, *shape)`` image.

        Args:
            operator: ``E``.
            samples: ``y``, complex ``(batch, coil, M)``.
        """
        self._require_own_dims(operator)
        return self._computation.image(operator, samples)
