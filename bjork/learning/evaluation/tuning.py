"""Tunes the hand designs, so that a learned trajectory is judged against good ones."""

import hashlib
import itertools
import json
import logging
from collections.abc import Callable, Collection, Iterable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from pydantic import TypeAdapter
from torch import nn

from bjork.core.errors import BjorkError
from bjork.core.files import lock_if_possible, write_text
from bjork.core.kspace.trajectory import Trajectory
from bjork.core.notes import warn
from bjork.data.datasets.catalogue import open_cache
from bjork.data.datasets.settings import Preparation
from bjork.learning.evaluation.slice_scorer import SliceScorer
from bjork.learning.plugins import code_digest
from bjork.learning.ranks import ALONE, Ranks
from bjork.learning.simulation.simulator import Simulator
from bjork.learning.simulation.slices import Slices
from bjork.recon.adaptive import Adaptive
from bjork.recon.network import is_current_network
from bjork.scanner.limits import ScannerLimits
from bjork.trajectory.designs.design import Design
from bjork.trajectory.designs.shape_search import Trial, best_shape
from bjork.trajectory.designs.shapes import GRIDS, Shape, shape_of, with_shape
from bjork.trajectory.designs.spiral import GOLDEN_TURN
from bjork.trajectory.designs.table import EVEN_SPIRAL, HAND_DESIGNS, SPIRALS, STRAIGHT, named_or_stored_trajectory

log = logging.getLogger(__name__)
MAX_SLICES = 12
FEW_SLICES = 4  # so few cannot stand for each other, and each candidate is scored on all
HOPELESS_DB = 3  # behind a favourite, for a design that is tuned on the very slice that both are scored on
CACHE_VERSION = 7  # raise it when the same settings come to give other scores
KEPT_SHARE = 0.25  # of the device's memory, for the scans that all candidates are scored on
TrialScorer = Callable[[list[Trial]], list[float]]


def _digest(values: np.ndarray) -> str:
    return hashlib.sha256(values.tobytes()).hexdigest()


def _attribute_text(value: object) -> object:
    """A function's text holds its address, and a tensor's only some of its values."""
    if isinstance(value, torch.Tensor):
        value = value.numpy(force=True)
    if isinstance(value, np.ndarray):
        return _digest(value)
    return (value, code_digest(value)) if callable(value) else value


def _layer_facts(layer: nn.Module) -> tuple[object, ...]:
    """All but its weights that changes a layer's image."""
    ignored = ("gradient", "training")
    public = {key: value for key, value in vars(layer).items() if not key.startswith("_") and key not in ignored}
    return type(layer), code_digest(layer), {key: _attribute_text(value) for key, value in public.items()}


def _field_digests(slices: Slices) -> list[str]:
    """Of the B0 maps in the user's files, which the settings only name."""
    if not slices.field.stored:
        return []
    maps = (slices[index].fieldmap_hz for index in slices.spread(MAX_SLICES))
    return [_digest(b0_hz.numpy(force=True)) for b0_hz in maps if b0_hz is not None]


def _design_facts(name: str, design: Design) -> tuple[object, ...]:
    """Straight lines are the same under any scanner and sequence, so only T1 recovery ties their scores to those."""
    if name in STRAIGHT:
        return design.geometry, design.shots, design.clock, design.readout_axis, shape_of(name, design)
    return design, design.scanner.coil  # the settings only name the coil's file


def _cached_shape(entry: Path) -> Shape | None:
    """None if the entry is missing or damaged."""
    with suppress(OSError, ValueError):
        return TypeAdapter(dict[str, int | float]).validate_json(entry.read_bytes())
    return None


def _cache_shape(entry: Path, shape: Shape) -> None:
    try:
        write_text(entry, json.dumps(shape))
    except BjorkError:
        cache = entry.parents[1]
        message = f"The cache {cache} cannot be added to, so each job tunes anew; set data.cache_dir to keep shapes."
        warn(message, about="job", path=cache)


def _strata(slices: Slices, indices: list[int]) -> list[list[int]]:
    """Enlarged heads want other shapes than the rest. Each group starts in its middle, and spreads out from there."""
    if slices.geometry.dims == 2 and len(indices) <= FEW_SLICES:
        return [[index] for index in indices]
    strata = []
    for _, members in itertools.groupby(indices, slices.is_enlarged):
        group = list(members)
        places = (0.5 + GOLDEN_TURN * np.arange(len(group))) % 1
        strata.append([group[rank] for rank in places.argsort().argsort()])
    return strata


def has_sequence_limits(design: Design) -> bool:
    acquisition = design.sequencer.acquisition_for(design.geometry, design.clock)
    return bool(ScannerLimits(design.scanner, acquisition).sequence_limits)


def _tuned_as(name: str, design: Design) -> str:
    """Several names may stand for the plain spiral."""
    is_plain_spiral = name == "stack_of_spirals" or (name == EVEN_SPIRAL and not has_sequence_limits(design))
    return "spiral" if is_plain_spiral else name


def _fits(name: str, design: Design) -> bool:
    try:
        return not design.sequencer.faults(named_or_stored_trajectory(name, design))
    except BjorkError:
        return False


def further_designs(design: Design, compared: Iterable[str]) -> list[str]:
    """Name every other hand design that can be made in this size, and played."""
    known = {_tuned_as(name, design) for name in compared}
    others = [name for name in HAND_DESIGNS if name not in known and _tuned_as(name, design) == name]
    return [name for name in others if _fits(name, design)]


def warn_of_untuned(designs: Iterable[str]) -> None:
    if untuned := list(dict.fromkeys(name for name in designs if name in GRIDS)):
        verbs = "has its stored shape, and was" if len(untuned) == 1 else "have their stored shapes, and were"
        warn(f"{', '.join(untuned)} {verbs} not tuned on validation scans; tuning may do better.", about="scores")


class TuneWith(NamedTuple):
    """The reconstruction of ``trajectory.tune_with``, and whether the user has chosen it."""

    recon: nn.Module
    is_chosen: bool = False

    def for_start(self, recon: nn.Module) -> nn.Module:
        """Give what a run's start is tuned under. A trained network prefers nearly the shape that ``adaptive`` does."""
        return Adaptive() if is_current_network(recon) and not self.is_chosen else self.recon

    def for_baseline(self, scoring_recon: nn.Module) -> nn.Module:
        return self.recon if self.is_chosen else scoring_recon

    def is_weak_for(self, scoring_recon: nn.Module) -> bool:
        return self.is_chosen and type(scoring_recon) is not type(self.recon)

    def warn_if_weak_for(self, scoring_recons: Iterable[nn.Module]) -> None:
        if any(map(self.is_weak_for, scoring_recons)):
            warn(
                f"The hand designs are tuned under {type(self.recon).__name__}, as you have set. "
                "They may do better if they are tuned under the reconstruction that scores them.",
                about="scores",
            )


@dataclass(frozen=True)
class DesignTuner:
    """Makes each hand design with the shape that has the best PSNR. The answers are kept in the cache."""

    design: Design
    simulator: Simulator
    slices: Slices | None  # the validation scans. Without any, the stored shapes stay.
    device: torch.device
    region: torch.Tensor | None = None  # where that PSNR is measured, if not on the whole image
    # The designs that are expected to win. Any other is first tuned on one slice, and keeps that shape if it is still
    # far behind.
    favourites: Collection[str] = ()
    ranks: Ranks = ALONE  # they share the candidates, and so must all ask for the same designs in turn
    found: dict[Path, Shape] = field(default_factory=dict)  # the shapes so far, by their entries in the cache

    def _cache_entry(self, name: str, slices: Slices, recon: nn.Module, most: int) -> Path:
        """It is named after all that the answer depends on."""
        design, simulator = self.design, self.simulator
        data_keys = {"virtual_coils", "simulated_coils", "coil_array", "seed", "full_heads", *Preparation.model_fields}
        data_keys.remove("orientation")  # the fingerprint has it
        facts = (
            name,
            *_design_facts(name, design),
            simulator.noise_at(design.clock.dwell_s),
            (simulator.nufft, simulator.t2star_s, simulator.unknown_delay_s),
            (simulator.sequencer, simulator.noise_signal, simulator.noise_white_matter),
            [_digest(values) for values in vars(simulator.girf).values()],
            (slices.field, slices.calibration_noise_std),
            _field_digests(slices),
            slices.settings.model_dump(include=data_keys),
            slices.source.fingerprint(),
            [_layer_facts(layer) for layer in recon.modules()],
            [_attribute_text(weights) for weights in recon.state_dict().values()],
            GRIDS[name],
            most,
            None if self.region is None else (self.region.shape, _attribute_text(self.region)),
        )
        text = ascii((CACHE_VERSION, facts))
        cache = open_cache(slices.settings, slices.geometry)
        return cache.folder / "spirals" / hashlib.sha256(text.encode()).hexdigest()

    def _scorer_of_trials(self, name: str, recon: nn.Module, slices: Slices, indices: list[int]) -> TrialScorer:
        """It keeps those slices. Shapes that give the same trajectory are scored once."""
        scorer = SliceScorer(self.simulator, slices, [], self.device, region=self.region)
        samples = self.design.shots * self.design.clock.samples
        scorer = scorer.keeping(indices, samples, KEPT_SHARE / self.ranks.total)
        known: dict[tuple[str, int], float] = {}

        @lru_cache(2)  # a candidate, and the shape that it is to beat
        def trajectory_of(shape: tuple[tuple[str, float], ...]) -> Trajectory:
            return self.with_shape(name, dict(shape))

        def psnr(trial: Trial) -> float:
            trajectory = trajectory_of(trial.shape)
            key = _digest(trajectory.k), trial.slice
            if key not in known:
                (known[key],) = replace(scorer, pairs=[(trajectory, recon)]).psnrs(trial.slice)
            return known[key]

        return partial(self.ranks.shared_out, psnr)

    def _psnr_on_one_slice(self, name: str, shape: Shape, recon: nn.Module, slices: Slices) -> float:
        (index,) = slices.spread(1)
        return self._scorer_of_trials(name, recon, slices, [index])([Trial(tuple(shape.items()), index)])[0]

    def _best_shape(self, name: str, recon: nn.Module, slices: Slices, most: int) -> Shape:
        """Only the first rank's cache counts, since each node may have its own."""
        path = self._cache_entry(name, slices, recon, most)
        if path in self.found:
            return self.found[path]
        start = self._best_shape("spiral", recon, slices, most) if name == EVEN_SPIRAL else shape_of(name, self.design)
        is_first = self.ranks.own == 0
        with lock_if_possible(path.with_suffix(".lock")) if is_first else nullcontext():
            shape = self.ranks.gather(_cached_shape(path))[0]
            if shape is None:
                log.info("Tuning the %s on validation scans, once for these settings…", name)
                indices = slices.spread(most)
                psnrs_of = self._scorer_of_trials(name, recon, slices, indices)
                shape = best_shape(name, start, psnrs_of, _strata(slices, indices), at_once=self.ranks.total)
                if is_first:
                    _cache_shape(path, shape)
        self.found[path] = shape
        keys = [f"{key.removeprefix('spiral.')} {value:g}" for key, value in shape.items()]
        log.info("The best %s has %s.", name, ", ".join(keys))
        return shape

    def shape(self, name: str, recon: nn.Module) -> Shape:
        if name not in GRIDS:
            return {}
        kin = SPIRALS if name in SPIRALS else {name}
        is_outsider = self.favourites and kin.isdisjoint(self.favourites)
        name = _tuned_as(name, self.design)
        slices = self.slices
        if not slices:
            return shape_of(name, self.design)
        if is_outsider and len(slices) > 1:
            rough = self._best_shape(name, recon, slices, most=1)
            psnr = partial(self._psnr_on_one_slice, recon=recon, slices=slices)
            to_beat = max(psnr(other, self.shape(other, recon)) for other in self.favourites)
            if psnr(name, rough) < to_beat - HOPELESS_DB:
                return rough
        return self._best_shape(name, recon, slices, MAX_SLICES)

    def with_shape(self, name: str, shape: Shape) -> Trajectory:
        return named_or_stored_trajectory(name, with_shape(self.design, shape))

    def tuned(self, name: str, recon: nn.Module) -> Trajectory:
        return self.with_shape(name, self.shape(name, recon))
