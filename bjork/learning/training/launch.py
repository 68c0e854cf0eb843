"""Sets up Lightning for the devices and processes of a job, which srun or torchrun may have started."""

import atexit
import functools
import logging
import os
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import pytorch_lightning as pl
import torch
import torch.distributed as dist
from pytorch_lightning.plugins.environments import LightningEnvironment, SLURMEnvironment
from pytorch_lightning.strategies import DDPStrategy

from bjork.core.errors import BjorkError, Interrupted
from bjork.learning.module import NonFiniteError
from bjork.learning.ranks import ALONE, Ranks
from bjork.learning.settings import TrainerSettings


class Launcher(NamedTuple):
    name: str
    processes: int
    nodes: int


def _number(*names: str) -> int:
    """The value of the first of these environment variables that is set, or else 1."""
    for name in names:
        if os.environ.get(name, "").isdecimal():
            return int(os.environ[name])
    return 1


def _is_any_set(*names: str) -> bool:
    return any(name in os.environ for name in names)


def _under_srun() -> bool:
    """SLURM also tells a batch script of its tasks, but only ``srun`` starts them, as a step of the job.

    A container may be handed a task's own variables and no others. Then neither the step's nor the script's are there.
    """
    if _is_any_set("SLURM_STEP_ID", "SLURM_STEP_NUM_TASKS"):
        return True
    if "SLURM_TASKS_PER_NODE" in os.environ or os.environ.get("ENVIRONMENT") == "BATCH":
        return False
    return "SLURM_NTASKS_PER_NODE" in os.environ and "SLURM_PROCID" in os.environ


def outer_launcher() -> Launcher | None:
    """Find what has started this process. The result is None if it is alone, and may start others itself."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        processes = _number("WORLD_SIZE")
        on_this_node = _number("LOCAL_WORLD_SIZE", "WORLD_SIZE")
        return Launcher("torchrun", processes, processes // on_this_node)
    tasks = _number("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS")
    if tasks > 1 and _under_srun():
        return Launcher("srun", tasks, _number("SLURM_STEP_NUM_NODES", "SLURM_NNODES"))
    return None


def _require_all_processes(launcher: Launcher | None, devices: int, nodes: int) -> None:
    """Refuses what would wait for ever for a process that nobody starts."""
    if launcher is None:
        started_by_hand = _is_any_set("NODE_RANK", "GROUP_RANK", "OMPI_COMM_WORLD_SIZE")
        if nodes > 1 and not started_by_hand:
            raise BjorkError(f"trainer.num_nodes={nodes} needs a process on each node; start it with srun or torchrun")
        return
    per_node, left_over = divmod(launcher.processes, launcher.nodes)
    if left_over:
        raise BjorkError(f"{launcher.processes} tasks do not divide into {launcher.nodes} nodes; set --ntasks-per-node")
    if per_node != devices or launcher.nodes != nodes:
        raise BjorkError(
            f"{launcher.name} started {launcher.processes} processes, but trainer.devices × trainer.num_nodes is "
            f"{devices} × {nodes}; set trainer.devices={per_node} trainer.num_nodes={launcher.nodes}"
        )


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
            warnings.filterwarnings("ignore", "The AccumulateGrad node's stream")  # it sets DDP up on another stream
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
    """None leaves the choice to Lightning. That would take any of SLURM's variables for ``srun``, and load MPI."""
    launcher = outer_launcher()
    _require_all_processes(launcher, settings.devices, settings.num_nodes)
    if launcher:
        return [_Srun(auto_requeue=False)] if launcher.name == "srun" else None
    under_mpi_or_lsf = _is_any_set("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "PMIX_RANK", "JSM_NAMESPACE_SIZE")
    return None if under_mpi_or_lsf and "SLURM_NTASKS" not in os.environ else [LightningEnvironment()]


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


def ranks_of(trainer: pl.Trainer) -> Ranks:
    """They are started and joined when they first exchange something. So a mistake in the settings is told once."""
    strategy = trainer.strategy

    @functools.cache
    def join() -> None:
        assert strategy.launcher is not None
        strategy.launcher.launch(strategy.setup_environment)

    def gather(value: Any) -> list[Any]:
        join()
        values = [None] * trainer.world_size
        dist.all_gather_object(values, value)
        return values

    return Ranks(trainer.global_rank, trainer.world_size, gather) if trainer.world_size > 1 else ALONE


def disband(trainer: pl.Trainer) -> None:
    """End the work that the processes share. Over NCCL this waits until all have called it."""
    if trainer.world_size > 1 and dist.is_initialized():
        dist.destroy_process_group()


def _abandon_the_others(trainer: pl.Trainer) -> None:
    """Those that srun or torchrun have started are ended by these."""
    if launcher := trainer.strategy.launcher:
        launcher.kill(getattr(signal, "SIGKILL", signal.SIGTERM))
    if dist.is_initialized():
        dist.distributed_c10d._abort_process_group()


@contextmanager
def ending_together(trainer: pl.Trainer) -> Iterator[None]:
    """After an error of its own, a process waits for no other one."""
    try:
        yield
    except (Interrupted, NonFiniteError):  # all processes raise these at once
        disband(trainer)
        raise
    except BaseException as error:
        if trainer.world_size == 1:
            raise
        # At the exit its message is out. This comes before Lightning's own handler there, which would wait.
        atexit.register(_abandon_the_others, trainer)
        if isinstance(error, RuntimeError) and "by peer" in str(error):
            raise BjorkError("another process of the job has stopped") from error
        raise
