"""A cluster as it is: file systems without locks, a colleague's cache, and libraries that cannot load."""

import errno
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from helpers import TINY, command, kspace, read_csv, write_scan

from bjork.core.files import default_cache_dir

EVALUATE = ["evaluate", "variable_lines", *TINY, "trajectory.tune=true", "flaws.slices=0", "recon.iterations=2"]
EVALUATE += ["data.root=few", "g_factor_replicas=0"]


@pytest.fixture
def few_scans():
    for seed, split in enumerate(["val", "test"]):
        write_scan(Path("few", split, "scan.h5"), kspace(coils=2, slices=1, seed=seed))


@contextmanager
def read_only(folder):
    """Root ignores a file's mode, so the system's calls refuse in its place."""

    def guarded(call):
        def refusing(path, *arguments, **options):
            if Path(path).absolute().is_relative_to(Path(folder).absolute()):
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), path)
            return call(path, *arguments, **options)

        return refusing

    with pytest.MonkeyPatch.context() as patch:
        for owner, name in ((os, "open"), (os, "mkdir"), (Path, "write_bytes")):
            patch.setattr(owner, name, guarded(getattr(owner, name)))
        yield


def test_a_read_only_cache_gives_what_it_has_and_names_what_it_lacks(bjork, few_scans):
    assert "Tuning" in bjork(*EVALUATE, "output_dir=first").err
    shutil.copytree("few", "copied")
    with read_only("cache"):
        assert "Tuning" not in bjork(*EVALUATE, "data.root=copied", "output_dir=second").err
        assert read_csv(Path("second/metrics.csv")) == read_csv(Path("first/metrics.csv"))
        untuned = bjork(*EVALUATE, "noise_std=0.02", "output_dir=third").err
        unprepared = bjork(*EVALUATE, "image.matrix=24", "output_dir=fourth", status=2).err
    for text in (untuned, unprepared):
        assert f"cache {Path('cache').resolve()} cannot be added to" in text and "data.cache_dir" in text


def test_a_damaged_shape_in_the_cache_is_found_again(bjork, few_scans):
    bjork(*EVALUATE, "output_dir=first")
    (entry,) = (path for path in Path("cache/spirals").iterdir() if not path.suffix)
    shape = entry.read_text()
    entry.write_text("")
    assert "Tuning" in bjork(*EVALUATE, "output_dir=second").err and entry.read_text() == shape


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS])
def test_a_file_system_without_locks_serves(number, bjork, scans, monkeypatch):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr("fcntl.flock", flock)
    result = bjork("train", *TINY, "trainer.max_steps=1", f"data.root={scans}", "output_dir=run")
    assert "Gain" in result.out and "run cannot be locked" in result.err


def test_a_launcher_without_multirun_is_warned_of(bjork, few_scans):
    launcher = ["hydra/launcher=submitit_local", "hydra.launcher.timeout_min=1"]
    text = bjork("prepare", *TINY, "data.root=few", *launcher).err
    assert "Without --multirun" in text and "hydra.launcher.timeout_min, hydra/launcher" in text


@pytest.mark.slow
def test_an_mpi4py_without_its_library_is_never_loaded():
    files = {
        "mpi4py/__init__.py": "",
        "mpi4py/MPI.py": "raise RuntimeError('cannot load MPI library')",
        "mpi4py-4.1.1.dist-info/METADATA": "Metadata-Version: 2.1\nName: mpi4py\nVersion: 4.1.1\n",
    }
    for name, text in files.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
    script = """
import torch
from bjork.learning.settings import TrainerSettings
from bjork.learning.training.launch import make_trainer
from bjork.trajectory.designs.lines import _sigpy_sampler
make_trainer(TrainerSettings(max_steps=1), torch.device("cpu"), None)
_sigpy_sampler()
import mpi4py
print(mpi4py.__file__)
"""
    assert "mpi4py/__init__.py" in command("-c", script, launcher=[sys.executable]).stdout


@pytest.mark.parametrize(("status", "is_requeued"), [(0, False), (2, False), (140, True)])
def test_the_batch_script_hands_its_keys_on_and_requeues_only_at_its_time_limit(status, is_requeued):
    for name, code in (("srun", status), ("scontrol", 0)):
        Path(name).write_text(f'#!/bin/sh\nprintf "%s\\n" {name} "$@"\nexit {code}\n')
        Path(name).chmod(0o755)
    slurm = {"SLURM_NTASKS_PER_NODE": "4", "SLURM_NNODES": "3", "SLURM_JOB_ID": "7", "SLURM_CPUS_PER_TASK": "8"}
    environment = {**slurm, "PATH": f"{Path.cwd()}:{os.environ['PATH']}"}
    arguments = ["bash", Path(__file__).parents[2] / "scripts/train.sbatch", "my scans", "run", "recon=cs"]
    result = subprocess.run(arguments, env=environment, capture_output=True, text=True)
    words = result.stdout.splitlines()
    assert {"--kill-on-bad-exit=1", "data.root=my scans", "trainer.num_nodes=3", "recon=cs"} <= set(words)
    assert result.returncode == status and (words[-3:] == ["scontrol", "requeue", "7"]) == is_requeued


def test_a_user_without_a_home_can_name_the_cache(monkeypatch):
    monkeypatch.delenv("HOME", raising=False)
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setattr("os.getuid", lambda: 2**31 - 2)
    assert default_cache_dir() == Path("cache").absolute()
