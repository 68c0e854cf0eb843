"""Finds out from the environment whether a launcher has started the job's processes."""

import os
from typing import NamedTuple

from bjork.errors import BjorkError


class Launch(NamedTuple):
    launcher: str
    processes: int
    nodes: int


def _number(*names: str) -> int:
    """The value of the first of these variables that is set, or else 1."""
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdecimal()), 1)


def _under_srun() -> bool:
    """SLURM also tells a batch script of its tasks, but only ``srun`` starts them, as a step of the job.

    A container may be handed a task's own variables and no others. Then neither the step's nor the script's are there.
    """
    if "SLURM_STEP_ID" in os.environ or "SLURM_STEP_NUM_TASKS" in os.environ:
        return True
    if "SLURM_TASKS_PER_NODE" in os.environ or os.environ.get("ENVIRONMENT") == "BATCH":
        return False
    return "SLURM_NTASKS_PER_NODE" in os.environ and "SLURM_PROCID" in os.environ


def launch() -> Launch | None:
    """None if this process is alone, and may start others itself."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        processes = _number("WORLD_SIZE")
        return Launch("torchrun", processes, processes // _number("LOCAL_WORLD_SIZE", "WORLD_SIZE"))
    tasks = _number("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS")
    if tasks > 1 and _under_srun():
        return Launch("srun", tasks, _number("SLURM_STEP_NUM_NODES", "SLURM_NNODES"))
    return None


def checked_launch(devices: int, nodes: int) -> Launch | None:
    """Refuses what would wait for ever for a process that nobody starts."""
    found = launch()
    if found is None:
        started_by_hand = (
            "NODE_RANK" in os.environ or "GROUP_RANK" in os.environ or "OMPI_COMM_WORLD_SIZE" in os.environ
        )
        if nodes > 1 and not started_by_hand:
            raise BjorkError(f"trainer.num_nodes={nodes} needs a process on each node; start it with srun or torchrun")
        return None
    if found.processes % found.nodes:
        raise BjorkError(
            f"{found.processes} tasks do not share evenly among {found.nodes} nodes; set --ntasks-per-node"
        )
    if (found.processes, found.nodes) != (devices * nodes, nodes):
        raise BjorkError(
            f"{found.launcher} started {found.processes} processes, but trainer.devices × trainer.num_nodes is "
            f"{devices} × {nodes}; set trainer.devices={found.processes // found.nodes} trainer.num_nodes={found.nodes}"
        )
    return found
