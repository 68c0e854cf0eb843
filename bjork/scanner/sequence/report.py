"""The page of ``bjork check``."""

import textwrap
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bjork.core.kspace.trajectory import Acceleration, duration_text
from bjork.core.report import Report, Table, require_room_for_page
from bjork.scanner.limits.acoustic import binned, spectrum
from bjork.scanner.limits.base import Curve, Limit
from bjork.scanner.sequence.verdict import Verdict
from bjork.scanner.waveform import Waveform

TITLE = "Bjork check"
CLOSE_UP_S = 0.024
NEAR_THE_PEAK = 0.999
PANEL_INCHES = 1.8
MOST_POINTS = 4000
LOWEST_TOP_HZ = 2500  # of the spectrum that is shown
SPECTRUM_STEP_HZ = 25
UNCHECKED = "SAR, cardiac stimulation, the amplifiers' heating and loudness are not checked."


def _joined(pieces: Iterable[Curve]) -> Curve:
    times_s, magnitudes = map(np.concatenate, zip(*pieces))
    order = np.argsort(times_s, kind="stable")
    return Curve(times_s[order], magnitudes[order])


def _thinned(curve: Curve) -> Curve:
    """The largest value of each part of a long curve, at its own time."""
    count = len(curve.magnitudes)
    size = count // MOST_POINTS + 1
    padded = np.pad(curve.magnitudes, (0, -count % size), constant_values=-1).reshape(-1, size)
    kept = np.arange(0, count, size) + padded.argmax(1)
    return Curve(curve.times_s[kept], curve.magnitudes[kept])


def _courses(verdict: Verdict) -> dict[Limit, Curve]:
    """Each limit with a memory, over the whole sequence."""
    limits = [limit for limit in _measured_limits(verdict) if limit.memory_s]
    pieces: dict[Limit, list[Curve]] = {limit: [] for limit in limits}
    for stretch in verdict.timeline.stretches(max(limit.reach_s for limit in limits)):
        for limit in limits:
            times_s, magnitudes = _thinned(_joined(stretch.curves(limit)))
            pieces[limit] += [Curve(times_s + offset_s, magnitudes) for offset_s in stretch.offsets_s]
    return {limit: _thinned(_joined(of_limit)) for limit, of_limit in pieces.items()}


def _draw_against_ceiling(axes: Axes, limit: Limit, curve: Curve, units_per_s: float) -> None:
    axes.plot(curve.times_s * units_per_s, curve.magnitudes, linewidth=0.7)
    if limit.ceiling is not None:
        axes.axhline(limit.ceiling, color="tab:red", linestyle="--", linewidth=1)
    axes.set_ylabel(textwrap.fill(f"{limit.label} ({limit.unit})", 22), fontsize=9)
    axes.set_ylim(bottom=0)


def _measured_limits(verdict: Verdict) -> list[Limit]:
    limits = [reading.limit for reading in verdict.usage.values()]
    return [limit for limit in limits if limit.is_measured and not limit.is_for_readouts]


def _draw_rf_and_adc(axes: Axes, verdict: Verdict, start_s: float, end_s: float) -> None:
    pulses, windows_s = verdict.timeline.activity(start_s, end_s)
    microtesla_per_hz = 1e3 * verdict.scanner.millitesla_per_hz
    for number, pulse in enumerate(pulses):
        times_s, b1_hz = _thinned(Curve(*pulse))
        axes.fill_between(times_s * 1e3, b1_hz * microtesla_per_hz, color="tab:purple", label=None if number else "RF")
    for number, (opening_s, closing_s) in enumerate(windows_s):
        axes.axvspan(opening_s * 1e3, closing_s * 1e3, color="tab:gray", alpha=0.3, label=None if number else "ADC")
    axes.set_ylabel("B1 (µT)", fontsize=9)
    axes.set_ylim(bottom=0)
    if pulses or windows_s:
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)


def _close_up_figure(verdict: Verdict, pns: Curve) -> Figure:
    """The RF, the ADC, the gradients, each limit without a memory, and the PNS, around the peak of that."""
    timeline = verdict.timeline
    pns_limit = verdict.usage["stimulation"].limit
    limits = [limit for limit in _measured_limits(verdict) if not limit.memory_s or limit is pns_limit]
    # Dummy shots reach the peak too, so the last time that comes near it is shown.
    peak_s = pns.times_s[pns.magnitudes >= NEAR_THE_PEAK * pns.magnitudes.max()][-1]
    end_s = max(min(max(peak_s + CLOSE_UP_S / 2, CLOSE_UP_S), timeline.duration_s), verdict.scanner.raster_s)
    start_s = max(0, end_s - CLOSE_UP_S)
    times_s = np.linspace(start_s, end_s, MOST_POINTS)
    waveform = timeline.around(start_s - pns_limit.reach_s, end_s + pns_limit.reach_s)

    figure = Figure((10, 0.6 + PANEL_INCHES * (2 + len(limits))), layout="constrained")
    rf_panel, gradient_panel, *panels = figure.subplots(2 + len(limits), sharex=True)
    _draw_rf_and_adc(rf_panel, verdict, start_s, end_s)
    shown = Waveform(times_s, waveform.at(times_s))
    gradient_mT_per_m = shown.gradient_hz_per_m * verdict.scanner.millitesla_per_hz
    gradient_panel.plot(times_s * 1e3, gradient_mT_per_m, linewidth=0.8, label=list("xyz"))
    gradient_panel.set_ylabel("each axis\n(mT/m)", fontsize=9)
    gradient_panel.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)
    for axes, limit in zip(panels, limits):
        curve = _joined(limit.curves(waveform if limit.memory_s else shown))
        _draw_against_ceiling(axes, limit, curve, 1e3)
    panels[-1].set(xlabel="time (ms)", xlim=(start_s * 1e3, end_s * 1e3))
    return figure


def _course_figure(courses: dict[Limit, Curve]) -> Figure:
    figure = Figure((10, 0.6 + PANEL_INCHES * len(courses)), layout="constrained")
    panels = figure.subplots(len(courses), sharex=True, squeeze=False)[:, 0]
    for axes, (limit, curve) in zip(panels, courses.items()):
        _draw_against_ceiling(axes, limit, curve, 1)
    panels[-1].set_xlabel("time (s)")
    return figure


def _power_in_ranges(verdict: Verdict, edges_hz: np.ndarray) -> np.ndarray:
    """``(axis, range)``: the gradient's mean square over the whole sequence, within ranges of frequency."""
    energy = np.zeros((3, len(edges_hz) - 1))
    duration_s = 0.0
    for stretch in verdict.timeline.stretches(reach_s=0):
        _, means, step_s = binned(stretch.waveform, edges_hz[-1])
        frequencies_hz, values = spectrum(means, step_s)
        energies = 2 * np.abs(values * step_s) ** 2 * frequencies_hz[1]  # by Parseval
        repeats = len(stretch.offsets_s)
        for axis, weights in enumerate(energies.T):
            energy[axis] += repeats * np.histogram(frequencies_hz, edges_hz, weights=weights)[0]
        duration_s += repeats * len(means) * step_s
    return energy / duration_s


def _spectrum_figure(verdict: Verdict) -> Figure:
    bands = verdict.scanner.bands_hz
    past_each_band_hz = [1.2 * high_hz for _, high_hz in bands]
    top_hz = max([LOWEST_TOP_HZ, *past_each_band_hz])
    edges_hz = np.arange(0, top_hz, SPECTRUM_STEP_HZ) - SPECTRUM_STEP_HZ / 2

    figure = Figure((10, 3.2), layout="constrained")
    axes = figure.subplots()
    for name, power in zip("xyz", _power_in_ranges(verdict, edges_hz)):
        axes.stairs(np.sqrt(power) * verdict.scanner.millitesla_per_hz, edges_hz, label=name)
    for number, band in enumerate(bands):
        axes.axvspan(*band, color="tab:red", alpha=0.15, label=None if number else "acoustic band")
    axes.set(xlabel="frequency (Hz)", ylabel=f"RMS within {SPECTRUM_STEP_HZ} Hz (mT/m)", xlim=(0, edges_hz[-1]))
    axes.legend(frameon=False)
    return figure


def require_room_for_check(folder: Path) -> None:
    """Refuse a folder that ``write_check`` could not write to, or only at the cost of a file."""
    require_room_for_page(folder / "check.html", TITLE)


def write_check(verdict: Verdict, acceleration: Acceleration | None, name: str, folder: Path) -> None:
    """Write ``check.html``. Every limit in the table has its line and its panel there."""
    report = Report(folder, f"{TITLE}: {name}")
    section = report.section("Verdict", f"It {verdict.outcome}.", *verdict.warnings, UNCHECKED)
    rows = [[label, text] for label, text in verdict.readings.items()]
    section.tables.append(Table("Peaks over the whole sequence", ["", ""], rows))
    unknown = "unknown, since the file does not say which readouts make an image"
    size = [["Acceleration", str(acceleration or unknown)], ["Scan time", duration_text(verdict.timeline.duration_s)]]
    section.tables.append(Table("The scan", ["", ""], size))
    report.section("Waveforms")
    courses = _courses(verdict)
    close_up = _close_up_figure(verdict, courses[verdict.usage["stimulation"].limit])
    report.figure("check_waveforms", close_up, "Around the peak of stimulation. Limits are dashed.")
    report.section("Over the whole sequence")
    report.figure("check_course", _course_figure(courses), "Each point is the largest value near its time.")
    report.section("Spectrum")
    report.figure("check_spectrum", _spectrum_figure(verdict), "The gradients' spectrum.")
    report.write("check.html")
