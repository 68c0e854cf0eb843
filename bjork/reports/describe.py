"""Sentences and tables that both reports share."""

from collections.abc import Iterable, Mapping

from bjork.data.dataset import Source
from bjork.data.demo import DemoScans
from bjork.hardware.limits import LIMITS
from bjork.hardware.scanner import Scanner
from bjork.hardware.usage import excesses, readout_usage
from bjork.reports.page import Report, Table
from bjork.simulation.scan import Simulator
from bjork.simulation.slices import Slices
from bjork.trajectory.trajectory import Trajectory

MOST_NOTICES = 20


def describe_setting(simulator: Simulator, slices: Slices) -> str:
    noise = f"σ = {simulator.noise_std:g} for a sample of {simulator.noise_dwell_s * 1e6:g} µs"
    text = f"Images are {slices.geometry}, with a peak of 1 and noise of {noise}. "
    if isinstance(slices.source, DemoScans):
        text += "The scans are Colin27 (Holmes et al., 1998), with simulated coils and phase. "
        if slices.geometry.dims == 3:
            text += "The test volumes are the training head in other poses, with other coils. "
    else:
        text += "Single-coil scans get simulated coils. "
    if slices.field.maps:
        text += f"The reconstruction {'models' if slices.field.correct else 'ignores'} the off-resonance."
    return text


def limits_table(trajectories: Mapping[str, Trajectory], scanner: Scanner) -> Table:
    rows = []
    for name, trajectory in trajectories.items():
        shots, samples, _ = trajectory.k.shape
        size = f"{shots} × {samples} at {trajectory.dwell_s * 1e6:g} µs"
        usage = readout_usage(trajectory.k, trajectory.dwell_s, scanner)
        rows.append([name, size, *map(str, usage.values()), "exceeded" if excesses(usage) else "met"])
    header = ["trajectory", "shots × samples", *(limit.name for limit in LIMITS.values()), "limits"]
    return Table("Peaks during the readout", header, rows)


def add_scan_notices(report: Report, sources: Iterable[Source]) -> None:
    """Repeat the warnings about the scans, for whoever sees the page and not the terminal."""
    notices = list(dict.fromkeys(notice for source in sources for notice in source.notices))
    rest = f"And {len(notices) - MOST_NOTICES} more, which bjork prepare lists." if notices[MOST_NOTICES:] else ""
    if notices:
        report.section("Warnings about the scans", *notices[:MOST_NOTICES], rest)
