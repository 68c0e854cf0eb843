"""Linear combinations of the coils, which whiten their noise or compress them."""

import numpy as np
import torch
from torch import Tensor

from bjork.core.transfer import to_device


def whitener(noise: list[np.ndarray], coils: int) -> np.ndarray:
    """Find the matrix that makes ``(coil, sample)`` noise scans white, or the identity without usable ones."""
    usable = [readout for readout in noise if len(readout) == coils]
    samples = np.concatenate([np.zeros((coils, 0)), *usable], axis=1)
    if samples.shape[1] < 2 * coils or not samples.any() or not np.isfinite(samples).all():
        return np.eye(coils)
    variances, vectors = np.linalg.eigh(samples @ samples.conj().T)
    is_alive = variances > 1e-10 * variances[-1]
    gains = np.sqrt(variances[-1] / np.maximum(variances, 1e-300))
    return vectors * np.where(is_alive, gains, 0) @ vectors.conj().T


def virtual_coils(values: Tensor, count: int) -> Tensor:
    """Find ``(virtual coil, coil)`` weights that keep the most signal. They are orthonormal, so noise stays white."""
    rows = values.flatten(1)
    if count >= len(rows):
        return torch.eye(len(rows), dtype=rows.dtype, device=rows.device)
    _, vectors = torch.linalg.eigh((rows @ rows.mH).cpu())  # a GPU's solver would give them other phases
    return to_device(vectors, rows)[:, -count:].flip(1).mH


def compress_coils(maps: Tensor, image: Tensor, count: int) -> Tensor:
    """Give the ``(count, *shape)`` maps of the virtual coils that keep the most signal."""
    if count >= len(maps):
        return maps
    return (virtual_coils(maps * image, count) @ maps.flatten(1)).reshape(count, *image.shape)


def strongest_virtual_coil(values: Tensor) -> Tensor:
    """Find the weights that keep the most of ``(coil, …)`` values. The largest is real and positive."""
    strongest = virtual_coils(values, 1)[0].conj()
    largest = strongest[strongest.abs().argmax()]
    return strongest * largest.sgn().conj()
