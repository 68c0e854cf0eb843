"""Pairs each trajectory with each reconstruction, scores all pairings on the test scans, and notes what may mislead."""

import functools
import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from bjork.core.kspace.trajectory import Trajectory
from bjork.core.notes import collected_warnings, warn
from bjork.core.progress import progress, tracked
from bjork.core.releases import scans_as_they_were
from bjork.core.settings.values import typed
from bjork.data.datasets.dataset import KspaceBySplit
from bjork.data.datasets.record import listed
from bjork.data.datasets.settings import DataSettings, Split
from bjork.data.formats.run_folder import StoredRun, checkpoint_beside
from bjork.learning.evaluation.cohort import Cohort
from bjork.learning.evaluation.leaks import Seen, looks_of, seen_by, warn_if_seen_in_training
from bjork.learning.evaluation.metrics import Metric, is_higher_better
from bjork.learning.evaluation.settings import EvaluationSettings
from bjork.learning.evaluation.slice_scorer import Pair, SliceScorer
from bjork.learning.evaluation.summary import Entry, References, ScoredPair, size_facts, summarise
from bjork.learning.evaluation.tuning import DesignTuner, TuneWith, warn_of_untuned
from bjork.learning.evaluation.weights import Networks, ReconChooser
from bjork.learning.idle_keys import Circumstances, Command, warn_of_idle_keys
from bjork.learning.region import weights_on
from bjork.learning.reports.figures import has_phase_encodes
from bjork.learning.simulation.simulator import Simulator, is_within_edge, require_memory_for, with_calibration
from bjork.learning.simulation.slices import Slices, load_splits, require
from bjork.recon.recipe import Recipe, has_weights
from bjork.recon.settings import short_name
from bjork.scanner.sequence.sequencer import SequenceFacts, Sequencer
from bjork.trajectory.designs.design import Design
from bjork.trajectory.designs.shapes import GRIDS, Shape
from bjork.trajectory.designs.table import HAND_DESIGNS, SPIRALS, WITH_KZ, named_or_stored_trajectory, require_axes_for


class RunRecord(NamedTuple):
    """What a ``Run`` object knows of its training: its settings, and the slices that it has seen."""

    settings: Mapping[str, Any]
    seen: Seen


@dataclass(frozen=True)
class EvaluationJob:
    """Its settings are resolved."""

    settings: EvaluationSettings
    sources: Mapping[str, Trajectory | str]  # each trajectory by its name, as an object, a hand design's name or a path
    recons: Mapping[str, Recipe]
    tune_with: TuneWith  # what the user may have chosen to tune the hand designs under
    device: torch.device
    metrics: Mapping[str, Metric] = field(default_factory=dict)
    given_keys: Collection[str] = ()
    arrays: KspaceBySplit | None = None  # k-space that stands in for the folders
    # The records of those objects that were learned, by their names.
    runs: Mapping[str, RunRecord] = field(default_factory=dict)
    region: Tensor | None = None  # each voxel's weight in the scores
    # By a trajectory's name, the network that takes the place of a module of the same class.
    own_recons: Mapping[str, nn.Module] = field(default_factory=dict)

    @functools.cached_property
    def paths(self) -> dict[str, str]:
        sources = self.sources.items()
        return {name: source for name, source in sources if isinstance(source, str) and source not in HAND_DESIGNS}

    @functools.cached_property
    def stored_runs(self) -> dict[str, StoredRun]:
        return {name: run for name, path in self.paths.items() if (run := StoredRun.find(path))}

    @functools.cached_property
    def run_settings(self) -> dict[str, Mapping[str, Any]]:
        """Those of each trajectory that comes from a run, as an object or as a folder."""
        of_objects = {name: run.settings for name, run in self.runs.items()}
        return of_objects | {name: run.settings for name, run in self.stored_runs.items()}


class Pairing(NamedTuple):
    """One trajectory as one reconstruction scores it. ``shape`` holds the tuned keys of a hand design."""

    name: str
    recon_name: str
    trajectory: Trajectory
    recon: nn.Module
    shape: Shape
    borrows_network: bool


class HandDesign(NamedTuple):
    """A named shape that is still to be tuned, with its size."""

    name: str
    design: Design


def _pairing(
    name: str, source: Trajectory | HandDesign, chooser: ReconChooser, tuner: DesignTuner, tune_with: TuneWith
) -> Pairing:
    if isinstance(source, Trajectory):
        chosen = chooser.choose_for_use(name, source)
        return Pairing(name, chooser.name, source, chosen.module, {}, chooser.is_foreign(name, chosen))
    tuner = replace(tuner, design=source.design)
    # A stored network may have been trained for this design as a run starts from it. The two then belong together.
    if chooser.trained:
        first_recon = tune_with.for_start(chooser.choose(name, tuner.with_shape(source.name, {})).module)
    else:
        first_recon = tune_with.for_baseline(chooser.in_memory(name))
    shape = tuner.shape(source.name, first_recon)
    trajectory = tuner.with_shape(source.name, shape)
    chosen = chooser.choose_for_use(name, trajectory)
    if chosen.is_borrowed and not tune_with.is_chosen:
        shape = tuner.shape(source.name, chosen.module)
        trajectory = tuner.with_shape(source.name, shape)
    return Pairing(name, chooser.name, trajectory, chosen.module, shape, chooser.is_foreign(name, chosen))


Contenders = Mapping[str, Trajectory | HandDesign]


@dataclass(frozen=True)
class ScoredPairings:
    """The pairings run by trajectory, and then by reconstruction. ``scores`` are ``(slice, pairing, score)``."""

    pairings: list[Pairing]
    sequences: list[SequenceFacts]
    pairs: list[ScoredPair]
    scorer: SliceScorer
    scores: np.ndarray
    cohort: Cohort

    def numbers_of(self, names: Collection[str]) -> list[int]:
        """Give the places of some trajectories' pairings."""
        return [number for number, pairing in enumerate(self.pairings) if pairing.name in names]

    def summary(self, references: References, columns: Mapping[str, Sequence[str]]) -> dict[str, Any]:
        """Give ``summary.json``, but for its verdict and its settings."""
        directions = {name: is_higher_better(metric) for name, metric in self.scorer.own_metrics.items()}
        summary = summarise(self.pairs, self.cohort, references, directions, columns)
        summary["notes"] += collected_warnings("scores")
        return summary


def usual_design(job: EvaluationJob) -> Design:
    settings = job.settings
    return Design.of(settings.trajectory, settings.image, Sequencer(settings.scanner, settings.sequence))


def contender(name: str, source: Trajectory | str, design: Design) -> Trajectory | HandDesign:
    """Read a trajectory, or check a hand design. A bad one is refused here, before the slow work on the data."""
    if isinstance(source, Trajectory):
        source.require_geometry(design.geometry, name)
        return source
    require_axes_for(source, design.geometry)
    return HandDesign(source, design) if source in HAND_DESIGNS else named_or_stored_trajectory(source, design)


def _checkpoints(job: EvaluationJob) -> dict[str, Path]:
    beside = {name: checkpoint_beside(path) for name, path in job.paths.items()}
    return {name: checkpoint for name, checkpoint in beside.items() if checkpoint}


def _warn_of_leaks(job: EvaluationJob, splits: Mapping[Split, Slices]) -> None:
    data_keys = [settings.get("data", {}) for settings in job.run_settings.values()]
    trained_with = [job.settings.data, *(typed(DataSettings, keys | scans_as_they_were(keys)) for keys in data_keys)]
    seen = [*(run.seen for run in job.runs.values()), *seen_by([*_checkpoints(job).values(), *job.settings.weights])]
    if "val" in splits:
        seen.append({"val": looks_of(splits["val"].source)})
    warn_if_seen_in_training(splits["test"].source, trained_with, seen, job.settings.image)


def _warn_of_unfinished_runs(job: EvaluationJob) -> None:
    if names := [name for name, run in job.stored_runs.items() if not run.is_finished]:
        warn(f"Not finished, and scored with the best step so far: {listed(names)}.", about="scores")


def _warn_of_weak_baselines(contenders: Contenders, designs: list[str], is_tuned: bool) -> None:
    if len(contenders) == 1:
        return
    if not is_tuned:
        warn_of_untuned(designs)
    if set(WITH_KZ).intersection(designs):
        return
    if any(isinstance(one, Trajectory) and has_phase_encodes(one) for one in contenders.values()):
        warn("3D lines and waves are to be compared with poisson_disc and wave_caipi, so add those.", about="scores")
    elif not SPIRALS.intersection(designs):
        message = "No spiral is compared. Gains over radial or lines say little, so add spiral to the trajectories."
        warn(message, about="scores")


def _require_memory(job: EvaluationJob, contenders: Contenders) -> None:
    sized = [one.design if isinstance(one, HandDesign) else one for one in contenders.values()]
    sizes = [(one.shots if isinstance(one, Design) else len(one.k), one.clock.samples) for one in sized]
    require_memory_for(job.settings, job.device, size=max(sizes, key=math.prod))


def _facts(pairing: Pairing, sequence: SequenceFacts, job: EvaluationJob, design: str | None, is_tuned: bool) -> Entry:
    """``design`` is the name of the hand design, if it is one."""
    run = job.run_settings.get(pairing.name)
    return {
        **size_facts(pairing.trajectory),
        "tr_s": sequence.tr_s,
        "scan_time_s": sequence.scan_time_s,
        "faults": sequence.faults,
        "shape": dict(pairing.shape),
        "is_hand_design": design is not None,
        "is_tuned": is_tuned and not job.tune_with.is_weak_for(pairing.recon) if design in GRIDS else None,
        "borrows_network": pairing.borrows_network,
        "learned_for": short_name(str(run["recon"].get("_target_"))) if run else None,
    }


def _warn_of_trajectory(name: str, facts: SequenceFacts) -> None:
    if facts.faults:
        warn(f"{name} is over the limits: {'; '.join(facts.faults)}.", about="scores")
    has_signal = is_within_edge(torch.from_numpy(facts.trajectory.k), facts.trajectory.geometry)
    if outside := int((~has_signal).sum()):
        share = f"{outside:,} of the {len(has_signal):,} samples of {name}"
        warn(f"{share} lie past the Nyquist edge, and hold no signal.", about="scores")


@dataclass(frozen=True)
class Bench:
    """The scans, the simulator and the reconstructions that all contenders of a job are scored with.

    ``splits`` has ``val`` only if the hand designs are tuned. ``favourites`` are as for a ``DesignTuner``.
    """

    job: EvaluationJob
    simulator: Simulator
    splits: Mapping[Split, Slices]
    choosers: list[ReconChooser]
    favourites: Collection[str]

    @classmethod
    def of(
        cls, job: EvaluationJob, contenders: Contenders, command: Command = "evaluate", favourites: Collection[str] = ()
    ) -> Self:
        """Check the job, and load its scans. It depends on ``command`` which keys have an effect."""
        settings = job.settings
        _require_memory(job, contenders)
        if job.region is not None:
            weights_on(job.region, settings.image.matrix)  # one that does not fit is refused before the slow work
        simulator = Simulator.of(settings).accurate()
        networks = Networks(settings.weights, _checkpoints(job), job.own_recons)
        choosers = [ReconChooser(name, recipe, networks) for name, recipe in job.recons.items()]
        designs = [one.name for one in contenders.values() if isinstance(one, HandDesign)]
        recons = [*(short_name(recipe.target) for recipe in job.recons.values()), settings.trajectory.tune_with]
        has_network = any(has_weights(chooser.module) for chooser in choosers)
        circumstances = Circumstances(command, designs, recons, has_network, has_arrays=bool(job.arrays))
        warn_of_idle_keys(job.given_keys, settings.model_dump(mode="json"), circumstances)

        tune = settings.trajectory.tune and any(name in GRIDS for name in designs)
        needed: list[Split] = ["test", "val"] if tune else ["test"]
        data = settings.data.model_copy(update={"seed": settings.data.seed + settings.seed})
        splits = load_splits(needed, data, settings.image, settings.field, settings.processes, job.arrays)
        require(splits["test"], "test")
        _warn_of_leaks(job, splits)
        _warn_of_unfinished_runs(job)
        _warn_of_weak_baselines(contenders, designs, is_tuned=bool(splits.get("val")))
        return cls(job, simulator, splits, choosers, favourites)

    def _slices(self, split: Split) -> Slices:
        return with_calibration(self.splits[split], self.job.settings, self.simulator)

    @functools.cached_property
    def _tuner(self) -> DesignTuner:
        job = self.job
        tuned_on = self._slices("val").for_choosing() if "val" in self.splits else None
        return DesignTuner(usual_design(job), self.simulator, tuned_on, job.device, job.region, self.favourites)

    def pairings(self, contenders: Contenders) -> list[Pairing]:
        """Pair each with each reconstruction, trajectory by trajectory, and tune the hand designs."""
        tune_with = self.job.tune_with
        with progress("Making the hand designs"):
            pairs = itertools.product(contenders.items(), self.choosers)
            pairings = [_pairing(name, source, chooser, self._tuner, tune_with) for (name, source), chooser in pairs]
        for chooser in self.choosers:
            chooser.warn_of_borrowers()
        if self._tuner.slices:
            tune_with.warn_if_weak_for(pairing.recon for pairing in pairings)
        return pairings

    def scorer(self, pairs: Sequence[Pair]) -> SliceScorer:
        job, settings = self.job, self.job.settings
        how = settings.convention, job.metrics, settings.reference, job.region
        return SliceScorer(self.simulator, self._slices("test"), pairs, job.device, *how)

    def score(self, contenders: Contenders) -> ScoredPairings:
        job, settings = self.job, self.job.settings
        _require_memory(job, contenders)
        pairings = self.pairings(contenders)
        scorer = self.scorer([(pairing.trajectory, pairing.recon) for pairing in pairings])
        indices = range(len(scorer.slices))
        scores = scorer.score_all(indices, settings.processes)
        cohort = Cohort.of(scorer.slices.source, indices, settings.convention)

        sequencer = Sequencer(settings.scanner, settings.whole_sequence)
        distinct = {pairing.trajectory for pairing in pairings}
        checked = tracked(distinct, "Checking the sequences", len(distinct))
        facts = {one: SequenceFacts.of(one, sequencer) for one in checked}
        sequences = [facts[pairing.trajectory] for pairing in pairings]
        scored_pairs = []
        for pairing, of_pairing, own_scores in zip(pairings, sequences, scores.swapaxes(0, 1)):
            _warn_of_trajectory(pairing.name, of_pairing)
            source = contenders[pairing.name]
            design = source.name if isinstance(source, HandDesign) else None
            about = _facts(pairing, of_pairing, job, design, is_tuned=bool(self._tuner.slices))
            scored_pairs.append(ScoredPair(pairing.name, pairing.recon_name, cohort.by_case(own_scores)[None], about))
        return ScoredPairings(pairings, sequences, scored_pairs, scorer, scores, cohort)
