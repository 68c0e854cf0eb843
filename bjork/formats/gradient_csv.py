"""The readout's gradients as a CSV table."""

from pathlib import Path

import numpy as np

from bjork.files import write_csv
from bjork.formats.settings import Units
from bjork.hardware.scanner import GAMMA_HZ_PER_T
from bjork.hardware.waveform import Waveform
from bjork.trajectory.trajectory import Trajectory

UNITS = ("per_m",)


def write_trajectory(path: Path, trajectory: Trajectory, units: Units) -> str:
    gradient_mT_per_m = Waveform.of_readout(trajectory.k, trajectory.dwell_s).gradient_hz_per_m / GAMMA_HZ_PER_T * 1e3
    rows = (
        [shot, (step + 0.5) * trajectory.dwell_s, *gradient_mT_per_m[shot, step].tolist()]
        for shot, step in np.ndindex(gradient_mT_per_m.shape[:2])
    )
    write_csv(path, ["shot", "time_s", *(f"g{axis}_mT_per_m" for axis in "xyz"[: trajectory.geometry.dims])], rows)
    return "gradients in mT/m between the samples"
