"""Reconstructs one image from its samples and its slice's maps."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from bjork.core.errors import BjorkError
from bjork.data.formats.checkpoint import read_checkpoint
from bjork.measured.samples import ImageSamples
from bjork.measured.settings import MEASURED_RECON
from bjork.operators.complex_math import abs_squared
from bjork.operators.dcf import compensated_adjoint
from bjork.operators.grids import crop_or_pad
from bjork.operators.sense import SenseNufft
from bjork.operators.settings import NufftSettings
from bjork.recon.adaptive import LEAST_NOISE, USUAL_NOISE, WeightedSolver, has_gaps
from bjork.recon.apply import image_of
from bjork.recon.recipe import Recipe, has_weights, recipe_for, restore_network
from bjork.recon.settings import built_in_name, default_config, short_name
from bjork.recon.weighted_system import difference

MOST_NOISE = 0.1  # of the peak: the penalty grows no further
FAR_OUT = 4  # in σ: noise never reaches this
NOISE_ITERATIONS = 15
OUTER_SHARE = 0.3  # of the samples: those furthest from k = 0, which hold the least signal
FLAT_PARTS_MARGIN = 1.5  # the image is the least exact witness of the noise, and counts only if it is clearly lowest
RINGS = 32


class ReconForNoise(NamedTuple):
    """A reconstruction's name, and the function that gives its module for a σ, as a share of the image's peak."""

    name: str
    for_noise: Callable[[float], nn.Module]


def _trained(recon: str | nn.Module | Recipe | None, weights: Path, dims: int) -> ReconForNoise:
    checkpoint = read_checkpoint(weights)
    target = checkpoint.settings["recon"]["_target_"]
    if recon is None:
        recon = built_in_name(target)
    if recon is None:
        raise BjorkError(f"{weights} has a reconstruction of your own; repeat its recon=… overrides")
    recipe = recipe_for(recon, dims=dims)
    if recipe.target != target:
        raise BjorkError(f"{weights} was trained with {short_name(target)}, not {short_name(recipe.target)}")
    if not checkpoint.best.get("recon"):
        raise BjorkError(f"{weights} holds no trained network; leave weights out")
    module = restore_network(recipe, weights, checkpoint)
    return ReconForNoise(f"{short_name(target)}, with a run's weights", lambda _: module)


def _has_default_lam(recipe: Recipe) -> bool:
    name = built_in_name(recipe.target)
    if recipe.given is not None or name is None or "lam" not in recipe.config:
        return False
    return recipe.config["lam"] == default_config(name).get("lam")


def chosen_recon(recon: str | nn.Module | Recipe | None, weights: Path | None, dims: int) -> ReconForNoise:
    """The default is that of ``weights``, or else ``adaptive``. A ``lam`` at its default is scaled with the noise."""
    if weights is not None:
        return _trained(recon, weights, dims)
    recipe = recipe_for(MEASURED_RECON if recon is None else recon, dims=dims)
    module = recipe.build()
    name = short_name(recipe.target)
    if recipe.given is None and has_weights(module):
        raise BjorkError(f"{name} will not run untrained; set weights=RUN to a run that was trained with it")
    if not _has_default_lam(recipe):
        return ReconForNoise(name, lambda _: module)

    def with_scaled_lam(noise: float) -> nn.Module:
        bounded = min(max(noise, LEAST_NOISE), MOST_NOISE)
        return recipe.build(lam=recipe.config["lam"] * bounded / USUAL_NOISE)

    return ReconForNoise(name, with_scaled_lam)


class SliceMaps(NamedTuple):
    """What the images of one slice share."""

    maps: Tensor  # (coil, *matrix), of unit norm for the whitened coils
    gain: Tensor  # (*matrix): takes an image under those maps to one under the scanner's own coils
    fieldmap_hz: Tensor | None


class SolvedImage(NamedTuple):
    """An image in the input's scale, and what it leaves unexplained."""

    image: np.ndarray
    residual: float  # ‖y − E x‖ / ‖y‖
    misfit: float  # the same, without what the noise accounts for
    excess: float  # only what stands far out of the noise. It shows a small misfit near k = 0 even in a noisy scan.
    likeness: float  # the correlation of its magnitudes with those of the gridded image
    has_gaps: bool  # whether k-space is undersampled, so that the gridded image has aliasing
    residual_image: np.ndarray  # the residual, gridded
    rings: np.ndarray  # (3, ring): the distance from k = 0 in 1/FOV, and the RMS of the samples and of the misfit there


def _rings(radius: Tensor, *values: Tensor) -> np.ndarray:
    """The RMS of the radius, and of each ``(coil, M)`` value, in each ring of k-space that has samples."""
    share = radius / radius.max().clamp_min(1e-9)
    ring = (share * RINGS).long().clamp_max(RINGS - 1).cpu().numpy()
    counts = np.bincount(ring)
    powers = [radius.square(), *(abs_squared(samples).mean(0) for samples in values)]
    sums = np.stack([np.bincount(ring, power.cpu().numpy()) for power in powers])
    return np.sqrt(sums[:, counts > 0] / counts[counts > 0])


def _grain(images: Tensor, support: Tensor) -> Tensor:
    """``(batch,)``: the median power of the finest detail, which is a difference along every axis in turn."""
    finest = functools.reduce(difference, range(1, images.ndim), images)
    return abs_squared(finest)[:, support].median(1).values


def _correlation(first: Tensor, second: Tensor) -> float:
    """It is 1 for an image that is the same everywhere."""
    first, second = first - first.mean(), second - second.mean()
    norms = float(first.norm() * second.norm())
    return float((first * second).sum()) / norms if norms > 0 else 1


@dataclass(frozen=True)
class ImageSolver:
    recon_for: Callable[[float], nn.Module]  # gives the reconstruction for a noise's σ, as a share of the image's peak
    matrix: tuple[int, ...]  # the size of the images. Those on a larger grid are cropped to it.
    nufft: NufftSettings
    t2star_s: float | None  # the decay to make up for, if any
    # The ADC's samples for each of the design's. They share its weight, so that E'E is as large as in the simulation
    # that a lam or a network was made with.
    oversampling: int = 1

    @property
    def _gain(self) -> float:
        """Multiplies both ``E`` and the samples."""
        return 1 / math.sqrt(self.oversampling)

    def operator(self, measured: ImageSamples, maps: SliceMaps) -> SenseNufft:
        field_hz = None if maps.fieldmap_hz is None else maps.fieldmap_hz[None]
        needs_times = field_hz is not None or self.t2star_s is not None
        try:
            return SenseNufft(
                measured.omega(tuple(maps.gain.shape)),
                maps.maps[None] * self._gain,
                fieldmap_hz=field_hz,
                times_s=measured.times_s if needs_times else None,
                t2star_s=self.t2star_s,
                sample_weight=self._gain**2,
                **self.nufft.model_dump(),
            )
        except ValueError as error:
            raise BjorkError(str(error)) from error

    def estimated_noise(self, measured: ImageSamples, operator: SenseNufft) -> float:
        """Estimate σ of a sample, in the input's scale, from the outer samples and from the image's flat parts."""
        if not operator.support.any():
            return 0
        radius = measured.cycles.norm(dim=1)
        outer = radius.topk(math.ceil(OUTER_SHARE * len(radius))).indices

        def outer_power(values: Tensor) -> Tensor:
            return abs_squared(values[:, outer]).mean(0).median()

        samples = measured.samples
        generator = torch.Generator().manual_seed(0)
        unit_noise = torch.randn(samples.shape, dtype=samples.dtype, generator=generator).to(samples.device)
        both = torch.stack([samples, unit_noise])
        images = WeightedSolver(operator, both).evenly(1, NOISE_ITERATIONS)
        residual, unit_noise_residual = both - operator(images)

        # Three upper bounds on the variance. Each is measured against unit noise that was treated alike, because a fit
        # takes up some of the noise too. Where it can take up all, only the image's flat parts show how much there is.
        from_samples = outer_power(samples) / outer_power(unit_noise).clamp_min(1e-30)
        from_residual = outer_power(residual) / outer_power(unit_noise_residual).clamp_min(1e-30)
        image_grain, unit_noise_grain = _grain(images, operator.support[0])
        from_image = FLAT_PARTS_MARGIN * image_grain / unit_noise_grain.clamp_min(1e-30)
        variance = min(float(from_samples), float(from_residual), float(from_image))
        return measured.scale * math.sqrt(variance)

    def solve(self, measured: ImageSamples, maps: SliceMaps, operator: SenseNufft, noise_std: float) -> SolvedImage:
        """``noise_std`` is σ of a sample, in the input's scale."""
        # Reconstructions are tuned and trained for images with a peak of 1, so the samples are scaled to that.
        samples = measured.samples[None] * self._gain
        gridded = compensated_adjoint(operator, samples)[0]
        peak = float(gridded.abs().max()) or 1
        samples = samples / peak
        scale = measured.scale * peak
        scaled_noise_std = noise_std * self._gain / scale
        operator = operator.with_noise(scaled_noise_std)
        recon = self.recon_for(scaled_noise_std)
        image = torch.from_numpy(image_of(operator, samples, recon)).to(samples)
        if not torch.isfinite(image).all():
            raise BjorkError("the reconstruction gives NaN or infinite values")

        def in_input_scale(x: Tensor) -> np.ndarray:
            for_own_grid = math.sqrt(math.prod(self.matrix) / x.numel())  # E is unitary on the grid that it has
            return crop_or_pad(x * maps.gain, self.matrix).cpu().numpy() * scale * for_own_grid

        residual = samples - operator(image[None])
        rings = _rings(measured.cycles.norm(dim=1), samples[0], residual[0])
        rings[1:] *= scale / self._gain
        energy = max(float(abs_squared(samples).sum()), 1e-30)
        unexplained = float(abs_squared(residual).sum()) / energy
        of_noise = scaled_noise_std**2 * samples.numel() / energy
        excess = (abs_squared(residual) - (FAR_OUT * scaled_noise_std) ** 2).clamp_min(0)
        return SolvedImage(
            image=in_input_scale(image),
            residual=math.sqrt(unexplained),
            misfit=math.sqrt(max(unexplained - of_noise, 0)),
            excess=math.sqrt(float(excess.sum()) / energy),
            likeness=_correlation(*(crop_or_pad(x, self.matrix).abs() for x in (image, gridded / peak))),
            has_gaps=has_gaps(operator),
            residual_image=in_input_scale(compensated_adjoint(operator, residual)[0]),
            rings=rings,
        )
