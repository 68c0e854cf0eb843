"""What every limit offers to the check, the projection and the penalty."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from bjork.core.kspace.clock import SampleClock
from bjork.scanner.scanner import Scanner
from bjork.scanner.waveform import Waveform


class Acquisition(NamedTuple):
    """What a limit may know of a scan. ``adc`` is an imaging readout's. Another tool's file may state no matrix."""

    fov_m: tuple[float, ...]
    matrix: tuple[int, ...] | None
    adc: SampleClock


class ShotBasis(Protocol):
    """The functions that a shot is made of. ``bjork.trajectory.bases.Spline`` documents the members."""

    @property
    def count(self) -> int: ...

    @property
    def resolution(self) -> int: ...

    @property
    def coupled_count(self) -> int: ...
    @property
    def clock(self) -> SampleClock: ...
    def basis(self) -> np.ndarray: ...

    def hull(self) -> np.ndarray: ...

    def gradient(self) -> np.ndarray: ...
    def derivative(self, order: int) -> np.ndarray: ...


@dataclass(frozen=True)
class Bound:
    """Asks that ``rows @ coefficients`` stays within 1."""

    # (row, spline), for one shot's (spline, dims) coefficients in 1/m. Where the axes differ, it is (3, row, spline).
    rows: np.ndarray
    per_axis: bool  # whether the bound holds for each axis alone, and not for the vector of all axes
    # For the projection, ADMM's ρ for a row of unit length. For the penalty, the cost of an excess of 100%.
    weight: float
    is_pooled: bool = False  # whether all rows and axes together are one vector


class Curve(NamedTuple):
    """The quantity that a ceiling applies to, over time. Both arrays are ``(time,)``."""

    times_s: np.ndarray
    magnitudes: np.ndarray


class Limit(ABC):
    """A ceiling on the magnitude of a response to the gradient. It must be convex, and zero must meet it.

    A new limit needs ``name``, ``unit``, ``ceiling`` and a linear ``response``. The rest follows from those.

    ``acquisition`` is the scan's field of view and its ADC, or None where they are not known.
    """

    name: ClassVar[str]
    short_name: ClassVar[str] = ""
    unit: ClassVar[str]
    advice: ClassVar[str] = ""  # what a user can do about a sequence that exceeds it
    is_for_readouts: ClassVar[bool] = False  # whether it applies only while the ADC is open
    rounding: ClassVar[float] = 1e-5  # the excess that is put down to the six digits of a Pulseq file
    memory_s: float = 0  # for how long a response lasts; a limit with a memory depends on the whole sequence

    def __init__(self, scanner: Scanner, acquisition: Acquisition | None = None) -> None:
        self.scanner = scanner
        self.acquisition = acquisition
        self.label = self.short_name or self.name  # the heading of its line or its column

    @property
    @abstractmethod
    def ceiling(self) -> float | None:
        """The largest magnitude that is allowed, in ``unit``. With None the response is only reported."""

    @property
    def is_measured(self) -> bool:
        """Whether enough is known to compute the response at all."""
        return True

    @property
    def can_bind(self) -> bool:
        """Whether a readout that keeps to the other limits can exceed this one. If not, learning passes it over."""
        return True

    @property
    def reach_s(self) -> float:
        """How much of the sequence before and after a time it takes to give the response there."""
        return self.memory_s + 2 * self.scanner.raster_s

    @property
    def per_axis(self) -> bool:
        """Whether the ceiling holds for each axis alone, and not for the vector."""
        return False

    @abstractmethod
    def response(self, gradient_hz_per_m: np.ndarray, step_s: float | np.ndarray) -> np.ndarray:
        """Compute the quantity that is limited, in ``unit``. Like the gradient, it is ``(..., time, axis)``.

        A response that is a difference has one value fewer. Without a memory, steps may be ``(time - 1, 1)``.
        """

    def magnitude(self, response: np.ndarray) -> np.ndarray:
        """Reduce a ``(..., axis)`` response to the ``(...)`` that the ceiling applies to."""
        if self.per_axis:
            return np.abs(response).max(-1)
        return np.sqrt(np.einsum("...a,...a->...", response, response))

    def share(self, values: np.ndarray) -> np.ndarray:
        """Divide by the ceiling. Without a ceiling every share is 0."""
        return values / (self.ceiling or np.inf)

    def curves(self, waveform: Waveform) -> Iterator[Curve]:
        """Measure the magnitude of the response, in pieces that keep a long sequence's memory small.

        A limit with a memory takes the gradients in the middle of each raster step.
        """
        if not self.memory_s:
            steps_s = np.diff(waveform.times_s)[:, None]
            response = self.response(waveform.gradient_hz_per_m, steps_s)
            magnitudes = self.magnitude(response)
            yield Curve(waveform.times_s[: magnitudes.shape[-1]], magnitudes)
            return

        raster_s = self.scanner.raster_s
        for piece in waveform.even_pieces(raster_s, -raster_s / 2, self.memory_s):
            response = self.response(piece.gradient_hz_per_m, raster_s)
            magnitudes = self.magnitude(response)
            new_steps = min(len(piece.times_s) - piece.overlap, len(magnitudes))
            yield Curve(piece.times_s[-new_steps:], magnitudes[-new_steps:])

    def peak(self, waveform: Waveform) -> float:
        peaks = [curve.magnitudes.max() for curve in self.curves(waveform)]
        return float(np.max(peaks))

    def peak_share(self, waveform: Waveform) -> float:
        return self.peak(waveform) / (self.ceiling or np.inf)

    def describe(self, peak: float) -> str:
        if self.ceiling is None:
            return f"{peak:.1f} {self.unit} (no limit is set)"
        share = peak / self.ceiling
        return f"{peak:.1f} of {self.ceiling:g} {self.unit} ({share:.1%})"

    def constraint(self, spline: ShotBasis) -> Bound:
        """Bound a readout for the projection, if the limit has no memory. Fewer rows than samples make that faster."""
        return Bound(self._at_samples(spline), self.per_axis, weight=spline.coupled_count**2 / 100)

    def penalty(self, spline: ShotBasis) -> Bound:
        """Bound a readout for the paper's penalty, if the limit has no memory."""
        return Bound(self._at_samples(spline), self.per_axis, self.cost_per_sample(spline.clock.dwell_s))

    def cost_per_sample(self, dwell_s: float) -> float:
        """Price an excess of 100% in the penalty, in 1/m. By default that is as for the slew rate: γ Δt² S_max."""
        return self.scanner.max_slew_hz_per_m_per_s * dwell_s**2

    def shot_constraint(self, gradient_hz_per_m: np.ndarray, steps: np.ndarray, tr_s: float) -> Bound:
        """Bound one shot that is played alone, if the limit has a memory. Training adds what this misses of ``curves``.

        Args:
            gradient_hz_per_m: ``(step, spline)``: gives the shot's gradient in each raster step, starting at rest.
            steps: ``(row,)``: the raster steps that need a row.
        """
        length, splines = gradient_hz_per_m.shape
        response = self.response(gradient_hz_per_m, self.scanner.raster_s)
        from_the_end = steps - length  # a response may lack the first step
        return Bound(self.share(response[from_the_end]), self.per_axis, weight=splines**2 / 100)

    def _at_samples(self, spline: ShotBasis) -> np.ndarray:
        response = self.response(spline.gradient(), spline.clock.dwell_s)
        return self.share(response)
