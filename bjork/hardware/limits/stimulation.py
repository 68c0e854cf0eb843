"""The limit on peripheral nerve stimulation, by the nerve impulse response model."""

from dataclasses import replace

import numpy as np
from scipy.signal import fftconvolve

from bjork.hardware.limits.base import Bound, Limit, SplineBasis
from bjork.hardware.limits.slew import slew_T_per_m_per_s

RAMP_S = 1e-3  # the ramps to and from the readout that the constraint allows for


class StimulationLimit(Limit):
    """The response is a share of the model's threshold."""

    name = "nerve stimulation"
    unit = "of the model's threshold"
    memory_s = 0.1  # after a pause this long, 0.4% of a response is left
    readout_share = 0.94

    @property
    def ceiling(self) -> float | None:
        return self.scanner.max_stimulation

    def response(self, gradient_hz_per_m: np.ndarray, step_s: float | np.ndarray) -> np.ndarray:
        """The slew rate, convolved causally with ``c / (c + t)²``, over the rheobase slew rate."""
        slew = slew_T_per_m_per_s(gradient_hz_per_m, step_s)
        length = slew.shape[-2]
        chronaxie_s = self.scanner.chronaxie_us * 1e-6
        times_s = step_s * np.arange(length + 1)
        kernel = -np.diff(chronaxie_s / (chronaxie_s + times_s))  # integrated over each step
        kernel = kernel.reshape(*[1] * (slew.ndim - 2), length, 1)
        filtered = fftconvolve(slew, kernel, axes=-2)[..., :length, :]
        return filtered * self.scanner.effective_length_m / self.scanner.rheobase_T_per_s

    def describe(self, peak: float) -> str:
        limit = "no limit is set" if self.ceiling is None else f"limit {self.ceiling:.0%}"
        return f"{peak:.0%} {self.unit} ({limit})"

    def constraint(self, spline: SplineBasis) -> Bound:
        """The response peaks at the knots. It is bounded there after steep ramps, and after very gentle ones."""
        gradient = spline.gradient()
        ramp_steps = max(2, round(RAMP_S / spline.dwell_s))
        rising = np.linspace(0, 1, ramp_steps, endpoint=False)[:, None]
        ramped = np.concatenate([rising * gradient[0], gradient, rising[::-1] * gradient[-1]])
        knots = np.linspace(0, len(gradient) - 1, spline.count - 1).round().astype(int)
        after_steep = self.response(ramped, spline.dwell_s)[[*(ramp_steps - 1 + knots), -1]]
        after_gentle = self.response(gradient, spline.dwell_s)[knots[1:] - 1]
        rows = np.concatenate([after_steep, after_gentle]) / self.readout_ceiling
        return replace(super().constraint(spline), rows=rows)
