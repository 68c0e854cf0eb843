"""Uniform quadratic B-splines over a readout."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

MAX_SPLINES = 146  # for a shot whose detail nobody has chosen: one every 36 µs of a 5 ms readout


def _basis(count: int, at: np.ndarray) -> np.ndarray:
    knots = np.arange(-2, count + 1) / (count - 2)
    return BSpline(knots, np.eye(count), 2)(at)


@dataclass(frozen=True)
class Spline:
    """``count`` splines over ``samples`` samples. Each matrix applies to ``(count, dims)`` coefficients in 1/m."""

    count: int
    samples: int
    dwell_s: float

    @property
    def duration_s(self) -> float:
        """From the first sample to the last."""
        return (self.samples - 1) * self.dwell_s

    def at(self, times_s: np.ndarray) -> np.ndarray:
        """``(time, count)``: gives ``k`` at times from the first sample."""
        return _basis(self.count, times_s / self.duration_s)

    def basis(self) -> np.ndarray:
        """``(samples, count)``: gives ``k`` at each sample."""
        return _basis(self.count, np.linspace(0, 1, self.samples))

    def gradient(self) -> np.ndarray:
        """``(samples - 1, count)``: gives the gradient between the samples, in Hz/m."""
        return np.diff(self.basis(), axis=0) / self.dwell_s

    def derivative(self, order: int) -> np.ndarray:
        """``(count - order, count)``: gives the gradient at the knots (1), or the slew rate between them (2)."""
        knot_s = self.duration_s / (self.count - 2)
        return np.diff(np.eye(self.count), order, axis=0) / knot_s**order

    def fitter(self) -> np.ndarray:
        """``(count, samples)``: turns ``k`` into its least-squares coefficients."""
        return np.linalg.pinv(self.basis())

    def refinement(self, coarse: int) -> np.ndarray:
        """``(count, coarse)``: refines coarser coefficients; exactly so if ``coarse - 2`` divides ``count - 2``."""
        at = np.linspace(0, 1, 4 * self.count)
        return np.linalg.pinv(_basis(self.count, at)) @ _basis(coarse, at)
