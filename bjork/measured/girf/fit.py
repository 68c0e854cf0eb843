"""Fits each axis's response to the phases of its thin slices, frequency by frequency, and writes the fit's page.

For a slice at ``x`` and a test pulse with the spectrum ``G``, the spectrum of the missed frequency is
``(x (H − 1) + B) G``. ``H`` is the response, and ``B`` that of the eddy currents' B0, which takes two slices to tell.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy import fft

from bjork.core.errors import BjorkError
from bjork.core.notes import collected_remarks, collected_warnings, remark, warn
from bjork.core.report import Report, Table
from bjork.measured.girf.slices import ThinSlice, missed_turns

HIGHEST_HZ = 50e3
SHARP_UP_TO_HZ = 3000  # above this, neighbouring frequencies are fitted together
BLUR = 0.03  # of a frequency's distance from there: how far that reaches to either side
MOST_NOISE = 0.05  # the response ends where it is less certain
LEAST_REACH_HZ = 2000
NOISY = 5e-3  # a standard error that shows in an image
SUMMARY_UP_TO_HZ = 5000  # the gain and the delay are fitted up to here
SLOWEST_HZ = 100  # all slower gradients count alike in that fit, since a readout lasts about 10 ms
FADED_SHARE = 0.4  # of the quiet time before the first test pulse, and of that after the last

TITLE = "Bjork gradient response"
SHOWN_UP_TO_HZ = 20e3
LEAST_DELAY_HZ = 500  # below this, a phase over its frequency shows the eddy currents and no delay


@dataclass(frozen=True, eq=False, repr=False)
class GirfFit:
    """The result of ``bjork.fit_girf``. Printing it gives a line for each axis.

    Attributes:
        axes: those that were measured, as in ``xy``. Each array has a row for each.
        frequency_hz: ``(n,)``, from 0 up to where the noise is too strong.
        response: complex ``(axis, n)``: the played gradient's spectrum over the nominal one's.
        noise: ``(axis, n)``: its standard error.
        gains: ``(axis,)``: of the gain and the delay that best predict the test pulses' positions, up to 5 kHz.
        delays_us: ``(axis,)``: that delay.
        report: the page that was written, if any.
    """

    axes: str
    frequency_hz: np.ndarray
    response: np.ndarray
    noise: np.ndarray
    gains: np.ndarray
    delays_us: np.ndarray
    report: Path | None = None

    @property
    def usual_noise(self) -> np.ndarray:
        """``(axis,)``: the median standard error up to 5 kHz."""
        return np.median(self.noise[:, self.frequency_hz <= SUMMARY_UP_TO_HZ], 1)

    def lines(self) -> list[str]:
        """One for each axis."""
        return [f"{axis}: gain {gain}, delay {delay} µs, noise {noise}" for axis, gain, delay, noise in _rows(self)]

    def __repr__(self) -> str:
        return "\n".join([*self.lines(), f"The response reaches {self.frequency_hz[-1] / 1e3:.1f} kHz."])


def _rows(fit: GirfFit) -> list[list[str]]:
    columns = zip(fit.axes, fit.gains, fit.delays_us, fit.usual_noise)
    return [[axis, f"{gain:.4f}", f"{delay_us:z.2f}", f"{noise:.1e}"] for axis, gain, delay_us, noise in columns]


class _Sums(NamedTuple):
    """Over one slice's readouts: ``Σ |G|²``, ``Σ M conj(G)`` and ``Σ |M|²`` for the missed spectra ``M``."""

    nominal: np.ndarray
    cross: np.ndarray
    missed: np.ndarray


def _window(gradients: np.ndarray) -> np.ndarray:
    """It fades the quiet ends of the readouts, so that no single sample's noise counts at all frequencies."""
    length = gradients.shape[1]
    strongest = np.abs(gradients).max(0)
    first, last = np.flatnonzero(strongest > 1e-4 * strongest.max())[[0, -1]]
    knots = [-1, FADED_SHARE * first, length - 1 - FADED_SHARE * (length - 1 - last), length]
    rising = np.interp(np.arange(length), knots, [0, 1, 1, 0])
    return np.sin(math.pi / 2 * rising) ** 2


def _sums(thin: ThinSlice, frequency_hz: np.ndarray) -> _Sums:
    """What all readouts share is taken off both sides."""
    gradients, missed = (np.diff(values - values.mean(0)) for values in (thin.k, missed_turns(thin)))
    missed *= _window(gradients)
    length = round(1 / (frequency_hz[1] * thin.dwell_s))
    nominal, of_missed = (fft.rfft(values, length)[:, : len(frequency_hz)] for values in (gradients, missed))
    products = np.square(np.abs(nominal)), of_missed * nominal.conj(), np.square(np.abs(of_missed))
    return _Sums(*(product.sum(0) for product in products))


def _with_neighbours(values: np.ndarray, frequency_hz: np.ndarray) -> np.ndarray:
    """Average ``(…, n)`` values over a band that widens with the frequency."""
    bins = np.arange(len(frequency_hz))
    reach = (BLUR * (frequency_hz - SHARP_UP_TO_HZ).clip(0) / frequency_hz[1]).astype(int)
    first, end = bins - reach, np.minimum(bins + reach + 1, len(bins))
    # The sums run from the top, since the strong values lie at the bottom and would round the others away.
    from_top = np.cumsum(np.pad(values, [(0, 0), (0, 1)])[:, ::-1], 1)[:, ::-1]
    return (from_top[:, first] - from_top[:, end]) / (end - first)


def _fit_axis(slices: Sequence[ThinSlice], frequency_hz: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The response, its standard error, and the test pulses' power."""
    sums = [_sums(thin, frequency_hz) for thin in slices]
    nominal, cross, missed = (_with_neighbours(np.array(values), frequency_hz) for values in zip(*sums))
    nominal = nominal + 1e-20 * nominal.max()
    places_m = np.array([[thin.offset_mm / 1e3] for thin in slices])
    tells_b0 = np.ptp(places_m) > 1e-3
    if not tells_b0:
        remark(f"With one slice on {slices[0].axis}, the eddy currents' B0 counts as a part of the response.")

    # A weighted straight line through the slices' own ratios, whose slope is H − 1.
    from_middle_m = places_m - tells_b0 * (nominal * places_m).sum(0) / nominal.sum(0)
    information = (nominal * from_middle_m**2).sum(0)
    error = (cross * from_middle_m).sum(0) / information

    unexplained = (missed - np.square(np.abs(cross)) / nominal).sum(0).clip(0)
    spare_readouts = max(sum(len(thin.k) - 2 for thin in slices), 1)
    return 1 + error, np.sqrt(unexplained / spare_readouts / information), nominal.sum(0)


def _gain_and_delay_us(frequency_hz: np.ndarray, response: np.ndarray, power: np.ndarray) -> tuple[float, float]:
    """An image feels the error of the positions, whose power is that of the gradient over the frequency squared."""
    angular = 2 * math.pi * frequency_hz
    weights = power * (frequency_hz <= SUMMARY_UP_TO_HZ) / np.maximum(frequency_hz, SLOWEST_HZ) ** 2
    delay_s = -(weights * angular) @ np.angle(response) / (weights @ angular**2)
    gain = weights @ (response * np.exp(1j * angular * delay_s)).real / weights.sum()
    return float(gain), 1e6 * float(delay_s)


def fit_thin_slices(slices: Sequence[ThinSlice]) -> GirfFit:
    if not slices:
        raise BjorkError("there is no thin slice to fit")
    dwell_s = slices[0].dwell_s
    if any(not math.isclose(thin.dwell_s, dwell_s, rel_tol=1e-6) for thin in slices):
        raise BjorkError("the thin slices differ in their dwell time")
    frequency_hz = fft.rfftfreq(2 * max(thin.k.shape[1] for thin in slices), dwell_s)
    frequency_hz = frequency_hz[frequency_hz <= HIGHEST_HZ]
    axes = "".join(sorted({thin.axis for thin in slices}))
    fits = [_fit_axis([thin for thin in slices if thin.axis == axis], frequency_hz) for axis in axes]
    response, noise, power = map(np.array, zip(*fits))

    is_noisy = (noise > MOST_NOISE).any(0) & (frequency_hz > LEAST_REACH_HZ)
    kept = slice(int(is_noisy.argmax()) if is_noisy.any() else None)
    frequency_hz, response, noise, power = frequency_hz[kept], response[:, kept], noise[:, kept], power[:, kept]
    gains, delays_us = np.array([_gain_and_delay_us(frequency_hz, *of_axis) for of_axis in zip(response, power)]).T
    fit = GirfFit(axes, frequency_hz, response, noise, gains, delays_us)
    if fit.usual_noise.max() > NOISY:
        warn(f"The response is noisy, at {fit.usual_noise.max():.1e} up to 5 kHz. More averages would help.")
    return fit


def _figure(fit: GirfFit) -> Figure:
    figure = Figure((9, 6), layout="constrained")
    (magnitude, phase), (delay, noise) = figure.subplots(2, 2, sharex=True)
    is_shown = fit.frequency_hz <= SHOWN_UP_TO_HZ
    kilohertz = fit.frequency_hz[is_shown] / 1e3
    has_delay = kilohertz >= LEAST_DELAY_HZ / 1e3
    for axis, response, error in zip(fit.axes, fit.response[:, is_shown], fit.noise[:, is_shown]):
        style = {"color": f"C{'xyz'.index(axis)}", "linewidth": 0.8, "label": axis}
        phase_rad = np.unwrap(np.angle(response))
        magnitude.plot(kilohertz, np.abs(response), **style)
        phase.plot(kilohertz, np.degrees(phase_rad), **style)
        delay.plot(kilohertz[has_delay], -1e3 * phase_rad[has_delay] / (2 * math.pi * kilohertz[has_delay]), **style)
        noise.plot(kilohertz, error, **style)
    magnitude.set(ylabel="magnitude")
    magnitude.legend(frameon=False)
    phase.set(ylabel="phase (°)")
    delay.set(xlabel="frequency (kHz)", ylabel="delay (µs)")
    noise.set(xlabel="frequency (kHz)", ylabel="noise", yscale="log" if fit.noise.any() else "linear")
    return figure


def write_girf_report(fit: GirfFit, folder: Path) -> Path:
    report = Report(folder, TITLE)
    report.warnings("Warnings", collected_warnings("data"))
    section = report.section(
        "Response",
        "The played gradient's spectrum is the response times the nominal one's. Narrow peaks are mechanical "
        "resonances, and a slope near 0 Hz is from eddy currents.",
        *collected_remarks(),
    )
    section.tables.append(Table("Up to 5 kHz", ["Axis", "Gain", "Delay (µs)", "Noise"], _rows(fit)))
    caption = "The delay is minus the phase over the angular frequency. The noise is the response's standard error."
    report.figure("response", _figure(fit), caption)
    return report.write()
