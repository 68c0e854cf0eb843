"""Field maps, from the user's files or simulated."""

from pathlib import Path, PurePosixPath

import numpy as np
import torch
from torch import Tensor

from bjork.data.augment import smooth_noise
from bjork.data.grids import interpolate
from bjork.data.settings import FieldSettings
from bjork.errors import BjorkError


def simulate_field(support: Tensor, peak_hz: float, rng: np.random.Generator) -> Tensor:
    """A shimmed, smooth field with a local bump like that above the sinuses. Its peak is ``peak_hz``."""
    inside = torch.nonzero(support)
    centre = inside[rng.integers(len(inside))] if len(inside) else torch.zeros(support.ndim)
    axes = torch.meshgrid(*((torch.arange(n) - at) / n for n, at in zip(support.shape, centre)), indexing="ij")
    bump = torch.exp(-torch.stack(axes).square().sum(0) / (2 * rng.uniform(0.06, 0.12) ** 2))
    field = 0.25 * smooth_noise(support.shape, rng, 5) + bump
    field = (field - field[support].mean().nan_to_num()) * support
    return field * (peak_hz / field.abs().max().clamp_min(1e-6))


def read_field(path: Path, index: int, shape: tuple[int, ...]) -> Tensor:
    """A map in Hz that covers the field of view: ``(*size)`` for all slices, or ``(slice, *size)``."""
    try:
        stored = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise BjorkError(f"cannot read the field map {path}: {error}") from error
    if not isinstance(stored, np.ndarray) or stored.dtype.kind not in "fiu" or stored.ndim - len(shape) not in (0, 1):
        raise BjorkError(f"the field map {path} must be one real {len(shape)}D array, or a stack of them")
    if stored.ndim > len(shape) and index >= len(stored):
        raise BjorkError(f"the field map {path} has {len(stored)} slices, but slice {index} is needed")
    field = np.array(stored[index] if stored.ndim > len(shape) else stored, np.float32)
    if not np.isfinite(field).all():
        raise BjorkError(f"the field map {path} holds NaN or infinite values")
    return interpolate(torch.from_numpy(field), shape)


def stored_field(settings: FieldSettings, name: str, index: int, shape: tuple[int, ...]) -> Tensor | None:
    """The user's field map for a slice, if ``settings.maps`` names a file or a folder."""
    if settings.maps is None or settings.maps == "simulated":
        return None
    path = Path(settings.maps).expanduser()
    return read_field(path / f"{PurePosixPath(name).stem}.npy" if path.is_dir() else path, index, shape)
