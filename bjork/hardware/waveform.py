"""Gradient waveforms, which are what the limits measure."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.interpolate import make_interp_spline

MEMORIES_PER_PIECE = 10  # keeps a long sequence's pieces small, and their overlap cheap


@dataclass(frozen=True)
class Waveform:
    """A gradient that runs straight from corner to corner.

    Attributes:
        times_s: the ``(corner,)`` times, ascending.
        gradient_hz_per_m: ``(..., corner, axis)``. Leading axes hold shots that are played apart.
        step_s: a step that hits every corner.
    """

    times_s: np.ndarray
    gradient_hz_per_m: np.ndarray
    step_s: float

    @classmethod
    def of_readout(cls, k: np.ndarray, dwell_s: float) -> Self:
        """What is played between the first and the last sample of ``(shots, samples, dims)`` in 1/m."""
        gradient = np.diff(k, axis=1) / dwell_s
        return cls(np.arange(gradient.shape[1]) * dwell_s, gradient, dwell_s)

    def even_pieces(self, memory_s: float) -> Iterator[np.ndarray]:
        """The gradient at every ``step_s``, in pieces that overlap by ``memory_s``. Longer pauses are cut to that."""
        gaps_s = np.minimum(np.diff(self.times_s), memory_s)
        times_s = np.concatenate([[0], np.cumsum(gaps_s)])
        gradient = make_interp_spline(times_s, self.gradient_hz_per_m, k=1, axis=-2)
        last_step = round(times_s[-1] / self.step_s)
        overlap = round(memory_s / self.step_s)
        length = MEMORIES_PER_PIECE * overlap
        for start in range(0, max(last_step, 1), length):
            steps = np.arange(max(0, start - overlap), min(last_step, start + length) + 1)
            yield gradient(np.minimum(steps * self.step_s, times_s[-1]))
