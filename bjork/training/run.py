"""Runs, or resumes, a training job from its settings to its report."""

import logging
import math
import os
import warnings
from contextlib import nullcontext

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import SLURMEnvironment, TorchElasticEnvironment
from pytorch_lightning.strategies import DDPStrategy
from torch import nn

from bjork.data.settings import Split
from bjork.errors import BjorkError
from bjork.evaluation.baseline import SPIRALS, with_tuned_spiral
from bjork.formats.checkpoint import Checkpoint
from bjork.simulation.slices import Slices, require
from bjork.training.batches import StepData
from bjork.training.callbacks import ProgressDisplay, Saving, Validation, best_trajectory
from bjork.training.folder import RunFolder
from bjork.training.module import TrajectoryLearner
from bjork.training.report import write_report
from bjork.training.settings import TrainerSettings, Training
from bjork.training.tracking import tracking
from bjork.trajectory.file import Trajectory
from bjork.trajectory.models import make_model

log = logging.getLogger(__name__)
Splits = dict[Split, Slices]


def _trainer(settings: TrainerSettings, device: torch.device, folder: RunFolder) -> pl.Trainer:
    """Lightning supplies the devices and the processes. Checkpoints and validation are Bjork's own."""
    processes = settings.devices * settings.num_nodes
    on_slurm = SLURMEnvironment.detect() and not TorchElasticEnvironment.detect()
    if on_slurm or TorchElasticEnvironment.detect():
        started = int(os.environ["SLURM_NTASKS" if on_slurm else "WORLD_SIZE"])
        if started != processes:
            raise BjorkError(
                f"the launcher started {started} processes, but trainer.devices × trainer.num_nodes is {processes}"
            )
    return pl.Trainer(
        accelerator=device.type,
        devices=settings.devices,
        num_nodes=settings.num_nodes,
        # The buffers are equal on all processes by construction, and NCCL could not send complex ones.
        strategy=DDPStrategy(broadcast_buffers=False) if processes > 1 else "auto",
        plugins=[SLURMEnvironment(auto_requeue=False)] if on_slurm else None,
        max_epochs=1,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        use_distributed_sampler=False,
        default_root_dir=folder.path,
    )


def _splits(settings: Training) -> Splits:
    splits = settings.load(["train", "val"] if settings.trainer.test_slices == 0 else ["train", "val", "test"])
    require(splits["train"], "train")
    if not len(splits["val"]):
        log.warning("There are no validation scans, so validation runs on the training scans.")
        splits["val"] = splits["train"]
    return splits


def _fitted_to(settings: Training, start: Trajectory) -> Training:
    """A start from a file sets the shots, the samples and the dwell time, for the baselines too."""
    shape = {"shots": len(start.k), "samples": start.k.shape[1], "dwell_us": round(start.dwell_s * 1e6, 9)}
    if (settings.trajectory.echo_time_ms or 0) > (start.k.shape[1] - 1) * start.dwell_s * 1e3:
        raise BjorkError(f"trajectory.echo_time_ms lies after the end of {settings.trajectory.init}")
    return settings.model_copy(update={"trajectory": settings.trajectory.model_copy(update=shape)})


def _learner(
    settings: Training, recon: nn.Module, spiral_recon: nn.Module, device: torch.device, folder: RunFolder
) -> tuple[TrajectoryLearner, Splits]:
    """The state to go on from: a new one, or the folder's."""
    progress, record, init = folder.resume(settings), settings.model_dump(mode="json"), settings.trajectory.init
    if init not in SPIRALS:  # a bad start is refused before the slow work on the data
        settings = _fitted_to(settings, settings.named_or_stored(init))
    splits, trainer = _splits(settings), settings.trainer
    fingerprint = splits["train"].source.fingerprint() + splits["val"].source.fingerprint()
    steps = trainer.max_steps or math.ceil((trainer.epochs or 0) * len(splits["train"]) / trainer.batch_size)
    if progress and progress.data_fingerprint != fingerprint:
        raise BjorkError(f"the run in {folder.path} has other training or validation scans; choose another output_dir")
    if progress and progress.global_step > steps:
        raise BjorkError(f"the run in {folder.path} is at step {progress.global_step}, past the {steps} asked for")
    settings = with_tuned_spiral(settings, splits["val"], spiral_recon, device)
    progress = progress or Checkpoint(record, fingerprint, torch.from_numpy(settings.named_or_stored(init).k))
    progress.settings = record
    start = Trajectory(progress.start_k.numpy(), settings.trajectory.dwell_s, settings.image)
    model = make_model(start, settings.trajectory, settings.scanner)
    return TrajectoryLearner(settings, model, recon, progress, steps), splits


def _fit(trainer: pl.Trainer, learner: TrajectoryLearner, splits: Splits, folder: RunFolder) -> None:
    settings, saving = learner.settings, Saving(learner, folder)
    learner.callbacks[:0] = [Validation(learner, splits["val"]), saving]
    if trainer.is_global_zero:
        learner.callbacks.append(ProgressDisplay(learner))
    steps = range(learner.progress.global_step, learner.steps)
    try:
        trainer.fit(learner, datamodule=StepData(splits["train"], steps, settings.trainer.batch_size, settings.seed))
    finally:
        saving.restore_signals()
        if torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()


def _lead(trainer: pl.Trainer, learner: TrajectoryLearner, splits: Splits, folder: RunFolder) -> list[str]:
    """The work of the first process, which alone writes to the folder."""
    progress = learner.progress
    if folder.report.exists():
        if progress.global_step == learner.steps:
            return [f"The run in {folder.path} is already finished; nothing was changed. Report: {folder.report}"]
        folder.reopen(progress.global_step)
    if progress.validations:
        log.info("Resuming from step %d.", progress.global_step)
    folder.save_settings(progress.settings)
    with tracking(learner.settings, progress, folder) as learner.callbacks:
        if progress.global_step < learner.steps:
            _fit(trainer, learner, splits, folder)
        folder.save(progress, best_trajectory(learner))
        summary = write_report(learner, splits, folder, trainer.strategy.root_device)
    return [*summary, f"Trajectory: {folder.trajectory}", f"Report: {folder.report}"]


def train(
    settings: Training, recon: nn.Module, spiral_recon: nn.Module, device: torch.device, folder: RunFolder
) -> list[str]:
    """Every process of the job calls this. The first returns the lines to print."""
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")  # advice about its defaults
        trainer = _trainer(settings.trainer, device, folder)
        if not trainer.is_global_zero:
            logging.getLogger("bjork").setLevel(logging.ERROR)
        with folder.locked() if trainer.is_global_zero else nullcontext():
            learner, splits = _learner(settings, recon, spiral_recon, trainer.strategy.root_device, folder)
            if trainer.is_global_zero:
                return _lead(trainer, learner, splits, folder)
        if learner.progress.global_step < learner.steps:
            _fit(trainer, learner, splits, folder)
        return []
