"""The settings that an evaluation takes over from the run or the trajectory that it scores."""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from bjork.formats.run_settings import read_run_settings
from bjork.simulation.settings import Experiment
from bjork.trajectory.shapes import SHAPES
from bjork.trajectory.trajectory import Trajectory
from bjork.values import Values, overlaid


def inherited(trajectory: Trajectory, run_settings: Mapping[str, Any] | None) -> Values:
    """The run's experiment, if there is a run. The named shapes get the trajectory's size, and so its scan time."""
    experiment = {name: value for name, value in (run_settings or {}).items() if name in Experiment.model_fields}
    shots, samples, _ = trajectory.k.shape
    size = {"shots": shots, "samples": samples, "dwell_us": round(trajectory.dwell_s * 1e6, 9)}
    if run_dwell_us := experiment.get("trajectory", {}).get("dwell_us"):  # it differs if the run started from a file
        experiment["noise_std"] = experiment.get("noise_std", 0) * math.sqrt(run_dwell_us / size["dwell_us"])
    return overlaid(experiment, {"image": trajectory.geometry.model_dump(mode="json"), "trajectory": size})


def stored_run(sources: Iterable[Trajectory | str]) -> Values:
    """The same for the first source that is a run folder, or else for the first that is no named shape."""
    own = [source for source in sources if isinstance(source, Trajectory) or Path(source).expanduser().exists()]
    own = [source for source in own if source not in SHAPES]
    for source in own:
        if isinstance(source, str) and (settings := read_run_settings(source)):
            return inherited(Trajectory.read(source), settings)
    if not own:
        return {}
    return inherited(own[0] if isinstance(own[0], Trajectory) else Trajectory.read(own[0]), None)
