"""Runs, or resumes, a training job from its settings to its report."""

import logging
import math
import warnings
from contextlib import ExitStack

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import SLURMEnvironment, TorchElasticEnvironment
from pytorch_lightning.strategies import DDPStrategy
from torch import nn

from bjork.checkpoint import Checkpoint
from bjork.data.dataset import Slices, require
from bjork.data.settings import Split
from bjork.errors import BjorkError
from bjork.evaluation.baseline import SPIRALS, with_tuned_spiral
from bjork.training.batches import StepData
from bjork.training.callbacks import ProgressDisplay, Saving, Validation, best_trajectory
from bjork.training.folder import RunFolder
from bjork.training.module import TrajectoryLearner
from bjork.training.report import write_report
from bjork.training.settings import TrainerSettings, Training
from bjork.training.tracking import tracking
from bjork.trajectory.file import Trajectory
from bjork.trajectory.models import make_model
from bjork.trajectory.settings import TrajectorySettings

log = logging.getLogger(__name__)


def _trainer(settings: TrainerSettings, device: torch.device, folder: RunFolder) -> pl.Trainer:
    """Lightning supplies the devices and the processes. Checkpoints and validation are Bjork's own."""
    several = settings.devices * settings.num_nodes > 1
    on_slurm = SLURMEnvironment.detect() and not TorchElasticEnvironment.detect()
    # The buffers are equal on all processes by construction, and NCCL could not send complex ones.
    strategy = DDPStrategy(broadcast_buffers=False) if several else "auto"
    return pl.Trainer(
        accelerator=device.type,
        devices=settings.devices,
        num_nodes=settings.num_nodes,
        strategy=strategy,
        plugins=[SLURMEnvironment(auto_requeue=False)] if on_slurm else None,
        max_epochs=1,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        use_distributed_sampler=False,
        default_root_dir=folder.path,
    )


def _splits(settings: Training) -> dict[Split, Slices]:
    splits = settings.load(["train", "val"] if settings.trainer.test_slices == 0 else ["train", "val", "test"])
    require(splits["train"], "train")
    if not len(splits["val"]):
        log.warning("There are no validation scans, so validation runs on the training scans.")
        splits["val"] = splits["train"]
    return splits


def _fit(trainer: pl.Trainer, learner: TrajectoryLearner, splits: dict[Split, Slices], folder: RunFolder) -> None:
    settings, validation, saving = (
        learner.settings,
        Validation(learner, splits["val"]),
        Saving(learner, folder),
    )
    trainer.callbacks[:0] = [
        validation,
        saving,
        *([ProgressDisplay(learner)] if trainer.is_global_zero else []),
    ]
    steps = range(learner.progress.global_step, learner.steps)
    try:
        trainer.fit(learner, datamodule=StepData(splits["train"], steps, settings.trainer.batch_size, settings.seed))
    finally:
        saving.restore_signals()
        if torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()


def train(
    settings: Training, recon: nn.Module, spiral_recon: nn.Module, device: torch.device, folder: RunFolder
) -> list[str]:
    """Every process of the job calls this. The first writes the folder, and returns the lines to print."""
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    logging.getLogger("lightning_fabric").setLevel(logging.ERROR)
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")  # advice about its defaults
        trainer = _trainer(settings.trainer, device, folder)
        if trainer.is_global_zero:
            stack.enter_context(folder.locked())
        else:
            logging.getLogger("bjork").setLevel(logging.ERROR)
        return _train(settings, recon, spiral_recon, trainer, folder, stack)


def _train(
    settings: Training,
    recon: nn.Module,
    spiral_recon: nn.Module,
    trainer: pl.Trainer,
    folder: RunFolder,
    stack: ExitStack,
) -> list[str]:
    progress, device, record = (
        folder.resume(settings),
        trainer.strategy.root_device,
        settings.model_dump(mode="json"),
    )
    start = None
    if settings.trajectory.init not in SPIRALS:  # a bad start is refused before the slow work on the data
        start = settings.named_or_stored(settings.trajectory.init)
        shape = {
            "shots": len(start.k),
            "samples": start.k.shape[1],
            "dwell_us": round(start.dwell_s * 1e6, 9),
        }
        trajectory = TrajectorySettings.model_validate({**settings.trajectory.model_dump(), **shape})
        settings = settings.model_copy(update={"trajectory": trajectory})
    splits = _splits(settings)
    fingerprint = splits["train"].source.fingerprint() + splits["val"].source.fingerprint()
    steps = settings.trainer.max_steps or math.ceil(
        (settings.trainer.epochs or 0) * len(splits["train"]) / settings.trainer.batch_size
    )
    if progress is not None:
        if progress.data_fingerprint != fingerprint:
            raise BjorkError(
                f"the run in {folder.path} has other training or validation scans; choose another output_dir"
            )
        if progress.global_step > steps:
            raise BjorkError(f"the run in {folder.path} is at step {progress.global_step}, past the {steps} asked for")
        if progress.global_step == steps and folder.report.exists():
            return [f"The run in {folder.path} is already finished; nothing was changed."] * trainer.is_global_zero
        log.info("Resuming from step %d.", progress.global_step)
    settings = with_tuned_spiral(settings, splits["val"], spiral_recon, device)
    start = start or settings.named_or_stored(settings.trajectory.init)
    if progress is None:
        progress = Checkpoint(record, fingerprint, torch.from_numpy(start.k))
    start, progress.settings = Trajectory(progress.start_k.numpy(), start.dwell_s, start.geometry), record
    learner = TrajectoryLearner(
        settings, make_model(start, settings.trajectory, settings.scanner), recon, progress, steps
    )
    if trainer.is_global_zero:
        if folder.report.exists():
            folder.reopen(progress.global_step)
        folder.save_settings(record)
        trainer.callbacks += stack.enter_context(tracking(settings, progress, folder))
    if progress.global_step < steps:
        _fit(trainer, learner, splits, folder)
    if not trainer.is_global_zero:
        return []
    folder.save(progress, best_trajectory(learner))
    lines = ["even_lines", "variable_lines"] if settings.trajectory.model == "lines" else ["radial"]
    baselines = {name: settings.named_or_stored(name) for name in (*lines, "spiral")}
    scored = {split: slices for split, slices in splits.items() if split != "train" and len(slices)}
    summary = write_report(learner, start, baselines, scored, folder, device)
    return [*summary, f"Trajectory: {folder.trajectory}", f"Report: {folder.report}"]
