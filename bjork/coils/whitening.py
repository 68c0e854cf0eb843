"""Noise whitening over the coils."""

import numpy as np


def whitener(noise: list[np.ndarray], coils: int) -> np.ndarray:
    """The matrix that makes the coils' noise white, or the identity without usable noise scans."""
    samples = np.concatenate([np.zeros((coils, 0)), *(n for n in noise if len(n) == coils)], axis=1)
    if samples.shape[1] < 2 * coils or not samples.any() or not np.isfinite(samples).all():
        return np.eye(coils)
    values, vectors = np.linalg.eigh(samples @ samples.conj().T)
    gains = np.where(values > 1e-10 * values[-1], np.sqrt(values[-1] / np.maximum(values, 1e-300)), 0)
    return vectors * gains @ vectors.conj().T
