"""The convolutional part of the unrolled network: what it sees, its layers, and what its output does to an image.

It works at full resolution, since what ``adaptive`` leaves is mostly the finest detail. It sees each voxel in that
voxel's own phase, so an image's phase and scale do not matter.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import leaky_relu

from bjork.operators.complex_math import abs_squared, peak_of_each, times
from bjork.recon.weighted_system import Axes, all_differences, blurred

SLOPE = 0.1
FEATURES = 6
FIRST_FACTOR = 3  # among its outputs, after the correction in both parts and that to the magnitude
# Noise and aliasing are a hundredth of the image, and a network learns slowly from so little.
DETAIL_GAIN, CHANGE_GAIN = 30, 100
FACTOR_GAIN = 3  # the factors have only the steps through whole reconstructions to be learned in
LARGEST_LOG_FACTOR = 5
FAINT = 1e-4  # of the peak: where the image has no phase to speak of


def _polar(image: Tensor) -> tuple[Tensor, Tensor]:
    """The magnitude and the phase of an image with a peak of 1. Both are smooth where it is zero."""
    magnitude = (abs_squared(image) + FAINT**2).sqrt()
    return magnitude, times(1 / magnitude, image)


def features_of(image: Tensor, change: Tensor) -> Tensor:
    """Give ``(batch, *shape, FEATURES)``: the detail and the change in both parts, the magnitude, and its detail.

    ``image`` is complex ``(batch, *shape)``, of any scale. ``change`` is what the data would add to it.
    """
    scale = 1 / peak_of_each(image)
    image, change = times(scale, image), times(scale, change)
    magnitude, phase = _polar(image)
    detail = torch.view_as_real(DETAIL_GAIN * (image - blurred(image)) * phase.conj())
    of_change = torch.view_as_real(CHANGE_GAIN * change * phase.conj())
    of_magnitude = DETAIL_GAIN * torch.stack([magnitude, magnitude - blurred(magnitude)], -1)
    return torch.asinh(torch.cat([detail, of_change, of_magnitude], -1))  # edges would else drown the noise


class NetworkOutput(NamedTuple):
    """The denoiser's ``(batch, output, *shape)`` result. Zeros change nothing."""

    outputs: Tensor

    def weighted(self, weights: Mapping[Axes, Tensor]) -> dict[Axes, Tensor]:
        """Multiply the penalty's weights, in the order of ``all_differences``, by their factors."""
        log_factors = FACTOR_GAIN * self.outputs[:, FIRST_FACTOR:]
        factors = log_factors.clamp(-LARGEST_LOG_FACTOR, LARGEST_LOG_FACTOR).exp()
        return {axes: weight * factor for (axes, weight), factor in zip(weights.items(), factors.unbind(1))}

    def corrected(self, image: Tensor, seen: Tensor, peak: Tensor | None = None) -> Tensor:
        """Add the last correction, and then one to the magnitude, which is too low wherever detail was lost.

        ``seen`` is the image that the denoiser has seen, and ``peak`` that of the whole of it, if these are patches.
        """
        peak = peak_of_each(seen) if peak is None else peak
        _, seen_phase = _polar(times(1 / peak, seen))
        real, imaginary, brightening = (self.outputs[:, :FIRST_FACTOR] * peak[:, None] / CHANGE_GAIN).unbind(1)
        image = image + torch.complex(real, imaginary) * seen_phase
        _, phase = _polar(times(1 / peak, image))
        return image + times(brightening, phase)


class Denoiser(nn.Module):
    """A network of ``stages`` residual blocks, from the features to the output. Its last layer starts at zero."""

    def __init__(self, dims: int, channels: int, stages: int) -> None:
        super().__init__()
        conv = nn.Conv2d if dims == 2 else nn.Conv3d
        self.first = conv(FEATURES, channels, 3, padding=1)
        self.inner = nn.ModuleList(conv(channels, channels, 3, padding=1) for _ in range(stages))
        self.outer = nn.ModuleList(conv(channels, channels, 3, padding=1) for _ in range(stages))
        self.last = conv(channels, FIRST_FACTOR + len(all_differences(dims)), 3, padding=1)
        for parameter in self.last.parameters():
            nn.init.zeros_(parameter)

    def forward(self, features: Tensor) -> Tensor:
        hidden = self.first(features.movedim(-1, 1))  # the channels stay last in memory, which is quicker
        for inner, outer in zip(self.inner, self.outer):
            hidden = hidden + outer(leaky_relu(inner(hidden), SLOPE, inplace=True))
        return self.last(hidden)

    @property
    def is_untrained(self) -> bool:
        return not any(parameter.any() for parameter in self.last.parameters())
