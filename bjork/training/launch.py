"""Sets up Lightning for the devices and processes of a job."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import SLURMEnvironment, TorchElasticEnvironment
from pytorch_lightning.strategies import DDPStrategy

from bjork.errors import BjorkError
from bjork.training.settings import TrainerSettings


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Without its advice about its own defaults."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    finally:
        for logger, level in zip(loggers, levels):
            logger.setLevel(level)


def make_trainer(settings: TrainerSettings, device: torch.device, folder: Path | None) -> pl.Trainer:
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
        default_root_dir=folder,
    )
