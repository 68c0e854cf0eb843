"""Trains a network's denoiser on patches, before it is trained through whole reconstructions.

A step on patches needs no solve, and sees many slices. It teaches ``unn`` its last correction, and features that the
factors on the weights are then quickly learned from. ``modl`` learns to denoise the images between its own blocks.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeGuard

import numpy as np
import torch
from torch import Tensor, nn

from bjork.core.kspace.trajectory import Trajectory
from bjork.core.progress import tracked
from bjork.learning.learning_rate import cosine
from bjork.learning.simulation.simulator import Simulator
from bjork.learning.simulation.slices import Slices
from bjork.operators.complex_math import abs_squared, peak_of_each, times
from bjork.operators.sense import SenseNufft
from bjork.recon.adaptive import Adaptive
from bjork.recon.denoiser import NetworkOutput
from bjork.recon.modl import Modl, phase_and_peak
from bjork.recon.network import Network, is_current_network
from bjork.recon.unn import UnrolledNetwork

MOST_VOXELS = 2**24  # of all examples together, which bounds the memory
VOXELS_PER_STEP = 2**16  # or those of two slices, if that is less
BLUR = 3  # every other slice is blurred by up to this, since scans differ much in their sharpness
LEAST_ERROR = 2e-5  # a mean square; the logarithm would otherwise stress empty patches


class _Course(NamedTuple):
    """How a kind of network is warmed up. The patch's size is by the image's axes."""

    steps_per_slice: int
    patch_size: dict[int, int]
    learning_rate: float


UNN = _Course(3, {2: 32, 3: 16}, 5e-3)
MODL = _Course(12, {2: 48, 3: 16}, 2e-3)


@dataclass(frozen=True)
class WarmUpScans:
    """Scans training slices along a run's start."""

    simulator: Simulator
    trajectory: Trajectory
    slices: Slices
    device: torch.device

    def draw(self, rng: np.random.Generator) -> tuple[SenseNufft, Tensor, Tensor]:
        compact = self.slices.varied(int(rng.integers(len(self.slices))), [int(rng.integers(2**62))])
        batch = compact.sent_to(self.device).expanded()
        k = torch.from_numpy(self.trajectory.k).to(self.device)
        return *self.simulator.acquire(k, self.trajectory.dwell_s, batch), batch.image

    def blurred(self) -> Self:
        settings = self.slices.settings
        augment = settings.augment.model_copy(update={"blur": max(settings.augment.blur, BLUR)})
        return replace(self, slices=replace(self.slices, settings=settings.model_copy(update={"augment": augment})))


class _Example(NamedTuple):
    """A slice with a peak of 1, or some patches. All but ``unn``'s input are ``(batch, *shape)``."""

    given: Tensor  # to the denoiser
    image: Tensor
    truth: Tensor
    weight: Tensor  # of each voxel's error, which is 0 outside the support


@torch.no_grad()
def _examples(network: Network, operator: SenseNufft, samples: Tensor, truth: Tensor) -> Iterator[_Example]:
    if isinstance(network, UnrolledNetwork):
        image, solver, _ = Adaptive().converged(operator, samples)
        scale = 1 / peak_of_each(image)
        true_magnitude = scale * truth.abs()
        mean_error = (scale * image.abs() - true_magnitude).square().mean().clamp_min(1e-12)
        weight = solver.support / mean_error
        yield _Example(network.features(solver, image), times(scale, image), true_magnitude, weight)
    elif isinstance(network, Modl):
        *before_blocks, _ = network.iterates(operator, samples)
        for image in before_blocks:
            phase, peak = phase_and_peak(image)
            given, in_its_frame = (times(1 / peak, values * phase.conj()) for values in (image, truth))
            yield _Example(given, given, in_its_frame, operator.support)


def _loss(network: Network, patches: _Example) -> Tensor:
    if isinstance(network, Modl):
        denoised = patches.image + network.denoiser.correction(patches.given)
        errors = (patches.weight * abs_squared(denoised - patches.truth)).flatten(1).mean(1)
        return (errors + LEAST_ERROR).log().mean()
    peak = patches.weight.new_ones([1] * patches.image.ndim)
    image = NetworkOutput(network.denoiser(patches.given)).corrected(patches.image, patches.image, peak)
    return (patches.weight * (image.abs() - patches.truth).square()).mean()


def _patch(example: _Example, size: int, rng: np.random.Generator) -> _Example:
    """About a voxel inside the support, if a few tries find one."""
    for _ in range(8):
        corner = [int(rng.integers(length - size + 1)) for length in example.image.shape[1:]]
        if example.weight[0, *(first + size // 2 for first in corner)]:
            break
    window = [slice(first, first + size) for first in corner]
    return _Example(*(values[:, *window] for values in example))


def is_new_network(recon: nn.Module) -> TypeGuard[Network]:
    """Tell whether a reconstruction has a denoiser to warm up: one that is untrained, and not frozen."""
    if not is_current_network(recon):
        return False
    return recon.denoiser.is_untrained and all(weight.requires_grad for weight in recon.denoiser.parameters())


def warm_up(network: Network, scans: WarmUpScans, steps: int, seed: int) -> None:
    course = MODL if isinstance(network, Modl) else UNN
    rng = np.random.default_rng([seed, 2])
    adam = torch.optim.Adam(network.denoiser.parameters(), betas=(0.9, 0.99))
    shape = scans.trajectory.geometry.matrix
    voxels = math.prod(shape)
    size = min(course.patch_size[len(shape)], *shape)
    patch_count = math.ceil(min(VOXELS_PER_STEP, 2 * voxels) / size ** len(shape))
    examples: list[_Example] = []
    for step in tracked(range(steps), "Warming the denoiser up on patches", steps):
        slice_number, steps_since = divmod(step, course.steps_per_slice)
        if not steps_since and len(examples) * voxels < MOST_VOXELS:
            source = scans.blurred() if slice_number % 2 else scans
            examples += _examples(network, *source.draw(rng))
        chosen = [_patch(examples[index], size, rng) for index in rng.integers(len(examples), size=patch_count)]
        _loss(network, _Example(*map(torch.cat, zip(*chosen)))).backward()
        torch.nn.utils.clip_grad_norm_(network.denoiser.parameters(), 1)
        adam.param_groups[0]["lr"] = course.learning_rate * cosine(step, steps)
        adam.step()
        adam.zero_grad()
