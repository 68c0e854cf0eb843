"""Tunes the spiral, so that a learned trajectory is judged against a good one."""

import hashlib
import json
import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from filelock import FileLock
from torch import nn

from bjork.data.catalogue import open_cache
from bjork.data.settings import Preparation
from bjork.evaluation.metrics import PSNR
from bjork.evaluation.scoring import Scorer
from bjork.files import write_text
from bjork.progress import progress
from bjork.simulation.simulator import Simulator
from bjork.simulation.slices import Slices
from bjork.trajectory.design import Design
from bjork.trajectory.hand_designs import named_or_stored_trajectory
from bjork.trajectory.settings import SpiralShape

log = logging.getLogger(__name__)
GRID = {
    "thinning": (1, 1.25, 1.5, 2, 2.5, 3, 4, 6, 8, 12, 20),
    "power": (0.5, 1, 1.5, 2, 3, 4, 6),
    "extent": (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 1),
}
MOVES = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (1, 0, 1)]  # diagonal steps count, since the keys trade off
MIN_GAIN_DB = 1e-3
MAX_SLICES = 12
CACHE_VERSION = 3  # raise it when the same settings come to give other scores
Point = tuple[int, ...]  # an index into each row of GRID


def _shape_at(point: Point) -> SpiralShape:
    keys = {key: GRID[key][index] for key, index in zip(GRID, point)}
    return SpiralShape(**keys)


def _nearest_point(shape: SpiralShape) -> Point:
    indices = []
    for key, values in GRID.items():
        distances = np.abs(np.subtract(values, getattr(shape, key)))
        indices.append(int(distances.argmin()))
    return tuple(indices)


def _is_on_grid(point: Point) -> bool:
    return all(0 <= index < len(values) for index, values in zip(point, GRID.values()))


def _neighbours(point: Point) -> list[Point]:
    moved = []
    for move in MOVES:
        for sign in (1, -1):
            moved.append(tuple(index + sign * step for index, step in zip(point, move)))
    return list(filter(_is_on_grid, moved))


def _climb(start: SpiralShape, psnr_of: Callable[[SpiralShape], float]) -> SpiralShape:
    """Step to the first better neighbour on ``GRID``, until there is none."""
    point = _nearest_point(start)
    known: dict[Point, float] = {}
    with progress("Trying spirals", None) as advance:

        def psnr(at: Point) -> float:
            if at not in known:
                known[at] = psnr_of(_shape_at(at))
                advance(f"best {max(known.values()):.2f} dB")
            return known[at]

        def better_than(here: Point) -> Point | None:
            for near in _neighbours(here):
                if psnr(near) > psnr(here) + MIN_GAIN_DB:
                    return near
            return None

        while better := better_than(point):
            point = better
    return _shape_at(point)


def _recon_arguments(recon: nn.Module) -> dict[str, object]:
    """Those that change its image."""
    ignored = ("gradient", "training")
    return {key: value for key, value in vars(recon).items() if not key.startswith("_") and key not in ignored}


def _digest(values: np.ndarray) -> str:
    return hashlib.sha256(values.tobytes()).hexdigest()


def _field_digests(slices: Slices) -> list[str]:
    """Of the B0 maps in the user's files, which the settings only name."""
    if slices.field.maps in (None, "simulated"):
        return []
    maps = (slices[index].fieldmap_hz for index in slices.spread(MAX_SLICES))
    return [_digest(b0_hz.numpy(force=True)) for b0_hz in maps if b0_hz is not None]


def _cache_entry(design: Design, simulator: Simulator, slices: Slices, recon: nn.Module) -> Path:
    """It is named after all that the answer depends on."""
    data_keys = {"virtual_coils", "simulated_coils", "seed", "full_heads", *Preparation.model_fields}
    facts = (
        design,
        design.scanner.coil,  # the settings only name its file
        simulator.noise_at(design.clock.dwell_s),
        (simulator.nufft, simulator.t2star_s, simulator.unknown_delay_s),
        [_digest(values) for values in vars(simulator.girf).values()],
        slices.field,
        _field_digests(slices),
        slices.settings.model_dump(include=data_keys),
        slices.source.fingerprint(),
        type(recon),
        [_recon_arguments(layer) for layer in recon.modules()],
        [_digest(weights.numpy(force=True)) for weights in recon.state_dict().values()],
        GRID,
    )
    text = ascii((CACHE_VERSION, facts))
    name = hashlib.sha256(text.encode()).hexdigest()
    cache = open_cache(slices.settings, slices.geometry)
    return cache.folder / "spirals" / name


def with_tuned_spiral(
    design: Design, simulator: Simulator, slices: Slices, recon: nn.Module, device: torch.device
) -> Design:
    """Give the design with the spiral that has the best PSNR. The answer is kept in the cache.

    Args:
        design: its spiral is where the search starts.
        simulator: scans the slices.
        slices: the validation scans.
        recon: the reconstruction to tune under.
        device: where the scans are simulated.
    """
    if not len(slices):
        log.info("There are no validation scans to tune the spiral on, so it has the experiment's stored shape.")
        return design

    def psnr_of(shape: SpiralShape) -> float:
        spiral = named_or_stored_trajectory("spiral", replace(design, spiral=shape))
        scorer = Scorer(simulator, slices, [(spiral, recon)], device)
        psnrs = [scorer.score(index)[0, PSNR] for index in slices.spread(MAX_SLICES)]
        return float(np.mean(psnrs))

    path = _cache_entry(design, simulator, slices, recon)
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        if not path.exists():
            log.info("Tuning the spiral on validation scans, once for these settings…")
            best = _climb(design.spiral, psnr_of)
            write_text(path, best.model_dump_json())
        shape = SpiralShape(**json.loads(path.read_text()))
    keys = [f"{name} {value:g}" for name, value in shape]
    log.info("Spiral: %s.", ", ".join(keys))
    return replace(design, spiral=shape)
