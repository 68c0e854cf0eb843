"""Tunes the spiral, so that a learned trajectory is judged against a good one."""

import functools
import hashlib
import json
import logging
from typing import Any, TypeVar

import numpy as np
import torch
from filelock import FileLock
from torch import nn

from bjork.data.catalogue import open_cache
from bjork.evaluation.scoring import Scorer
from bjork.files import write_text
from bjork.simulation.experiment import Experiment
from bjork.simulation.slices import Slices

log = logging.getLogger(__name__)
E = TypeVar("E", bound=Experiment)
GRID = {
    "thinning": (1, 1.25, 1.5, 2, 2.5, 3, 4, 6, 8, 12, 20),
    "power": (0.5, 1, 1.5, 2, 3, 4, 6),
    "extent": (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 1),
}
SPIRALS = {"spiral", "stack_of_spirals"}
MAX_SLICES = 12


def _with_shape(experiment: E, shape: dict[str, float]) -> E:
    spiral = experiment.trajectory.spiral.model_copy(update=shape)
    return experiment.model_copy(update={"trajectory": experiment.trajectory.model_copy(update={"spiral": spiral})})


def _search(experiment: Experiment, slices: Slices, recon: nn.Module, device: torch.device) -> dict[str, float]:
    """Climb on ``GRID`` until no neighbour is better. Diagonal steps count, since the keys trade off."""

    def shape(point: tuple[int, ...]) -> dict[str, float]:
        return {key: float(values[index]) for (key, values), index in zip(GRID.items(), point)}

    @functools.cache
    def psnr(point: tuple[int, ...]) -> float:
        if not all(0 <= index < len(values) for index, values in zip(point, GRID.values())):
            return -np.inf
        spiral = _with_shape(experiment, shape(point)).named_or_stored("spiral")
        scorer = Scorer(experiment.simulator(), slices, [(spiral, recon)], device)
        return float(np.mean([scorer.score(index)[0, 0] for index in slices.spread(MAX_SLICES)]))

    start = experiment.trajectory.spiral
    point = tuple(int(np.abs(np.subtract(values, getattr(start, key))).argmin()) for key, values in GRID.items())
    moves = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (1, 0, 1)]
    while True:
        neighbours = (tuple(i + sign * d for i, d in zip(point, move)) for move in moves for sign in (1, -1))
        if (better := next((near for near in neighbours if psnr(near) > psnr(point) + 1e-3), None)) is None:
            return shape(point)
        point = better


def with_tuned_spiral(experiment: E, slices: Slices, recon: nn.Module, device: torch.device) -> E:
    """The experiment with the spiral that does best on ``slices``. The answer is kept in the cache."""
    if not experiment.trajectory.spiral.tune:
        return experiment
    if not len(slices):
        log.info("There are no validation scans to tune the spiral on, so it has the experiment's stored shape.")
        return experiment
    relevant: dict[str, Any] = {
        **dict.fromkeys(("image", "noise_std", "field", "scanner"), True),
        "data": {"virtual_coils", "simulated_coils", "seed"},
        "trajectory": {"shots", "samples", "dwell_us", "spiral"},
    }
    recon_settings = {key: value for key, value in vars(recon).items() if key[0] != "_" and key != "gradient"}
    key = json.dumps([experiment.model_dump(include=relevant), slices.source.fingerprint(), recon_settings, GRID])
    path = open_cache(experiment.data, experiment.image).folder / "spirals" / hashlib.sha256(key.encode()).hexdigest()
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        if not path.exists():
            log.info("Tuning the spiral on validation scans…")
            write_text(path, json.dumps(_search(experiment, slices, recon, device)))
        shape = json.loads(path.read_text())
    log.info("Spiral: %s.", ", ".join(f"{name} {value:g}" for name, value in shape.items()))
    return _with_shape(experiment, shape)
