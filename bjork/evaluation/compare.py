"""Compares trajectories under reconstructions on a test set."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from bjork.data.dataset import KspaceBySplit
from bjork.data.settings import DataSettings, Split
from bjork.errors import BjorkError, suggest
from bjork.evaluation.flaws import flaw_losses
from bjork.evaluation.leaks import seen_in_training
from bjork.evaluation.metrics import METRICS
from bjork.evaluation.report import require_room_for_results, write_numbers, write_page
from bjork.evaluation.result import Evaluation
from bjork.evaluation.rows import rows_of
from bjork.evaluation.scoring import Scorer
from bjork.evaluation.settings import Comparison
from bjork.evaluation.summary import References, summarise
from bjork.evaluation.tuning import DesignTuner, TuneWith
from bjork.evaluation.weights import Networks, ReconChooser
from bjork.files import together
from bjork.formats.run_folder import StoredRun, checkpoint_beside
from bjork.recon.recipe import Recipe
from bjork.sequence.sequencer import Sequencer
from bjork.simulation.memory_estimate import require_memory_for
from bjork.simulation.simulator import Simulator
from bjork.simulation.slices import load_splits, require
from bjork.trajectory.design import Design
from bjork.trajectory.hand_designs import HAND_DESIGNS, SPIRALS, named_or_stored_trajectory, require_axes_for
from bjork.trajectory.shape_search import GRIDS
from bjork.trajectory.trajectory import Trajectory
from bjork.values import nested, typed


def _baseline(names: list[str], wanted: str | None) -> str:
    """The user's choice, or else the first hand design, or else the first trajectory."""
    if wanted is not None and wanted not in names:
        raise BjorkError(f"baseline={wanted} is not in trajectories. {suggest(wanted, names)}")
    hand_designs = [name for name in names if name in HAND_DESIGNS]
    return wanted or (hand_designs or names)[0]


def _unless_tuned(name: str, source: Trajectory | str, design: Design) -> Trajectory | str:
    """The trajectory, or still the name of a hand design that has a shape to tune."""
    if isinstance(source, Trajectory):
        source.require_geometry(design.geometry, name)
        return source
    require_axes_for(source, design.geometry)
    return source if source in GRIDS else named_or_stored_trajectory(source, design)


def _scan_time_notes(trajectories: Mapping[str, Trajectory]) -> list[str]:
    sizes = {(one.k.shape, round(one.dwell_s, 10)) for one in trajectories.values()}
    if len(sizes) > 1:
        return ["The trajectories differ in shots, samples or dwell time, so in scan time too."]
    return []


def _baseline_notes(sources: Mapping[str, Trajectory | str], is_tuned: bool) -> list[str]:
    if len(sources) == 1:
        return []
    notes = []
    designs = [source for source in sources.values() if isinstance(source, str)]
    if designs and not is_tuned:
        subject = "The spiral" if designs[0] in SPIRALS else designs[0]
        notes.append(
            f"{subject} has its stored shape, and was not tuned on validation scans; a tuned one may do better."
        )
    if not SPIRALS.intersection(designs):
        notes.append("No spiral is compared. Gains over radial or lines say little, so add spiral to the trajectories.")
    return notes


def _training_data(paths: list[str], runs: Sequence[Mapping[str, Any]]) -> list[DataSettings]:
    """The ``data`` keys of the runs that the trajectories were learned in."""
    all_settings = list(runs)
    for path in paths:
        if stored := StoredRun.find(path):
            all_settings.append(stored.settings)
    return [typed(DataSettings, settings.get("data", {})) for settings in all_settings]


def compare(
    settings: Comparison,
    sources: Mapping[str, Trajectory | str],
    recons: Mapping[str, Recipe],
    tune_with: TuneWith,
    device: torch.device,
    folder: Path | None,
    arrays: KspaceBySplit | None = None,
    runs: Sequence[Mapping[str, Any]] = (),
    own_recons: Mapping[str, nn.Module] | None = None,
) -> Evaluation:
    """Score each trajectory under each reconstruction on the test scans.

    Args:
        settings: the experiment, and the keys of the comparison.
        sources: each trajectory by its name, as an object, a hand design's name or a path.
        recons: each reconstruction by its name.
        tune_with: what the user may have chosen to tune the hand designs under.
        device: where the scans are simulated.
        folder: receives the numbers and the page. With None nothing is written.
        arrays: k-space that stands in for the folders.
        runs: the settings of those objects that were learned.
        own_recons: by a trajectory's name, the network that takes the place of a module of the same class.
    """
    # Whatever can be refused is refused before the slow work on the data.
    names = list(sources)
    baseline = _baseline(names, settings.baseline)
    if folder:
        require_room_for_results(folder)
    require_memory_for(settings, device)
    simulator = Simulator.of(settings).accurate()
    sequencer = Sequencer(settings.scanner, settings.sequence)
    design = Design.of(settings.trajectory, settings.image, sequencer)
    spirals = [name for name, source in sources.items() if source in SPIRALS]
    ready = {name: _unless_tuned(name, source, design) for name, source in sources.items()}
    paths = [source for source in sources.values() if isinstance(source, str) and source not in HAND_DESIGNS]
    beside = {name: checkpoint_beside(source) for name, source in sources.items() if source in paths}
    stored = {name: checkpoint for name, checkpoint in beside.items() if checkpoint}
    networks = Networks(settings.weights, stored, own_recons or {})
    choosers = [ReconChooser(name, recipe, networks) for name, recipe in recons.items()]

    tune = settings.trajectory.spiral.tune and any(source in GRIDS for source in sources.values())
    needed: list[Split] = ["test", "val"] if tune else ["test"]
    data = settings.data.model_copy(update={"seed": settings.data.seed + settings.seed})
    splits = load_splits(needed, data, settings.image, settings.field, settings.processes, arrays)
    slices = require(splits["test"], "test")
    tuner = DesignTuner(design, simulator, splits["val"].for_choosing() if tune else None, device)
    rows = rows_of(ready, choosers, tuner, tune_with)
    trajectories = {row.name: row.trajectory for row in rows[:: len(recons)]}
    pairs = [(row.trajectory, row.recon) for row in rows]
    scorer = Scorer(simulator, slices, pairs, device, settings.convention)
    indices = range(len(slices))
    scores = scorer.score_all(indices, settings.processes)
    scores = scores.reshape(len(slices), len(names), len(recons), -1)
    labels = [slices.source.label(index) for index in indices]
    file_names = [file for file, _ in labels]
    _, file_numbers = np.unique(file_names, return_inverse=True)

    references = References(baseline, spiral=spirals[0] if spirals else None)
    summary = summarise(scores, file_numbers, names, list(recons), references, settings.convention)
    if settings.flaws.slices:
        for entry, losses in zip(summary["results"], flaw_losses(scorer, settings.flaws)):
            entry["flaws"] = losses
    trained_with = [settings.data, *_training_data(paths, runs)]
    summary["notes"] += [
        *seen_in_training(slices.source, trained_with, settings.image),
        *_baseline_notes(ready, is_tuned=bool(tuner.slices)),
        *(tune_with.notes(row.recon for row in rows) if tuner.slices else []),
        *dict.fromkeys(note for row in rows for note in row.notes),
        *_scan_time_notes(trajectories),
    ]
    for entry, row in zip(summary["results"], rows):
        entry["shape"] = dict(row.shape)
    summary["settings"] = settings.model_dump(mode="json")
    first_spiral = next((row.shape for row in rows if row.name in spirals), {})
    summary["settings"]["trajectory"]["spiral"] |= nested(first_spiral).get("spiral", {})

    scored = {(row.name, row.recon_name): row.trajectory for row in rows}
    result = Evaluation(trajectories, list(recons), labels, scores[..., : len(METRICS)], summary, folder, scored)
    if folder:
        with together():
            write_numbers(result, folder)
            write_page(result, scorer, sequencer, settings.name, folder)
    return result
