"""Gradient waveforms that play a trajectory on the scanner's raster. All values are in Hz/m and seconds."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from bjork.hardware.limits.gradient import GradientLimit
from bjork.hardware.scanner import Scanner
from bjork.trajectory.trajectory import Trajectory

HEADROOM = 0.98  # of each limit, for everything but the readout itself


def steps(duration_s: float, raster_s: float) -> int:
    """The number of raster steps that covers a duration."""
    return math.ceil(duration_s / raster_s - 1e-6)


def ramp_steps(amplitude: float, scanner: Scanner, shortest_s: float) -> int:
    """The raster steps to reach an amplitude, but no fewer than ``shortest_s`` has."""
    duration = max(amplitude / (HEADROOM * scanner.max_slew_hz_per_m_per_s), shortest_s)
    return max(1, steps(duration, scanner.gradient_raster_us * 1e-6))


def trapezoid_times(areas: np.ndarray, scanner: Scanner, shortest_ramp_s: float) -> tuple[float, float]:
    """One rise and one flat time that fit the ``(shots, 3)`` areas, with the axes played at once."""
    raster, area = scanner.gradient_raster_us * 1e-6, float(GradientLimit(scanner).size(areas).max())
    top = min(HEADROOM * scanner.max_gradient_hz_per_m, math.sqrt(area * HEADROOM * scanner.max_slew_hz_per_m_per_s))
    rise = ramp_steps(top, scanner, shortest_ramp_s)
    return rise * raster, max(1, steps(area / max(top, 1e-9), raster) - rise) * raster


@dataclass(frozen=True)
class Readout:
    """``gradient`` is ``(shots, raster steps, 3)`` at the steps' centres, with ramps from and to zero."""

    gradient: np.ndarray
    adc_delay_s: float
    k_before: np.ndarray  # (shots, 3): where the prewinder must lead
    k_after: np.ndarray


def _smooth_path(k: np.ndarray, dwell_s: float, times_s: np.ndarray) -> np.ndarray:
    """``k`` at any time from the first sample, carried on in a straight line beyond both ends.

    The samples serve as a quadratic spline's coefficients. Unlike an interpolant, that never overshoots their
    gradient or their slew rate.
    """
    extra = math.ceil(max(-times_s[0], times_s[-1] - (k.shape[1] - 1) * dwell_s) / dwell_s) + 2
    reach = np.arange(1, extra + 1)[:, None]
    head, tail = (k[:, :1] + reach[::-1] * (k[:, :1] - k[:, 1:2]), k[:, -1:] + reach * (k[:, -1:] - k[:, -2:-1]))
    points = np.concatenate([head, k, tail], 1)
    return BSpline((np.arange(points.shape[1] + 3) - extra - 1.5) * dwell_s, points, 2, axis=1)(times_s)


def design_readout(trajectory: Trajectory, scanner: Scanner, shortest_ramp_s: float) -> Readout:
    """Resample the shots to the gradient raster, and add their ramps."""
    raster, rf_raster, dwell = (scanner.gradient_raster_us * 1e-6, scanner.rf_raster_us * 1e-6, trajectory.dwell_s)
    k = np.pad(trajectory.k, [(0, 0), (0, 0), (0, 3 - trajectory.geometry.dims)])
    first, last = (float(GradientLimit(scanner).size(k[:, a] - k[:, b]).max()) / dwell for a, b in ((0, 1), (-1, -2)))
    from_rest = first <= scanner.max_slew_hz_per_m_per_s * dwell
    up = ramp_steps(first, scanner, 0 if from_rest else shortest_ramp_s)
    up = max(up, steps(scanner.adc_dead_time_us * 1e-6, raster))
    down = ramp_steps(last, scanner, shortest_ramp_s)
    # The ADC starts on the RF raster, and takes sample n at (n + 1/2) dwell times.
    adc_delay = steps((up + 1) * raster, rf_raster) * rf_raster
    first_sample = adc_delay + dwell / 2
    edges = np.arange(up, steps(adc_delay + k.shape[1] * dwell, raster) + 2) * raster
    body = np.diff(_smooth_path(k, dwell, edges - first_sample), axis=1) / raster
    rising, falling = (np.arange(count)[:, None] / count for count in (up, down))
    gradient = np.concatenate([body[:, :1] * rising, body, body[:, -1:] * falling[::-1]], 1)
    centres = (np.arange(gradient.shape[1]) + 0.5) * raster
    moment = make_interp_spline(centres, gradient, k=1, axis=1).antiderivative()
    missing = k - moment(first_sample + np.arange(k.shape[1]) * dwell)
    k_before = (missing.max(1) + missing.min(1)) / 2
    return Readout(gradient, adc_delay, k_before, k_before + moment(centres[-1]))
