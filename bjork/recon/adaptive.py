"""An edge-preserving reconstruction by reweighted least squares.

Each difference ``d = D x`` of the image is taken as Gaussian, with a variance that follows its neighbourhood's energy
in the previous image. So the penalty smooths flat regions, and leaves edges and texture alone.
"""

import copy
import importlib
import math
from types import ModuleType
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from bjork.core.transfer import to_device
from bjork.operators.basis import require_no_basis
from bjork.operators.cg import Linear, difference_spectrum
from bjork.operators.complex_math import peak_of_each, per_item, times
from bjork.operators.replay import gains_from_replay
from bjork.operators.sense import Gradient, SenseNufft
from bjork.recon import weighted_system
from bjork.recon.apply import call_with_recompute
from bjork.recon.settings import AdaptiveKeys
from bjork.recon.weighted_system import Axes, System, WeightedSystem

Weights = dict[Axes, Tensor]


class Rule(NamedTuple):
    """``weight = scale · (energy / σ² + offset)^-power``, and ``first`` where there is no image yet."""

    first: float
    scale: float
    offset: float
    power: float
    wider: float  # how much of a wider neighbourhood counts in the energy


# By the order of the difference. These were fitted by gradient descent to spiral scans of real and simulated brains.
RULES = {1: Rule(1e-3, 0.12, 0.8, 1.1, 0.25), 2: Rule(2e-3, 0.085, 3.7, 0.83, 0.45)}
MIXED_SHARE = 0.55  # of that weight, for a second difference along two different axes
USUAL_NOISE = 0.005  # of the peak, which the rules were fitted for
NOISE_POWER = 0.3  # the weights grow with this power of the noise, too
LEAST_NOISE = 0.002  # of the peak: aliasing needs the penalty even where there is no noise
DENSITY_FLOOR = 0.15  # of the preconditioner; the penalty fills in where there are no samples
USUAL_STEP = 1  # in 1/FOV: the mean step between two samples that the rules hold for
LONGEST_STEP = 8  # a longer one leads from one readout to the next
MOST_OVERSAMPLING = 256
SPARSE = 0.7  # of Nyquist's density
MANY_SAMPLES_PER_VOXEL = 2  # over all coils; such a volume is slow to interpolate, and forgives a narrow kernel
GRADIENT_ITERATIONS = 12  # of the implicit gradient's solve
QUICK_GRADIENT_ITERATIONS = 8  # for a densely sampled volume, where the cosine with the true gradient is 0.995
DEFAULTS = AdaptiveKeys()


def _fused() -> ModuleType:
    """The compiled loops, which bring numba with them."""
    return importlib.import_module("bjork.recon.fused.system")


def readout_oversampling(operator: SenseNufft) -> Tensor:
    """Count the samples that stand in the place of one usual sample, along the readouts.

    A readout that is sampled ``n`` times as finely has ``n`` times the samples, each with ``n`` times the variance. It
    holds the same information, so the penalty must weigh ``n`` times as much, and follow ``σ² / n``.
    """
    cycles_per_radian = to_device(np.array(operator.shape) / (2 * math.pi), operator.omega)
    steps = torch.linalg.vector_norm(operator.omega.diff(dim=0) * cycles_per_radian, dim=1)
    is_in_readout = steps < LONGEST_STEP
    # One usual step is counted in, for positions that follow no path at all.
    mean_step = ((steps * is_in_readout).sum() + USUAL_STEP) / (is_in_readout.sum() + 1)
    oversampling = (USUAL_STEP / mean_step).clamp_max(MOST_OVERSAMPLING)
    return (operator.sample_weight * oversampling).to(operator.maps.real.dtype)


def has_gaps(operator: SenseNufft) -> bool:
    """Tell whether a scan is undersampled around most of its samples, however finely each readout is sampled."""
    sizes = torch.tensor(operator.shape, device=operator.omega.device)
    cells = (operator.omega * sizes / (2 * math.pi)).round().long() % sizes
    density = operator.density()[tuple(cells.T)].median() / readout_oversampling(operator)
    return bool(density < SPARSE)


def _is_densely_sampled_volume(operator: SenseNufft) -> bool:
    samples = operator.maps.shape[1] * len(operator.omega)
    return len(operator.shape) == 3 and samples >= MANY_SAMPLES_PER_VOXEL * math.prod(operator.shape)


class WeightedSolver:
    """Solves ``argmin ½‖E x − y‖² + ½ Σ w |D x|²`` for one scan, and for any weights ``w``.

    Each difference's ``w`` is one number or ``(batch, *shape)``, and ``oversampling`` multiplies them all. ``gram`` is
    the ``E'E`` of the systems that it makes. The misfit never takes it, so it may be a rough one.
    """

    def __init__(self, operator: SenseNufft, samples: Tensor, oversampling: Tensor | float = 1) -> None:
        require_no_basis(operator.basis)
        self.oversampling = torch.as_tensor(oversampling)
        self.operator = operator
        self.samples = samples
        self.support = operator.support
        self.density = operator.density()
        self.roughness = difference_spectrum(operator.shape, operator.maps)
        self.gram: Linear = operator.gram

    def with_samples(self, samples: Tensor) -> Self:
        """Make a solver for other samples at the same positions. ``samples`` are complex ``(batch, coil, M)``."""
        twin = copy.copy(self)
        twin.samples = samples
        return twin

    def _mean(self, weight: Tensor) -> Tensor:
        """Over the support."""
        voxels = self.support.flatten(1).sum(1).clamp_min(1)
        total = (weight * self.support).flatten(1).sum(1)
        return per_item(total / voxels, self.support)

    def system(self, weights: Weights) -> System:
        """Make the normal equations. Their preconditioner takes each weight as its mean, and so is a convolution."""
        weights = {axes: self.oversampling * weight for axes, weight in weights.items()}
        of_first = self._mean(weights[(1,)]) * self.roughness
        of_second = self._mean(weights[1, 1]) * self.roughness**2
        spectrum = self.density + self.oversampling * DENSITY_FLOOR + (of_first + of_second)
        if weighted_system.can_fuse(self.operator.maps):
            return _fused().FusedSystem(self.gram, weights, spectrum, self.support)
        replay = gains_from_replay(self.operator.engine, self.operator.maps, len(self.samples))
        return WeightedSystem(self.gram, weights, spectrum, self.support, replay)

    def misfit(self, x: Tensor | None) -> Tensor:
        """Give ``E'(y − E x)``. As ``E'y − E'E x`` it would be a small difference of large terms, like its gradient."""
        return self.operator.adjoint(self.samples if x is None else self.operator.residual(x, self.samples))

    def improved(self, x: Tensor | None, weights: Weights, iterations: int) -> Tensor:
        """Solve for the change to an image, or from zero for None, and give the new one."""
        system = self.system(weights)
        if x is None:
            return system.solve(self.misfit(None), iterations)
        return x + system.solve(self.misfit(x) - system.penalty(x), iterations)

    def even_weights(self, strength: float) -> Weights:
        real = self.operator.maps.real
        differences = weighted_system.all_differences(len(self.operator.shape))
        return {axes: real.new_full((), strength * RULES[len(axes)].first) for axes in differences}

    def evenly(self, strength: float, iterations: int) -> Tensor:
        """Make a first ``(batch, *shape)`` image, under weak and even weights."""
        voxels = len(self.samples) * math.prod(self.operator.shape)
        return call_with_recompute(self.improved, None, self.even_weights(strength), iterations, voxels=voxels)


class Adaptive(nn.Module):
    """``argmin ½‖E x − y‖² + ½ Σ w |D x|²`` over first and second differences ``D``, inside the maps' support.

    The weights ``w`` start out even, and then follow the previous image and the noise. Neither the scale of the
    samples matters, nor how finely a readout is sampled.

    Args:
        strength: multiplies the penalty; above 0. It needs no tuning.
        noise_std: σ of a sample, 0 or more. None takes the simulation's, or else 0.005 of the image's peak.
        first_iterations: preconditioned CG steps with even weights, 1 or more.
        rounds: how often the weights are renewed, 0 or more.
        iterations: CG steps in each of those rounds, 1 or more.
        gradient: ``implicit`` holds the last weights fixed and takes the last solve as exact, which is three times as
            fast and needs little memory. ``unrolled`` follows all iterations. So does None, until training makes it
            ``implicit``.

    Examples:
        >>> import bjork, torch
        >>> spiral = bjork.named_trajectory("spiral", matrix=32, shots=2, samples=256)
        >>> maps = torch.ones(1, 1, 32, 32)
        >>> operator = bjork.SenseNufft(torch.tensor(spiral.omega), maps)
        >>> image = torch.ones(1, 32, 32)
        >>> found = bjork.recon.Adaptive(noise_std=0.01)(operator, operator(image))
        >>> print(f"{found.abs().mean():.1f}")
        1.0
    """

    def __init__(
        self,
        strength: float = DEFAULTS.strength,
        noise_std: float | None = DEFAULTS.noise_std,
        first_iterations: int = DEFAULTS.first_iterations,
        rounds: int = DEFAULTS.rounds,
        iterations: int = DEFAULTS.iterations,
        gradient: Gradient | None = None,
    ) -> None:
        super().__init__()
        keys = AdaptiveKeys.of(strength, noise_std, first_iterations, rounds, iterations, gradient or DEFAULTS.gradient)
        self.strength = keys.strength
        self.noise_std = keys.noise_std
        self.first_iterations = keys.first_iterations
        self.rounds = keys.rounds
        self.iterations = keys.iterations
        self.gradient = gradient

    @property
    def total_iterations(self) -> int:
        """For the display of progress."""
        return self.first_iterations + self.rounds * self.iterations

    def weights(self, x: Tensor, noise_std: Tensor | None) -> Weights:
        """Give the next round's ``(batch, *shape)`` weights, for each difference by its axes.

        Args:
            x: the image so far, ``(batch, *shape)``.
            noise_std: σ of a usual sample, in the image's scale. With None it is 0.005 of the image's peak.
        """
        peak = peak_of_each(x)
        noise = USUAL_NOISE if noise_std is None else (noise_std / peak).clamp_max(1)
        variance = noise**2 + LEAST_NOISE**2  # of an image with a peak of 1
        factor = self.strength * (variance / USUAL_NOISE**2) ** (NOISE_POWER / 2)
        x = times(1 / peak, x)
        weights = {}
        energies = _fused().local_energies(x) if weighted_system.can_fuse(x) else weighted_system.local_energies(x)
        for axes, (near, wide) in zip(weighted_system.all_differences(x.ndim - 1), energies):
            rule = RULES[len(axes)]
            energy = torch.add(near, wide, alpha=rule.wider)
            is_mixed = len(set(axes)) > 1
            scale = factor * (MIXED_SHARE if is_mixed else 1) * rule.scale
            power = (energy / variance).add_(rule.offset).log().mul_(-rule.power).exp_()  # far quicker than pow
            weights[axes] = scale * power
        return weights

    def usual_noise_std(self, solver: WeightedSolver) -> Tensor | None:
        """Give σ of a sample without readout oversampling, if it is known.

        Args:
            solver: has the scan.
        """
        noise_std = solver.operator.noise_std if self.noise_std is None else self.noise_std
        return None if noise_std is None else noise_std / solver.oversampling.sqrt()

    @torch.no_grad()
    def converged(self, operator: SenseNufft, samples: Tensor) -> tuple[Tensor, WeightedSolver, System]:
        """Reconstruct with no gradient, and give the image together with its solver and its last system.

        Args:
            operator: ``E``.
            samples: ``y``, complex ``(batch, coil, M)``.
        """
        solver = WeightedSolver(operator, samples, readout_oversampling(operator))
        noise_std = self.usual_noise_std(solver)
        is_dense = _is_densely_sampled_volume(operator)
        rough = operator.roughened(narrow_kernel=is_dense) if self.rounds else operator
        # Elsewhere a rough first image would save little, and cost spokes 0.05 dB.
        first = rough if is_dense else operator
        solver.gram = first.gram
        system = solver.system(solver.even_weights(self.strength))
        x = system.solve(first.adjoint(samples), self.first_iterations)  # an exact E'y would not suit a rough E'E
        solver.gram = rough.gram
        for _ in range(self.rounds):
            del system  # its weights are as large as nine images
            system = solver.system(self.weights(x, noise_std))
            x = x + system.solve(solver.misfit(x) - system.penalty(x), self.iterations)
        return x, solver, system

    def _unrolled(self, operator: SenseNufft, samples: Tensor) -> Tensor:
        solver = WeightedSolver(operator, samples, readout_oversampling(operator))
        noise_std = self.usual_noise_std(solver)

        def renewed(x: Tensor) -> Tensor:
            return solver.improved(x, self.weights(x, noise_std), self.iterations)

        x = solver.evenly(self.strength, self.first_iterations)
        for _ in range(self.rounds):
            x = call_with_recompute(renewed, x, voxels=x.numel())
        return x

    def forward(self, operator: SenseNufft, samples: Tensor) -> Tensor:
        """Reconstruct a ``(batch, *shape)`` image.

        Args:
            operator: ``E``.
            samples: ``y``, complex ``(batch, coil, M)``.
        """
        needs_gradient = torch.is_grad_enabled() and (samples.requires_grad or operator.requires_grad)
        if needs_gradient and self.gradient != "implicit":
            return self._unrolled(operator, samples)
        x, solver, system = self.converged(operator, samples)
        if not needs_gradient:
            return x
        is_rough = solver.gram != operator.gram
        is_quick = is_rough and _is_densely_sampled_volume(operator)
        iterations = QUICK_GRADIENT_ITERATIONS if is_quick else GRADIENT_ITERATIONS
        return weighted_system.with_implicit_gradient(x, solver.misfit(x), system, iterations)
