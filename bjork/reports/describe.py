"""Sentences and tables that both reports share."""

from collections.abc import Mapping

from bjork.data.demo import DemoScans
from bjork.hardware.scanner import Scanner, readout_usage
from bjork.reports.page import Table
from bjork.simulation.experiment import Experiment
from bjork.simulation.slices import Slices
from bjork.trajectory.file import Trajectory


def describe_setting(experiment: Experiment, slices: Slices) -> str:
    text = f"Images are {experiment.image}, with a peak of 1 and noise of σ = {experiment.noise_std:g} per sample. "
    if isinstance(slices.source, DemoScans):
        text += "The scans are Colin27 (Holmes et al., 1998), with simulated coils and phase. "
        if experiment.image.dims == 3:
            text += "The test volumes are the training head in other poses, with other coils. "
    else:
        text += "Single-coil scans get simulated coils. "
    if experiment.field.maps:
        text += f"The reconstruction {'models' if experiment.field.correct else 'ignores'} the off-resonance."
    return text


def limits_table(trajectories: Mapping[str, Trajectory], scanner: Scanner) -> Table:
    rows = []
    for name, trajectory in trajectories.items():
        usage, (shots, samples, _) = (readout_usage(trajectory.k, trajectory.dwell_s, scanner), trajectory.k.shape)
        size = f"{shots} × {samples} at {trajectory.dwell_s * 1e6:g} µs"
        verdict = "exceeded" if usage.excesses(scanner) else "met"
        rows.append([name, size, f"{usage.gradient:.1%}", f"{usage.slew:.1%}", f"{usage.stimulation:.0%}", verdict])
    limits = f"{scanner.max_gradient_mT_per_m:g} mT/m and {scanner.max_slew_T_per_m_per_s:g} T/m/s"
    header = ["trajectory", "shots × samples", "gradient", "slew", "nerve stimulation (model)", "limits"]
    return Table(f"Use of {limits} during the readout", header, rows)
