"""Noise amplification by pseudo-replicas (Robson et al., Magn Reson Med 60, 2008), for any reconstruction."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor, nn

from bjork.core.errors import BjorkError
from bjork.core.transfer import to_device
from bjork.operators.sense import SenseNufft
from bjork.recon.apply import image_of

USUAL_NOISE_STD = 0.005
EDGE_BLUR = 0.8  # in voxels
MOST_CLASSES = 32
FEWEST_IN_CLASS = 300  # voxels


def noisy_images(
    operator: SenseNufft, signal: Tensor, recon: nn.Module, count: int, noise_std: float
) -> Iterator[np.ndarray]:
    """Reconstruct a ``(1, coil, M)`` signal again and again, each time with other noise."""
    generator = torch.Generator().manual_seed(0)
    for _ in range(count):
        noise = torch.randn(signal.shape, dtype=torch.complex64, generator=generator)
        yield image_of(operator, signal + noise_std * to_device(noise, signal), recon)


def _mean_and_variance(images: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """By Welford's running sums."""
    mean: Any = np.complex128(0)
    squares: Any = 0
    for count, image in enumerate(images, 1):
        deviation = image - mean
        mean = mean + deviation / count
        squares = squares + np.abs(deviation) ** 2 * (count - 1) / count
    return mean, squares / (count - 1)


def _pooled(values: np.ndarray, is_seen: np.ndarray, image: np.ndarray, window: int) -> np.ndarray:
    """An edge-preserving reconstruction leaves more noise at the image's edges, which a plain mean would blur.

    So the voxels are classed by the strength of their edge, and only the ratio to their class's mean is smoothed.
    """
    neighbours = (np.roll(image, shift, axis) for axis in range(image.ndim) for shift in (1, -1))
    edges = ndimage.gaussian_filter(sum(np.abs(image - other) ** 2 for other in neighbours), EDGE_BLUR)[is_seen]
    class_size = max(FEWEST_IN_CLASS, len(edges) / MOST_CLASSES)
    ranks = np.searchsorted(np.sort(edges), edges)
    classes = np.minimum(ranks // class_size, max(len(edges) // class_size - 1, 0)).astype(int)
    usual = np.zeros(image.shape)
    usual[is_seen] = np.bincount(classes, values[is_seen])[classes] / np.bincount(classes)[classes]
    found, expected = (ndimage.uniform_filter(one, window).clip(0) for one in (values, usual))
    return np.where(is_seen, usual * found / np.maximum(expected, 1e-300), np.nan)


def g_factor_of(replicas: Iterable[np.ndarray], operator: SenseNufft, noise_std: float, window: int) -> np.ndarray:
    """Do as ``g_factor`` does, from two or more ``(*shape)`` images of noisy scans."""
    sensitivity = operator.maps[0].detach().abs().square().sum(0).cpu().numpy()  # σ_full² is σ² over this
    acceleration = math.prod(operator.shape) / len(operator.omega)
    mean, variance = _mean_and_variance(replicas)
    g_squared = variance * sensitivity / (noise_std**2 * acceleration)
    return np.sqrt(_pooled(g_squared, sensitivity > 0, mean, window))


def g_factor(
    operator: SenseNufft,
    image: Tensor,
    recon: nn.Module,
    replicas: int = 64,
    noise_std: float | None = None,
    window: int = 1,
) -> np.ndarray:
    """Map ``g = σ_image / (σ_full √R)``, as ``(*shape)``, with NaN where no coil sees.

    ``σ_full`` is the noise of a fully sampled Cartesian scan with the same dwell time, and ``R`` is the voxels over the
    samples. A regularised reconstruction trades noise for blur, so its ``g`` may lie below 1.

    Args:
        operator: ``E``, for one image.
        image: complex ``(1, *shape)``: the object, on which a nonlinear reconstruction's noise depends.
        recon: maps ``(operator, samples)`` to an image.
        replicas: how many noisy scans to reconstruct. The map's relative error is about ``1 / (2 √replicas)``.
        noise_std: σ of a sample. The default is the operator's, or else 0.005.
        window: the variance is averaged over this many voxels on each axis, which makes up for fewer replicas.

    Examples:
        >>> import bjork, torch
        >>> lines = bjork.named_trajectory("even_lines", matrix=16, shots=16, samples=16)  # fully sampled
        >>> operator = bjork.SenseNufft(torch.tensor(lines.omega), torch.ones(1, 1, 16, 16))
        >>> g = bjork.g_factor(operator, torch.ones(1, 16, 16), bjork.recon.CgSense(iterations=2), replicas=16)
        >>> print(f"{g.mean():.1f}")
        1.0
    """
    if replicas < 2:
        raise BjorkError(f"a g-factor map takes at least 2 replicas, not {replicas}")
    noise_std = noise_std or operator.noise_std or USUAL_NOISE_STD
    images = noisy_images(operator, operator(image).detach(), recon, replicas, noise_std)
    return g_factor_of(images, operator, noise_std, window)
