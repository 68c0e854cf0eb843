"""Keeps a run on a GPU with the engine that it began with. ``auto`` could take another after each race."""

from typing import Any

import pytorch_lightning as pl
import torch

from bjork.core.errors import BjorkError
from bjork.core.notes import warn
from bjork.learning.batches import ProcessBatch
from bjork.learning.module import TrajectoryLearner
from bjork.learning.simulation.batch import Batch
from bjork.operators.engines import usual_engine
from bjork.operators.engines.base import Accuracy


@torch.no_grad()
def _tried(learner: TrajectoryLearner, name: str, batch: Batch) -> str:
    """Scans a batch, and gives the name of the engine that did."""
    learner.use_engine(name)
    simulator = learner.subvolumes or learner.simulator
    operator, _ = simulator.acquire(learner.trajectory(), learner.trajectory.dwell_s, batch)
    return operator.engine


def _engine_for(learner: TrajectoryLearner, batch: Batch) -> str:
    progress, nufft = learner.progress, learner.simulator.nufft
    if not progress.global_step:
        return _tried(learner, "auto", batch)
    if progress.gpu_engine:
        try:
            return _tried(learner, progress.gpu_engine, batch)
        except Exception as error:  # another machine's libraries may raise anything
            warn(f"The run began with the {progress.gpu_engine} engine, which fails here: {error}.", about="job")
    return usual_engine(batch.maps, Accuracy(nufft.tolerance, nufft.oversampling, nufft.width))


class KeptEngine(pl.Callback):
    """Decides on a job's first batch. The first process decides for all."""

    def __init__(self, learner: TrajectoryLearner) -> None:
        self.learner = learner

    def on_train_batch_start(self, trainer: pl.Trainer, _: Any, own: ProcessBatch | BjorkError, *__: Any) -> None:
        learner = self.learner
        if learner.simulator.nufft.engine != "auto" or isinstance(own, BjorkError):
            return
        batch = learner.micro_batch(own.slices[: learner.settings.slices_at_once])
        name = trainer.strategy.broadcast(_engine_for(learner, batch) if trainer.is_global_zero else "")
        learner.use_engine(name)
        learner.progress.gpu_engine = name
