"""Sets up Lightning for the devices and processes of a job."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment, SLURMEnvironment
from pytorch_lightning.strategies import DDPStrategy

from bjork.training.launchers import checked_launch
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


class _Srun(SLURMEnvironment):
    """Without Lightning's own checks, which refuse a plain ``srun -n``."""

    @staticmethod
    def _validate_srun_variables() -> None:
        pass

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        pass


def _environment(settings: TrainerSettings) -> list[Any] | None:
    """None leaves the choice to Lightning, which would take any of SLURM's variables for ``srun``."""
    if found := checked_launch(settings.devices, settings.num_nodes):
        return [_Srun(auto_requeue=False)] if found.launcher == "srun" else None
    return [LightningEnvironment()] if "SLURM_NTASKS" in os.environ else None


def make_trainer(settings: TrainerSettings, device: torch.device, folder: Path | None) -> pl.Trainer:
    """Lightning supplies the devices and the processes. Checkpoints and validation are Bjork's own."""
    processes = settings.devices * settings.num_nodes
    return pl.Trainer(
        accelerator=device.type,
        devices=settings.devices,
        num_nodes=settings.num_nodes,
        # The buffers are equal on all processes by construction, and NCCL could not send complex ones.
        strategy=DDPStrategy(broadcast_buffers=False) if processes > 1 else "auto",
        plugins=_environment(settings),
        max_epochs=1,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        use_distributed_sampler=False,
        default_root_dir=folder,
    )
