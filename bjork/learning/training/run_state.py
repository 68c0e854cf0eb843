"""Gets a training job ready for its next step, from nothing or from its folder's checkpoint."""

import logging
import math
import operator
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from bjork.core.errors import BjorkError
from bjork.core.kspace.trajectory import Trajectory
from bjork.core.notes import warn
from bjork.data.datasets.catalogue import Catalogue
from bjork.data.datasets.settings import DataSettings, Split
from bjork.data.datasets.splits import SEEN_BEFORE
from bjork.data.formats.checkpoint import Checkpoint
from bjork.learning.evaluation.leaks import looks_of, warn_of_shared_slices
from bjork.learning.evaluation.tuning import DesignTuner, warn_of_untuned
from bjork.learning.idle_keys import Circumstances, warn_of_idle_keys
from bjork.learning.module import TrajectoryLearner
from bjork.learning.ranks import ALONE, Ranks
from bjork.learning.settings import TrainerSettings
from bjork.learning.simulation.simulator import Simulator, with_calibration
from bjork.learning.simulation.slices import Slices, lack_of, load_splits, require
from bjork.learning.subvolumes import Subvolumes
from bjork.learning.training.earlier_runs import earlier_selections, sets_later_limits
from bjork.learning.training.job import Digests, TrainingJob, digests_of, loss_of_fixed_images, require_same_digests
from bjork.learning.training.module_model import MODELS_OWN_START, ModuleModel, factory_of, module_for
from bjork.learning.training.result import baselines
from bjork.recon.recipe import has_weights
from bjork.recon.settings import short_name
from bjork.scanner.sequence.sequencer import Sequencer
from bjork.trajectory.designs.design import Design
from bjork.trajectory.designs.shapes import GRIDS
from bjork.trajectory.designs.table import HAND_DESIGNS, named_or_stored_trajectory, require_axes_for, usual_baselines
from bjork.trajectory.models import make_model

log = logging.getLogger(__name__)
Splits = dict[Split, Slices]
COMPARED_STRIDE = 16  # the ranks compare one in so many of their start's samples


@dataclass(frozen=True)
class RunState:
    """All that a run goes on from. ``baselines_under`` tunes those again, by this process alone."""

    learner: TrajectoryLearner
    sequencer: Sequencer
    splits: Splits
    baselines: dict[str, Trajectory]
    baselines_under: Callable[[nn.Module], dict[str, Trajectory]]

    @property
    def validation_split(self) -> Split:
        return _validation_split(self.splits)


def _validation_split(splits: Splits) -> Split:
    return "val" if len(splits["val"]) else "train"


def _fingerprint(splits: Splits) -> str:
    validation = splits[_validation_split(splits)]
    return splits["train"].source.fingerprint() + validation.source.fingerprint()


def _load_splits(job: TrainingJob, data: DataSettings) -> Splits:
    settings = job.settings
    needed: list[Split] = ["train", "val"]
    if settings.trainer.test_slices != 0:
        needed.append("test")
    splits = load_splits(needed, data, settings.image, settings.field, arrays=job.arrays)
    simulator = Simulator.of(settings)
    return {split: with_calibration(slices, settings, simulator) for split, slices in splits.items()}


def _splits_with(fingerprint: str, job: TrainingJob) -> Splits | None:
    """The scans of a stored run, if its release chose others from the same files."""
    if job.settings.data.orientation:  # no earlier release had that key
        return None
    for data in earlier_selections(job.settings.data, has_arrays=bool(job.arrays)):
        with suppress(BjorkError):
            splits = _load_splits(job, data)
            if _fingerprint(splits) == fingerprint:
                log.info("The run goes on with its own scans, as its release chose them.")
                return splits
    return None


def _warn_of_seen_scans(splits: Splits) -> None:
    warn_of_shared_slices({split: slices.source for split, slices in splits.items()}, splits["train"].geometry.dims)
    data = splits["train"].settings
    if "test" in splits and not len(splits["test"]) and (data.root or data.test):
        message = f"The run will have no test scores, since there are {lack_of('test', data)}."
        warn(message, about="job", path=data.test or data.root)
    if not len(splits["val"]):
        message = "There are no validation scans. The training scans stand in, also for val_psnr in log.csv."
        warn(message, about="scores")


def _warn_if_anatomy_moves(data: DataSettings) -> None:
    augment = data.augment
    moves = {
        "data.augment.flips=false": augment.flips,
        "data.augment.turns=false": augment.turns,
        "'data.augment.zoom=[1,1]'": augment.zoom != (1, 1),
        "data.full_heads=0": data.full_heads,
    }
    if remedies := [remedy for remedy, is_on in moves.items() if is_on]:
        message = "The augmentation moves the anatomy, and the region stays where it is"
        warn(f"{message}. To keep them together, set {' '.join(remedies)}.", about="scores")


def _own_scans(train: Slices) -> dict[str, str | None]:
    """The ``data`` keys with which ``evaluate`` splits and turns scans as the run has. ``export`` reads them too."""
    orientation = train.settings.orientation
    if not orientation and isinstance(train.source, Catalogue):
        orientation = next((member.orientation for member in train.source.members if member.orientation), None)
    return {"split_by": train.settings.split_by, "orientation": orientation}


def _steps(settings: TrainerSettings, training_slices: int) -> int:
    slices_to_see = (settings.epochs or 0) * training_slices
    return settings.max_steps or math.ceil(slices_to_see / settings.batch_size)


def _require_playable(faults: list[str], record: dict[str, Any]) -> None:
    if not faults:
        return
    message = f"bjork export would refuse the start: {'; '.join(faults)}"
    if sets_later_limits(record):
        raise BjorkError(message)
    warn(f"{message}.", about="job")


def _require_echo_in_readout(echo_time_ms: float | None, design: Design) -> None:
    readout_ms = design.clock.duration_s * 1e3
    if echo_time_ms is not None and echo_time_ms > readout_ms * (1 + 1e-9):
        raise BjorkError(f"trajectory.echo_time_ms counts from the first sample, so it is at most {readout_ms:g}")


def _fixed_start(job: TrainingJob, design: Design) -> Trajectory | None:
    """The start, unless it is still to be tuned. A bad one is refused before the slow work on the data."""
    init = job.settings.trajectory.init
    if job.settings.trajectory.model == "wave" and design.geometry.dims != 3:
        raise BjorkError("trajectory=wave needs a 3D experiment; use trajectory=lines")
    require_axes_for(init, design.geometry)
    if job.start or init in GRIDS:
        return job.start
    return named_or_stored_trajectory(init, design)


def _require_sound_plugins(job: TrainingJob) -> None:
    """A model that cannot be imported, or a loss of the wrong form, is refused before the slow work too."""
    if job.model is None and job.settings.trajectory.has_module:
        factory_of(job.settings.trajectory)
    if not job.loss.follows_psnr:
        loss_of_fixed_images(job)


def _check_dependencies(job: TrainingJob, progress: Checkpoint, digests: Digests, start: Trajectory | None) -> None:
    then = dict(progress.digests)
    if start is not None and not np.array_equal(start.k, progress.start_k):  # earlier releases kept only this
        then["trajectory.init"] = "another"
    if job.folder:
        require_same_digests(then, digests, job.folder.path)
    progress.digests = digests | progress.digests


def _circumstances(job: TrainingJob, design: Design, designs: list[str]) -> Circumstances:
    return Circumstances(
        "train",
        hand_designs=designs,
        recons=[short_name(str(job.settings.recon.get("_target_"))), job.settings.trajectory.tune_with],
        has_weights=has_weights(job.recon),
        has_arrays=bool(job.arrays),
        size=(design.shots, design.clock.samples, design.readout_axis),
    )


def _warn_of_idle_ranks(batch_size: int, ranks: Ranks) -> None:
    if batch_size < ranks.total:
        idle = f"{ranks.total - batch_size} of the {ranks.total} processes would get no slice"
        warn(f"With trainer.batch_size={batch_size}, {idle}; raise it, or lower trainer.devices.", about="job")


def _require_same_on_all(ranks: Ranks, what: str, value: Any, is_same: Callable[..., bool] = operator.eq) -> None:
    """Each rank reads its own node's files. If those differed, gradients of other problems would be averaged."""
    first, *others = ranks.gather(value)
    for rank, other in enumerate(others, 1):
        if not is_same(first, other):
            raise BjorkError(f"processes 0 and {rank} have different {what}; all nodes must see the same files")


def _is_same_start(k: np.ndarray, other_k: np.ndarray) -> bool:
    """Up to the rounding of another processor."""
    return k.shape == other_k.shape and np.allclose(k, other_k, atol=1e-3)


def prepare_run(job: TrainingJob, device: torch.device, ranks: Ranks = ALONE) -> RunState:
    settings, keys = job.settings, job.settings.trajectory
    record = settings.model_dump(mode="json")
    progress = job.folder.resume(record) if job.folder else None
    sequencer = Sequencer(settings.scanner, settings.sequence)
    design = Design.of(keys, settings.image, sequencer)
    simulator = Simulator.of(settings)
    fixed_start = _fixed_start(job, design)
    design = design.sized_like(fixed_start) if fixed_start else design
    _require_echo_in_readout(keys.echo_time_ms, design)
    _require_sound_plugins(job)
    named = [*usual_baselines(keys.model, design.geometry.dims), keys.init]
    warn_of_idle_keys(job.given_keys, record, _circumstances(job, design, named))
    _warn_of_idle_ranks(settings.trainer.batch_size, ranks)

    splits = _load_splits(job, settings.data)
    if progress and progress.data_fingerprint != _fingerprint(splits):
        splits = _splits_with(progress.data_fingerprint, job) or splits
    require(splits["train"], "train")
    record["data"] |= _own_scans(splits["train"])
    steps = _steps(settings.trainer, len(splits["train"]))
    if job.folder and progress:
        job.folder.require_same_course(progress, _fingerprint(splits), steps)
    _require_same_on_all(ranks, "scans", _fingerprint(splits))
    _require_same_on_all(ranks, "checkpoints", progress and progress.global_step)

    tuned_on = splits[_validation_split(splits)].for_choosing() if keys.tune else None
    favourites = [name for name in named if name in HAND_DESIGNS]
    tuner = DesignTuner(design, simulator.accurate(), tuned_on, device, job.loss.region, favourites, ranks)
    if progress is None:
        start = fixed_start or tuner.tuned(keys.init, job.tune_with.for_start(job.recon))
        progress = Checkpoint(record, _fingerprint(splits), torch.from_numpy(start.k))
        progress.has_hashed_noise = device.type != "cpu"
    progress.settings = record
    progress.seen = {split: torch.tensor(looks_of(splits[split].source)) for split in SEEN_BEFORE["test"]}
    start = Trajectory(progress.start_k.numpy(), design.clock.dwell_s, settings.image)

    module = job.model
    if module is None and keys.has_module:
        module = module_for(keys, start, settings.seed)
    own_start = None if keys.init in HAND_DESIGNS or keys.init == MODELS_OWN_START else fixed_start
    digests = digests_of(job, simulator.girf, own_start, module, [splits["train"], splits["val"]])
    _warn_of_seen_scans(splits)
    if job.loss.region is not None:
        _warn_if_anatomy_moves(settings.data)
    _check_dependencies(job, progress, digests, own_start)
    if tuned_on:
        job.tune_with.warn_if_weak_for([job.recon])

    if module is None:
        model = make_model(start, keys, sequencer, progress.state_dict)
    else:
        model = ModuleModel(module, start, keys, sequencer)
    step_zero = model.snapshot()
    if module is not None and progress.state_dict:  # the caller's module may have been trained in place
        step_zero = model.with_k(progress.state_dict["trajectory.first_k"])
    _require_same_on_all(ranks, "starts", step_zero.k[:, ::COMPARED_STRIDE], _is_same_start)
    _require_playable(sequencer.faults(step_zero), record)
    simulator = replace(simulator.playing(step_zero), stays_within_edge=model.stays_within_edge)
    subvolumes = None
    if settings.trainer.in_parts and settings.field.maps is None:  # off-resonance ties them together
        subvolumes = Subvolumes.of(model, simulator, job.recon, job.loss)
    learner = TrajectoryLearner(
        settings.trainer, simulator, model, job.recon, job.loss, progress, steps, settings.seed, subvolumes
    )

    baselines_by = partial(baselines, keys.init, start, step_zero, model=keys.model)
    under = job.tune_with.for_start if has_weights(job.recon) else job.tune_with.for_baseline
    others = baselines_by(tuner, under(job.recon))
    if not tuned_on:
        warn_of_untuned([*others, keys.init])
    return RunState(learner, sequencer, splits, others, partial(baselines_by, replace(tuner, ranks=ALONE)))
