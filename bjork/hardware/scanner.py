"""A scanner's limits and timing, and how much of them a waveform uses."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, field_validator
from scipy.signal import fftconvolve

from bjork.settings import Settings

GAMMA_HZ_PER_T = 42.576e6
Microseconds = Annotated[float, Field(ge=0.1, le=90)]
DeadTime = Annotated[float, Field(ge=0, le=5000)]


class Scanner(Settings):
    """The ranges admit any human or animal scanner, and refuse a value in the wrong unit."""

    max_gradient_mT_per_m: Annotated[float, Field(ge=2, le=1500)] = 50
    max_slew_T_per_m_per_s: Annotated[float, Field(ge=10, le=9000)] = 150
    norm: Literal["vector", "axis"] = "vector"
    gradient_raster_us: Microseconds = 10
    rf_raster_us: Microseconds = 1
    adc_raster_us: Annotated[float, Field(ge=0.01, le=9)] = 0.1
    rf_dead_time_us: DeadTime = 100
    rf_ringdown_us: DeadTime = 30
    adc_dead_time_us: DeadTime = 10
    max_stimulation: Annotated[float, Field(ge=0.05, le=5)] | None = None  # 1 is the model's threshold
    chronaxie_us: Annotated[float, Field(ge=50, le=5000)] = 359
    rheobase_T_per_s: Annotated[float, Field(ge=1, le=500)] = 26.5
    effective_length_m: Annotated[float, Field(ge=0.02, le=2)] = 0.37

    @field_validator("rf_dead_time_us", "rf_ringdown_us", "adc_dead_time_us")
    @classmethod
    def _not_milliseconds(cls, value: float) -> float:
        if 0 < value < 1:
            raise ValueError("must be 0, or at least 1 µs")
        return value

    @property
    def max_gradient_hz_per_m(self) -> float:
        return self.max_gradient_mT_per_m * 1e-3 * GAMMA_HZ_PER_T

    @property
    def max_slew_hz_per_m_per_s(self) -> float:
        return self.max_slew_T_per_m_per_s * GAMMA_HZ_PER_T

    def magnitude(self, vectors: np.ndarray) -> np.ndarray:
        """What the limits apply to: the length over the last axis, or its largest component."""
        return np.linalg.norm(vectors, 2 if self.norm == "vector" else np.inf, axis=-1)

    def nerve_response(self, slew_hz_per_m_per_s: np.ndarray, step_s: float) -> np.ndarray:
        """Convolve ``(..., time, axis)`` slew rates causally with ``c / (c + t)²``; 1 is the threshold."""
        chronaxie, length = self.chronaxie_us * 1e-6, slew_hz_per_m_per_s.shape[-2]
        weights = -np.diff(chronaxie / (chronaxie + step_s * np.arange(length + 1)))  # integrated over each step
        weights = weights.reshape(*[1] * (slew_hz_per_m_per_s.ndim - 2), -1, 1)
        response = fftconvolve(slew_hz_per_m_per_s, weights, axes=-2)[..., :length, :]
        return response * self.effective_length_m / (self.rheobase_T_per_s * GAMMA_HZ_PER_T)


@dataclass(frozen=True)
class Usage:
    """Peaks as shares of the limits. ``stimulation`` is a share of the model's threshold."""

    gradient: float
    slew: float
    stimulation: float

    def excesses(self, scanner: Scanner) -> list[str]:
        """One phrase for each limit that is exceeded."""
        shares = {"gradient": self.gradient, "slew rate": self.slew}
        if scanner.max_stimulation is not None:
            shares["nerve stimulation"] = self.stimulation / scanner.max_stimulation
        return [f"the {name} is {share:.1%} of its limit" for name, share in shares.items() if not share <= 1 + 1e-5]

    def __str__(self) -> str:
        return (
            f"gradient {self.gradient:.1%} and slew {self.slew:.1%} of the limits, "
            f"nerve stimulation {self.stimulation:.0%} of the model's threshold"
        )


def readout_usage(k: np.ndarray, dwell_s: float, scanner: Scanner) -> Usage:
    """The use of the limits between the first and the last sample of ``(shots, samples, dims)`` in 1/m."""
    gradient, slew = np.diff(k, axis=1) / dwell_s, np.diff(k, 2, axis=1) / dwell_s**2
    return Usage(
        float(scanner.magnitude(gradient).max() / scanner.max_gradient_hz_per_m),
        float(scanner.magnitude(slew).max() / scanner.max_slew_hz_per_m_per_s),
        float(np.linalg.norm(scanner.nerve_response(slew, dwell_s), axis=-1).max()),
    )
