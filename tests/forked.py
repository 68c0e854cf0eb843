"""Real processes that start at once, because they are forked from a server that has done the slow imports."""

import multiprocessing
import os
import resource
import signal
import socket
import sys
import uuid
from pathlib import Path

import pytest
from helpers import skip_drawing

from bjork.commands.cli.main import run

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(
    ["bjork.commands.cli.request", "bjork.learning.training.run", "bjork.operators.engines.fused.engine"]
)


def _main(arguments, environment, folder, log, limits):
    os.setsid()
    multiprocessing.set_start_method("fork", force=True)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for stream in (1, 2):
        os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), stream)
    for kind, limit in limits.items():
        resource.setrlimit(kind, (limit, limit))
    skip_drawing(pytest.MonkeyPatch())
    sys.exit(run(arguments))


class Job:
    """``bjork ARGUMENTS`` as the leader of a process group of its own."""

    def __init__(self, *arguments, env=(), limits=(), folder="."):
        self.log = Path(f"{uuid.uuid4().hex}.log").resolve()
        self.log.touch()
        options = (
            list(map(str, arguments)),
            {**os.environ, **dict(env)},
            os.path.abspath(folder),
            self.log,
            dict(limits),
        )
        self.process = CONTEXT.Process(target=_main, args=options)
        self.process.start()
        self.pid = self.process.pid

    def poll(self):
        return self.process.exitcode

    def finish(self, status=0):
        """What it printed."""
        self.process.join(200)
        if self.process.is_alive():
            os.killpg(self.pid, signal.SIGKILL)
        text = self.log.read_text()
        assert self.process.exitcode == status and "Traceback" not in text, text
        return text


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def sbatch(tasks, nodes=1):
    """What SLURM sets for a batch script, which runs once however many tasks it has asked for."""
    job = {"JOB_ID": 7, "JOB_NAME": "test", "NODELIST": "127.0.0.1", "NTASKS": tasks, "NNODES": nodes}
    job |= {"TASKS_PER_NODE": tasks // nodes, "PROCID": 0, "LOCALID": 0, "NODEID": 0}
    return {f"SLURM_{name}": str(value) for name, value in job.items()}


def srun(tasks, nodes, *arguments, folders=None):
    """With ``folders``, each node works in one of its own."""
    shared = sbatch(tasks, nodes) | {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": str(tasks)}
    shared |= {"SLURM_STEP_NUM_NODES": str(nodes), "MASTER_PORT": free_port()}
    places = [(rank, *divmod(rank, tasks // nodes)) for rank in range(tasks)]
    names = ("SLURM_PROCID", "SLURM_NODEID", "SLURM_LOCALID")
    folders = folders or ["."] * nodes
    return [Job(*arguments, env=shared | dict(zip(names, map(str, at))), folder=folders[at[1]]) for at in places]
