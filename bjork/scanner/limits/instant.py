"""The limits without a memory: on the gradient's strength, on the slew rate, and on the step from sample to sample.

A receiver passes a band of 1 / dwell time. Under a gradient ``G`` that is a strip of the object, ``1 / (γ G Δt)`` wide.
So a step of over 1/FOV filters out the rim of the field of view.
"""

import math

import numpy as np

from bjork.scanner.limits.base import Bound, Limit, ShotBasis
from bjork.scanner.scanner import Scanner


class _HardwareLimit(Limit):
    @property
    def per_axis(self) -> bool:
        return self.scanner.norm == "axis"


class GradientLimit(_HardwareLimit):
    name = "gradient"
    unit = "mT/m"

    @property
    def ceiling(self) -> float:
        return self.scanner.max_gradient_mT_per_m

    def response(self, gradient_hz_per_m: np.ndarray, step_s: float | np.ndarray) -> np.ndarray:
        return gradient_hz_per_m * self.scanner.millitesla_per_hz

    def constraint(self, spline: ShotBasis) -> Bound:
        """A quadratic spline's gradient runs straight between its knots, so bounding it there is enough."""
        rows = spline.derivative(1) / self.scanner.max_gradient_hz_per_m
        return Bound(rows, self.per_axis, weight=spline.coupled_count / 30)

    def cost_per_sample(self, dwell_s: float) -> float:
        return self.scanner.max_gradient_hz_per_m * dwell_s  # γ Δt G_max


def slew_T_per_m_per_s(gradient_hz_per_m: np.ndarray, step_s: float | np.ndarray, scanner: Scanner) -> np.ndarray:
    """Differentiate a ``(..., time, axis)`` gradient. The arguments are as for ``Limit.response``."""
    return np.diff(gradient_hz_per_m, axis=-2) / (step_s * scanner.gamma_hz_per_T)


class SlewLimit(_HardwareLimit):
    name = "slew rate"
    unit = "T/m/s"

    @property
    def ceiling(self) -> float:
        return self.scanner.max_slew_T_per_m_per_s

    def response(self, gradient_hz_per_m: np.ndarray, step_s: float | np.ndarray) -> np.ndarray:
        return slew_T_per_m_per_s(gradient_hz_per_m, step_s, self.scanner)

    def constraint(self, spline: ShotBasis) -> Bound:
        """A quadratic spline's slew rate is constant between its knots, so one row a piece is enough."""
        rows = spline.derivative(2) / self.scanner.max_slew_hz_per_m_per_s
        return Bound(rows, self.per_axis, weight=spline.coupled_count**2 / 20)


class StepLimit(Limit):
    name = "step between samples"
    short_name = "sample step"
    unit = "1/FOV"
    advice = "Export it again with a finer ADC, or train with this scanner"
    is_for_readouts = True
    rounding = 1e-3  # Cartesian lines lie exactly on this limit

    @property
    def is_measured(self) -> bool:
        return self.acquisition is not None

    @property
    def ceiling(self) -> float | None:
        return 1.0 if self.is_measured else None

    @property
    def _steps_per_gradient(self) -> np.ndarray:
        """``(3,)``: takes a gradient in Hz/m to a step in 1/FOV. An axis without a field of view has none."""
        factors = np.zeros(3)
        if self.acquisition is not None:
            fov_m = self.acquisition.fov_m
            factors[: len(fov_m)] = np.array(fov_m) * self.acquisition.adc.dwell_s
        return factors

    @property
    def max_gradient_hz_per_m(self) -> float:
        """The strongest gradient that keeps to it in every direction."""
        return 1 / float(self._steps_per_gradient.max()) if self.is_measured else math.inf

    @property
    def can_bind(self) -> bool:
        """Mostly the gradient limit is the lower one."""
        factors = self._steps_per_gradient
        most = np.linalg.norm(factors) if self.scanner.norm == "axis" else factors.max()
        return bool(most * self.scanner.max_gradient_hz_per_m > 1)

    def response(self, gradient_hz_per_m: np.ndarray, step_s: float | np.ndarray) -> np.ndarray:
        return gradient_hz_per_m * self._steps_per_gradient[: gradient_hz_per_m.shape[-1]]

    def describe(self, peak: float) -> str:
        return f"{peak:.2f} of 1/FOV" if self.is_measured else "not checked without an ADC and a field of view"

    def constraint(self, spline: ShotBasis) -> Bound:
        rows = self._steps_per_gradient[:, None, None] * spline.derivative(1)
        return Bound(rows, per_axis=False, weight=spline.coupled_count / 30)

    def penalty(self, spline: ShotBasis) -> Bound:
        rows = self._steps_per_gradient[:, None, None] * spline.gradient()
        return Bound(rows, per_axis=False, weight=self.max_gradient_hz_per_m * spline.clock.dwell_s)
