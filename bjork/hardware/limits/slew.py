"""The limit on the slew rate."""

import numpy as np

from bjork.hardware.limits.base import Bound, Limit, SplineBasis
from bjork.hardware.scanner import GAMMA_HZ_PER_T


def slew_T_per_m_per_s(gradient_hz_per_m: np.ndarray, step_s: float | np.ndarray) -> np.ndarray:
    """``(..., time, axis) -> (..., time - 1, axis)``."""
    return np.diff(gradient_hz_per_m, axis=-2) / step_s / GAMMA_HZ_PER_T


class SlewLimit(Limit):
    name = "slew rate"
    unit = "T/m/s"

    @property
    def ceiling(self) -> float:
        return self.scanner.max_slew_T_per_m_per_s

    @property
    def per_axis(self) -> bool:
        return self.scanner.norm == "axis"

    def response(self, gradient_hz_per_m: np.ndarray, step_s: float | np.ndarray) -> np.ndarray:
        return slew_T_per_m_per_s(gradient_hz_per_m, step_s)

    def constraint(self, spline: SplineBasis) -> Bound:
        """A quadratic spline's slew rate is constant between its knots, so one row a piece is enough."""
        rows = spline.derivative(2) / self.scanner.max_slew_hz_per_m_per_s
        return Bound(rows, self.per_axis, weight=spline.count**2 / 20)
