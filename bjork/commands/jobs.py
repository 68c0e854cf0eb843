"""Builds a training or an evaluation job, for the commands and for Python alike."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from bjork.commands.config.resolve import chooses_tune_with
from bjork.commands.config.sweeps import recons_of, runs_in, with_runs_of_sweeps
from bjork.core.kspace.trajectory import Trajectory
from bjork.core.settings.values import Values, typed
from bjork.data.datasets.dataset import KspaceBySplit
from bjork.data.formats.run_folder import StoredRun
from bjork.learning.evaluation.metrics import Metric, own_metrics
from bjork.learning.evaluation.pairings import EvaluationJob, RunRecord
from bjork.learning.evaluation.settings import EvaluationSettings
from bjork.learning.evaluation.tuning import TuneWith
from bjork.learning.losses import Loss, loss_for
from bjork.learning.region import region_of
from bjork.learning.settings import Training
from bjork.learning.training.folder import RunFolder
from bjork.learning.training.job import TrainingJob
from bjork.learning.training.result import Run
from bjork.operators.engines import pick_device
from bjork.recon.adaptive import Adaptive
from bjork.recon.recipe import Recipe
from bjork.recon.settings import AdaptiveKeys


@dataclass(frozen=True)
class Call:
    """What a command line or a call from Python comes to. ``given_keys`` are those that the caller has set.

    ``recipe_named`` gives any reconstruction with the experiment's ``lam``. The last two stand in for their keys.
    """

    values: Values
    given_keys: Collection[str]
    recon_name: str
    recon: Recipe
    recipe_named: Callable[[str], Recipe]
    tune_with: Recipe | None = None
    arrays: KspaceBySplit | None = None


def _tune_with(call: Call) -> TuneWith:
    if call.tune_with is not None:
        return TuneWith(call.tune_with.build(), is_chosen=True)
    name = call.values["trajectory"]["tune_with"]
    recipe = call.recon if call.recon_name == name else call.recipe_named(name)
    return TuneWith(recipe.build(), chooses_tune_with(call.values, call.given_keys))


def training_job(
    call: Call,
    settings: Training,
    folder: Path | None,
    start: Trajectory | None = None,
    loss: Loss | None = None,
    model: nn.Module | None = None,
) -> TrainingJob:
    """The last three stand in for ``trajectory.init``, ``trainer.loss`` and ``trajectory.model``."""
    tune_with = _tune_with(call)
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(settings.seed)  # a network's first weights follow it
        recon = call.recon.build()
        run_loss = loss_for(settings.trainer, loss)
    run_folder = None if folder is None else RunFolder(folder)
    record = settings.model_dump(mode="json")
    if type(recon) is Adaptive:  # its gradient may be left open, and a stored run may have begun with another
        record["recon"]["gradient"] = recon.gradient or AdaptiveKeys().gradient
    settings = typed(Training, run_folder.as_begun(record, call.given_keys) if run_folder else record)
    if type(recon) is Adaptive:
        recon.gradient = settings.recon["gradient"]
    return TrainingJob(settings, recon, tune_with, run_folder, call.arrays, start, call.given_keys, run_loss, model)


def _recons(call: Call, settings: EvaluationSettings, sweeps_runs: Sequence[StoredRun]) -> dict[str, Recipe]:
    """Those that the user has named, or else those that a sweep's runs were learned for."""
    has_chosen = settings.recons or any(key.partition(".")[0] == "recon" for key in call.given_keys)
    of_sweep = {} if has_chosen else recons_of(sweeps_runs, call.given_keys)
    recipes = {label: call.recipe_named(name).with_keys(keys) for label, (name, keys) in of_sweep.items()}
    return recipes or {name: call.recipe_named(name) for name in settings.recons or [call.recon_name]}


def evaluation_job(
    call: Call,
    settings: EvaluationSettings,
    accelerator: str,
    sources: Mapping[str, Trajectory | str] | None = None,
    runs: Mapping[str, Run] | None = None,
    recons: Mapping[str, Recipe] | None = None,
    own_recons: Mapping[str, nn.Module] | None = None,
    metrics: Mapping[str, Metric] | None = None,
    region: Any = None,
) -> EvaluationJob:
    """The arguments after ``accelerator`` are objects, which stand in for the names in the settings."""
    sources = sources or {name: name for name in settings.trajectories}
    recons = recons or _recons(call, settings, [run for source in sources.values() for run in runs_in(source)])
    sources = with_runs_of_sweeps(sources)
    return EvaluationJob(
        settings.model_copy(update={"trajectories": tuple(sources), "recons": tuple(recons)}),
        sources,
        recons,
        tune_with=_tune_with(call),
        device=pick_device(accelerator, 1, settings.nufft.engine),
        metrics=own_metrics(settings.metrics) if metrics is None else metrics,
        given_keys=call.given_keys,
        arrays=call.arrays,
        runs={name: RunRecord(run.settings, run.seen) for name, run in (runs or {}).items()},
        region=region_of(settings.region if region is None else region),
        own_recons=own_recons or {},
    )
