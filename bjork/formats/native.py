"""Bjork's own ``trajectory.h5``, which ``Trajectory`` reads and writes itself."""

from pathlib import Path

from bjork.formats.coordinates import Content
from bjork.formats.settings import Hints, Units
from bjork.trajectory.trajectory import Trajectory

UNITS = ("per_m",)


def read_trajectory(path: Path, hints: Hints) -> Content:
    stored = Trajectory.read(path)
    geometry = stored.geometry
    return Content(stored.k, "trajectory.h5", "per_m", stored.dwell_s * 1e6, geometry.fov_mm, geometry.matrix, True)


def write_trajectory(path: Path, trajectory: Trajectory, units: Units) -> str:
    trajectory.save(path)
    return f"(shots, samples, dims) in {units}"
