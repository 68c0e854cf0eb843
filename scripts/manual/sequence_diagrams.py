"""Draws a diagram of each kind of sequence, from the files that Bjork exports."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import bjork
from scripts.manual.saving import save

POINTS = 20_000
BEFORE_PULSE_S = 1e-4
View = tuple[str, float, float]  # a title, and from when to when in s


def _draw_view(column: Sequence[Any], verdict: bjork.Verdict, view: View) -> None:
    title, start_s, end_s = view
    rf_axes, *gradient_axes, adc_axes = column
    millitesla_per_hz = verdict.scanner.millitesla_per_hz
    pulses, windows_s = verdict.timeline.activity(start_s, end_s)
    for times_s, b1_hz in pulses:
        rf_axes.fill_between(1e3 * (times_s - start_s), 1e3 * millitesla_per_hz * b1_hz, color="tab:purple")
    for window_s in windows_s:
        adc_axes.fill_between(1e3 * (np.array(window_s) - start_s), 1, color="tab:gray")
    times_s = np.linspace(start_s, end_s, POINTS)
    gradients = verdict.timeline.around(start_s, end_s).at(times_s) * millitesla_per_hz
    for axes, gradient in zip(gradient_axes, gradients.T):
        axes.plot(1e3 * (times_s - start_s), gradient, linewidth=0.9)
    rf_axes.set_title(title, fontsize=10)
    adc_axes.set(xlabel="time (ms)", xlim=(0, 1e3 * (end_s - start_s)), ylim=(0, 1.5), yticks=[])


def _diagram(verdict: bjork.Verdict, *views: View) -> Figure:
    figure = Figure((9, 4.2), layout="constrained")
    grid = figure.subplots(5, len(views), sharex="col", sharey="row", squeeze=False, height_ratios=[3, 3, 3, 3, 1])
    for column, view in zip(grid.T, views):
        _draw_view(column, verdict, view)
    strongest = max(abs(limit) for axes in grid[1:4, 0] for limit in axes.get_ylim())
    for axes in grid[1:4, 0]:
        axes.set_ylim(-strongest, strongest)
    for axes, label in zip(grid[:, 0], ("|B1| (µT)", "Gx (mT/m)", "Gy (mT/m)", "Gz (mT/m)", "ADC")):
        axes.set_ylabel(label, rotation=0, ha="right", va="center")
    return figure


def _pulse_starts_s(verdict: bjork.Verdict) -> list[float]:
    pulses, _ = verdict.timeline.activity(0, verdict.timeline.duration_s)
    return [times_s[0] - BEFORE_PULSE_S for times_s, _ in pulses]


def gradient_echo(folder: Path) -> Figure:
    spiral = bjork.named_trajectory("spiral", matrix=128, shots=4, samples=1000)
    export = bjork.export(spiral, folder / "spiral.seq", fat_saturation=True, dummy_shots=0)
    title = "One TR: fat saturation and its spoiler, excitation, a spiral readout, and the rewinder with a spoiler"
    return _diagram(export.verdict, (title, 0, export.tr_s))


def calibration(folder: Path) -> Figure:
    spiral = bjork.named_trajectory("spiral", matrix=128, shots=4, samples=1000)
    verdict = bjork.export(spiral, folder / "calibration.seq", calibration=True).verdict
    title = "The calibration scan's last line, at its two echo times"
    return _diagram(verdict, (title, _pulse_starts_s(verdict)[-2], verdict.timeline.duration_s))


def mprage(folder: Path) -> Figure:
    size: dict[str, Any] = {"matrix": [48, 48, 36], "shots": 96, "samples": 192, "dwell_us": 10, "wave": {"turns": 6}}
    waves = bjork.named_trajectory("wave_caipi", fov_mm=[240, 240, 180], readout_axis=1, **size)
    export = bjork.export(waves, folder / "mprage.seq", kind="mprage", dummy_shots=0)
    shot_s = _pulse_starts_s(export.verdict)[40]
    whole = "An inversion, the TI, a train of shots, and the recovery", -0.02, export.verdict.timeline.duration_s
    return _diagram(export.verdict, whole, ("One shot of a wave", shot_s, shot_s + export.tr_s))


def girf(folder: Path) -> Figure:
    verdict = bjork.export_girf_scan(folder / "girf.seq", axes="x", averages=1)
    _, windows_s = verdict.timeline.activity(0, verdict.timeline.duration_s)
    (triangle_s, _), (chirp_s, _) = windows_s[len(windows_s) // 2], windows_s[-1]
    triangle = "A thin slice, and a triangle as the test pulse", triangle_s - 0.008, triangle_s + 0.016
    return _diagram(verdict, triangle, ("A chirp as the test pulse", chirp_s - 0.008, chirp_s + 0.042))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for draw in (gradient_echo, calibration, mprage, girf):
            save(draw(Path(folder)), f"sequence_{draw.__name__}")


if __name__ == "__main__":
    main()
