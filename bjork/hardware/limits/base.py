"""What every limit offers to the check, the projection and the penalty."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from bjork.hardware.scanner import Scanner
from bjork.hardware.waveform import Waveform


class SplineBasis(Protocol):
    """The quadratic splines that a shot is made of. ``bjork.trajectory.spline.Spline`` documents the members."""

    @property
    def count(self) -> int: ...
    @property
    def dwell_s(self) -> float: ...
    def gradient(self) -> np.ndarray: ...
    def derivative(self, order: int) -> np.ndarray: ...


@dataclass(frozen=True)
class Bound:
    """Asks that ``rows @ coefficients`` stays within 1: as a vector over the axes, or on each axis alone.

    Attributes:
        rows: ``(row, count)``, for one shot's ``(count, dims)`` coefficients in 1/m.
        weight: for the projection, ADMM's ρ for a row of unit length. For the penalty, the cost of an excess of 100%.
    """

    rows: np.ndarray
    per_axis: bool
    weight: float


class Limit(ABC):
    """A ceiling on the size of a linear response to the gradient. Such a limit is convex, and zero meets it.

    A new limit needs ``name``, ``unit``, ``ceiling`` and ``response``. The rest follows from those.
    """

    name: ClassVar[str]
    unit: ClassVar[str]
    memory_s: ClassVar[float] = 0  # how long a response lingers; such a limit is met by slowing down
    readout_share: ClassVar[float] = 1  # what a readout may use; the rest is for what other gradients leave behind

    def __init__(self, scanner: Scanner) -> None:
        self.scanner = scanner

    @property
    @abstractmethod
    def ceiling(self) -> float | None:
        """In ``unit``. With None the response is only reported."""

    @abstractmethod
    def response(self, gradient_hz_per_m: np.ndarray, step_s: float | np.ndarray) -> np.ndarray:
        """``(..., time, axis)`` gradients to ``(..., time, axis)`` values in ``unit``.

        A limit with a memory gets even steps. One without may get a ``(time - 1, 1)`` array of steps.
        """

    @property
    def per_axis(self) -> bool:
        """Whether the ceiling holds for each axis alone, and not for the vector."""
        return False

    def size(self, response: np.ndarray) -> np.ndarray:
        """What the ceiling applies to: ``(..., axis) -> (...)``."""
        return np.linalg.norm(response, np.inf if self.per_axis else 2, axis=-1)

    def peak(self, waveform: Waveform) -> float:
        """The largest response, in ``unit``."""
        if not self.memory_s:
            steps_s = np.diff(waveform.times_s)[:, None]
            return float(self.size(self.response(waveform.gradient_hz_per_m, steps_s)).max())
        responses = (self.response(piece, waveform.step_s) for piece in waveform.even_pieces(self.memory_s))
        return max(float(self.size(response).max(initial=0)) for response in responses)

    def describe(self, peak: float) -> str:
        """A peak in words."""
        if self.ceiling is None:
            return f"{peak:.1f} {self.unit} (no limit is set)"
        return f"{peak:.1f} of {self.ceiling:g} {self.unit} ({peak / self.ceiling:.1%})"

    @property
    def readout_ceiling(self) -> float:
        """What the readout alone may reach, in ``unit``."""
        return np.inf if self.ceiling is None else self.ceiling * self.readout_share

    def constraint(self, spline: SplineBasis) -> Bound:
        """The bound for the projection: by default on every sample. Fewer rows make the projection faster."""
        return Bound(self._at_samples(spline), self.per_axis, weight=spline.count**2 / 100)

    def penalty(self, spline: SplineBasis) -> Bound:
        """The bound for the paper's penalty. By default an excess costs as much as one of the slew rate."""
        weight = self.scanner.max_slew_hz_per_m_per_s * spline.dwell_s**2  # γ Δt² S_max
        return Bound(self._at_samples(spline), self.per_axis, weight)

    def _at_samples(self, spline: SplineBasis) -> np.ndarray:
        return self.response(spline.gradient(), spline.dwell_s) / self.readout_ceiling
