"""Settings for a comparison."""

from typing import Annotated, Literal

from pydantic import NonNegativeInt

from bjork.settings import OneOrMore, Processes, UserPath, key
from bjork.simulation.settings import Experiment

Convention = Literal["slice", "volume"]


class Comparison(Experiment):
    trajectories: Annotated[tuple[str, ...], OneOrMore] = key(
        ("radial", "spiral"), "Run folders, trajectory files or named shapes", min_length=1
    )
    recons: Annotated[tuple[str, ...], OneOrMore] | None = key(
        None, "Options of the recon group; null is the one that recon= picks"
    )
    weights: Annotated[tuple[UserPath, ...], OneOrMore] = key((), "Runs or checkpoints with trained networks")
    baseline: str | None = key(
        None, "What gains refer to, after the spiral; null is the first named shape, or else the first trajectory"
    )
    convention: Convention = key("slice", "Score each slice, or each volume as fastMRI does")
    processes: Processes = key(1, "Worker processes, spread over the GPUs")
    seed: NonNegativeInt = key(
        0, "Added to data.seed, to draw other coils and noise; 0 gives those of training's report"
    )
