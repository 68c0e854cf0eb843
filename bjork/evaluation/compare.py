"""Compares trajectories under reconstructions on a test set."""

import json
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
from pydantic import BeforeValidator, Field, PositiveInt
from torch import nn

from bjork.errors import BjorkError, counted, suggest
from bjork.evaluation.baseline import SPIRALS, with_tuned_spiral
from bjork.evaluation.examples import add_examples
from bjork.evaluation.metrics import METRICS, Convention
from bjork.evaluation.scoring import Scorer
from bjork.evaluation.summary import cross_table, gain_table, summarise
from bjork.evaluation.weights import Recon, modules_for, own_checkpoint
from bjork.files import write_csv, write_text
from bjork.reports.describe import describe_setting, limits_table
from bjork.reports.figures import point_spread_figure, trajectories_figure
from bjork.reports.page import Report, Table
from bjork.settings import UserPath
from bjork.simulation.experiment import Experiment
from bjork.simulation.slices import require
from bjork.trajectory.shapes import SHAPES

log = logging.getLogger(__name__)
OneOrMore = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])


class Comparison(Experiment):
    """docs/evaluation.md describes each key."""

    trajectories: Annotated[tuple[str, ...], OneOrMore, Field(min_length=1)]
    recons: Annotated[tuple[str, ...], OneOrMore, Field(min_length=1)]
    weights: Annotated[tuple[UserPath, ...], OneOrMore] = ()
    baseline: str | None = None
    convention: Convention = "slice"
    processes: PositiveInt = 1


def _baseline(settings: Comparison) -> str:
    names = settings.trajectories
    if settings.baseline is not None and settings.baseline not in names:
        raise BjorkError(f"baseline={settings.baseline} is not in trajectories. {suggest(settings.baseline, names)}")
    return settings.baseline or next((name for name in names if name in SHAPES), names[0])


def short_names(names: list[str]) -> list[str]:
    """For figures: the last part of each path that tells it from the others."""
    parts = [Path(name).parent.parts if Path(name).name == "trajectory.h5" else Path(name).parts for name in names]
    for depth in range(1, max(map(len, parts)) + 1):
        if len(set(short := ["/".join(path[-depth:]) or name for path, name in zip(parts, names)])) == len(names):
            return short
    return names


def compare(
    settings: Comparison, recons: Mapping[str, Recon], spiral_recon: nn.Module, device: torch.device, folder: Path
) -> tuple[Table, list[str]]:
    """Write ``metrics.csv``, ``summary.json`` and ``report.html``. Returns a short table and its notes."""
    names, baseline = list(dict.fromkeys(settings.trajectories)), _baseline(settings)
    if (folder / "checkpoints").exists():
        raise BjorkError(f"{folder} holds a training run, whose report would be lost; choose another output_dir")
    stored = {name: settings.named_or_stored(name) for name in names if name not in SPIRALS}
    candidates = [*settings.weights, *filter(None, (own_checkpoint(name) for name in names if name not in SHAPES))]
    for name, recon in recons.items():  # an untrained network is refused before the slow work on the data
        modules_for(name, recon, {}, candidates)
    tune = bool(SPIRALS.intersection(names))
    splits = settings.load(["test", "val"] if tune else ["test"], settings.processes)
    slices = require(splits["test"], "test")
    if tune:
        settings = with_tuned_spiral(settings, splits["val"], spiral_recon, device)
    trajectories = {name: stored.get(name) or settings.named_or_stored(name) for name in names}
    modules, notes = zip(*(modules_for(name, recon, trajectories, candidates) for name, recon in recons.items()))
    pairs = [(trajectory, by[t]) for t, trajectory in enumerate(trajectories.values()) for by in modules]
    folder.mkdir(parents=True, exist_ok=True)

    scorer, indices = (
        Scorer(settings.simulator(), slices, pairs, device, settings.convention),
        list(range(len(slices))),
    )
    scores = scorer.score_all(indices, settings.processes).reshape(len(slices), len(names), len(recons), -1)
    rows = (
        [*slices.source.label(index), name, recon, *scores[index, t, r, :3].tolist()]
        for index in indices
        for t, name in enumerate(names)
        for r, recon in enumerate(recons)
    )
    write_csv(folder / "metrics.csv", ["file", "slice", "trajectory", "recon", *METRICS], rows)
    files = np.unique([slices.source.label(index)[0] for index in indices], return_inverse=True)[1]
    summary = summarise(scores, files, names, list(recons), baseline, settings.convention)
    summary["notes"] += [note for some in notes for note in some]
    if len({(trajectory.k.shape, round(trajectory.dwell_s, 10)) for trajectory in trajectories.values()}) > 1:
        summary["notes"].append("The trajectories differ in shots, samples or dwell time, so in scan time too.")
    summary["settings"] = settings.model_dump(mode="json")
    write_text(folder / "summary.json", json.dumps(summary, indent=2) + "\n")

    labels = dict(zip(names, short_names(names)))
    shown = {labels[name]: trajectory for name, trajectory in trajectories.items()}
    results = [{**entry, "trajectory": labels[entry["trajectory"]]} for entry in summary["results"]]
    summary = {**summary, "results": results, "baseline": labels[baseline]}
    report = Report(folder, f"Bjork evaluation: {settings.name}")
    size = f"{counted(len(slices), 'slice')} in {counted(summary['files'], 'file')}, scored per {settings.convention}. "
    section = report.section("Image quality", size + describe_setting(settings, slices), *summary["notes"])
    section.tables += [cross_table(summary, "psnr"), cross_table(summary, "ssim"), gain_table(summary)]
    sources = (f"{label} is {name}." for name, label in labels.items() if name != label)
    report.section("Trajectories", " ".join(sources)).tables.append(limits_table(shown, settings.scanner))
    report.figure("trajectories", trajectories_figure(shown), "The trajectories and their centres.")
    report.figure("point_spread", point_spread_figure(shown), "Point spread functions, density-compensated.")
    add_examples(report, scorer, list(shown), list(recons), scores[..., 0], indices)
    report.write()
    return gain_table(summary), summary["notes"]
