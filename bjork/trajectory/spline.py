"""Uniform quadratic B-splines over a readout."""

import numpy as np
from scipy.interpolate import BSpline


def basis(count: int, at: np.ndarray) -> np.ndarray:
    """``(len(at), count)``, where ``at`` runs from 0 at the first sample to 1 at the last."""
    return BSpline(np.arange(-2, count + 1) / (count - 2), np.eye(count), 2)(at)


def sample_basis(count: int, samples: int) -> np.ndarray:
    """The basis at each sample."""
    return basis(count, np.linspace(0, 1, samples))


def fit(k: np.ndarray, count: int) -> np.ndarray:
    """The least-squares coefficients ``(..., count, dims)`` for ``(..., samples, dims)``."""
    return np.linalg.pinv(sample_basis(count, k.shape[-2])) @ k


def refinement(coarse: int, fine: int) -> np.ndarray:
    """Maps coarse coefficients to fine ones; exactly so when ``coarse - 2`` divides ``fine - 2``."""
    return fit(sample_basis(coarse, 4 * fine), fine)
