"""Simulated off-resonance."""

import numpy as np
import torch
from torch import Tensor

from bjork.data.augment import smooth_noise


def simulate_field(support: Tensor, peak_hz: float, rng: np.random.Generator) -> Tensor:
    """A shimmed, smooth field with a local bump like that above the sinuses. Its peak is ``peak_hz``."""
    inside = torch.nonzero(support)
    centre = inside[rng.integers(len(inside))] if len(inside) else torch.zeros(support.ndim)
    axes = torch.meshgrid(*((torch.arange(n) - at) / n for n, at in zip(support.shape, centre)), indexing="ij")
    bump = torch.exp(-torch.stack(axes).square().sum(0) / (2 * rng.uniform(0.06, 0.12) ** 2))
    field = 0.25 * smooth_noise(support.shape, rng, 5) + bump
    field = (field - field[support].mean().nan_to_num()) * support
    return field * (peak_hz / field.abs().max().clamp_min(1e-6))
