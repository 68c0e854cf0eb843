"""A slice's B0 map, stored or simulated, and the sensitivity maps that a calibration scan would give."""

import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from bjork.core.errors import BjorkError
from bjork.core.settings import MAX_IMAGE_VOXELS, slice_or_volume
from bjork.data.coils.jsense import cropped_maps
from bjork.data.datasets.augment import smooth_noise
from bjork.data.datasets.catalogue import SliceSource
from bjork.data.datasets.settings import FieldSettings
from bjork.operators.complex_math import abs_squared, times
from bjork.operators.grids import crop_or_pad, interpolate, to_image, to_kspace
from bjork.scanner.sequence.calibration import calibration_matrix


def read_b0_map(path: Path, index: int, shape: tuple[int, ...]) -> Tensor:
    """Read a B0 map in Hz that covers the field of view: ``(*size)`` for all slices, or ``(slice, *size)``."""
    try:
        stored = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise BjorkError(f"cannot read the field map {path}: {error}") from error
    dims = len(shape)
    is_real_array = isinstance(stored, np.ndarray) and stored.dtype.kind in "fiu"
    if not is_real_array or stored.ndim not in (dims, dims + 1):
        raise BjorkError(f"the field map {path} must be one real {dims}D array, or a stack of them")
    is_stack = stored.ndim > dims
    if is_stack and index >= len(stored):
        noun = slice_or_volume(len(shape))
        raise BjorkError(f"the field map {path} has {len(stored)} {noun}s, but {noun} {index} is needed")
    if math.prod(stored.shape[-dims:]) > MAX_IMAGE_VOXELS:
        raise BjorkError(f"the field map {path}, of {stored.shape}, is over the limit of {MAX_IMAGE_VOXELS:,} voxels")
    b0_hz = np.array(stored[index] if is_stack else stored, np.float32)
    if not np.isfinite(b0_hz).all():
        raise BjorkError(f"the field map {path} holds NaN or infinite values")
    return interpolate(torch.from_numpy(b0_hz), shape)


def stored_b0_map(settings: FieldSettings, source: SliceSource, index: int, shape: tuple[int, ...]) -> Tensor | None:
    if settings.stored is None:
        return None
    path = source.companion(index, settings.stored, ".npy")
    _, number = source.label(index)
    return read_b0_map(path, number, shape)


def simulate_b0_map(support: Tensor, peak_hz: float, rng: np.random.Generator) -> Tensor:
    """Draw a shimmed, smooth B0 map in Hz within the support, with a local bump like that above the sinuses."""
    inside = torch.nonzero(support)
    centre = inside[rng.integers(len(inside))] if len(inside) else torch.zeros(support.ndim)
    axes = [(torch.arange(size) - at) / size for size, at in zip(support.shape, centre)]  # in fields of view
    offsets = torch.stack(torch.meshgrid(*axes, indexing="ij"))
    bump_width = rng.uniform(0.06, 0.12)
    bump = torch.exp(-offsets.square().sum(0) / (2 * bump_width**2))
    b0 = 0.25 * smooth_noise(support.shape, rng, 5) + bump
    mean = b0[support].mean().nan_to_num()
    shimmed = (b0 - mean) * support
    largest = shimmed.abs().max().clamp_min(1e-6)
    return shimmed * (peak_hz / largest)


def calibrated_maps(image: Tensor, maps: Tensor, noise_std: float, seed: int) -> Tensor:
    """Scan the centre of k-space with the true ``(coil, *shape)`` maps, and fit others to it."""
    if len(maps) == 1:
        return maps
    size = calibration_matrix(tuple(image.shape))
    samples = torch.stack([crop_or_pad(to_kspace(of_coil * image, image.ndim), size) for of_coil in maps])
    noise = torch.randn(samples.shape, dtype=samples.dtype, generator=torch.Generator().manual_seed(seed))
    estimated = cropped_maps(to_image(samples + noise_std * noise.to(samples), image.ndim), tuple(image.shape))

    # No scan tells the norm of the maps, which is below 1 for virtual coils. The shading from that is no error.
    true_norm = abs_squared(maps).sum(0).sqrt()
    return times(torch.where(true_norm > 0, true_norm, 1), estimated)
