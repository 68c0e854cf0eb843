"""Real processes: DDP over gloo on loopback, signals, sweeps and W&B."""

import os
import resource
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import BJORK, TINY, command, read_csv, read_k

from bjork.formats.checkpoint import read_checkpoint

pytestmark = pytest.mark.slow
TRAIN = ["train", *TINY, "trainer.test_slices=0"]
# Three slices a step and three to validate do not divide by two. The low limit keeps the projection active.
UNEVEN = [*TRAIN, "trainer.batch_size=3", "trainer.validation_slices=3", "scanner.max_slew_T_per_m_per_s=20"]


@pytest.fixture(autouse=True)
def loopback(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def assert_same_run(a, b):
    assert np.abs(read_k(f"{a}/trajectory.h5") - read_k(f"{b}/trajectory.h5")).max() * 0.24 < 0.01
    for column in ("loss", "val_psnr"):
        logs = [[float(row[column] or 0) for row in read_csv(Path(run, "log.csv"))] for run in (a, b)]
        assert logs[0] == pytest.approx(logs[1], abs=0.01)


def two_nodes_under_srun(arguments):
    shared = {"SLURM_NTASKS": "2", "SLURM_NTASKS_PER_NODE": "1", "SLURM_NNODES": "2", "SLURM_LOCALID": "0"}
    shared |= {"SLURM_JOB_NAME": "test", "SLURM_NODELIST": "127.0.0.1", "MASTER_PORT": free_port()}
    ranks = [
        subprocess.Popen([*BJORK, *arguments], env={**os.environ, **shared, "SLURM_PROCID": n, "SLURM_NODEID": n})
        for n in "01"
    ]
    assert [rank.wait(200) for rank in ranks] == [0, 0]


@pytest.mark.parametrize("launcher", ["bjork", "torchrun", "srun"])
def test_two_processes_equal_one(launcher, bjork):
    arguments = [*UNEVEN, "trainer.batch_size=1"] if launcher == "torchrun" else UNEVEN
    bjork(*arguments, "trainer.slices_at_once=3", "output_dir=one")
    if launcher == "bjork":
        command(
            *arguments,
            "trainer.devices=2",
            "trainer.slices_at_once=1",
            launcher=[Path(sys.executable).with_name("bjork")],
        )
    elif launcher == "torchrun":
        torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
        command(f"--master-port={free_port()}", "-m", "bjork", *arguments, "trainer.devices=2", launcher=torchrun)
    else:
        two_nodes_under_srun([*arguments, "trainer.num_nodes=2"])
    (folder,) = Path("outputs").iterdir()
    assert_same_run("one", folder)


def interrupt(arguments, number, after_step):
    with subprocess.Popen([*BJORK, *arguments], stderr=subprocess.PIPE, text=True) as process:
        deadline, path = time.monotonic() + 120, Path("broken/checkpoints/last.ckpt")
        while not path.exists() or read_checkpoint(path).global_step <= after_step:
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.01)
        process.send_signal(number)
        assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == (-number if number == signal.SIGKILL else 128 + number)
    return read_checkpoint(path).global_step


def test_a_run_survives_every_signal(bjork):
    arguments = [*TRAIN, "trainer.max_steps=120", "checkpoint.every_steps=3", "trainer.validate_every_steps=10"]
    bjork(*arguments, "output_dir=whole")
    step = 0
    for number in (signal.SIGKILL, signal.SIGTERM, signal.SIGUSR2, signal.SIGINT):
        step = interrupt([*arguments, "output_dir=broken"], number, step)
    assert f"Resuming from step {step}" in bjork(*arguments, "output_dir=broken").err and step < 120
    assert_same_run("whole", "broken")


def test_two_processes_stop_together_and_resume_as_one(bjork):
    arguments = [*TRAIN, "trainer.max_steps=40", "checkpoint.every_steps=2", "trainer.batch_size=2"]
    arguments.append("recon.lam=0.3")  # CG converges, so it does not amplify the rounding that tells the two apart
    step = interrupt([*arguments, "output_dir=broken", "trainer.devices=2"], signal.SIGTERM, 0)
    assert f"Resuming from step {step}" in bjork(*arguments, "output_dir=broken").err and step < 40
    bjork(*arguments, "output_dir=whole")
    assert_same_run("whole", "broken")


def test_a_full_disk_keeps_the_last_checkpoint(bjork):
    arguments = [*TRAIN, "checkpoint.every_steps=2"]
    bjork(*arguments, "output_dir=whole")
    limit = Path("whole/checkpoints/last.ckpt").stat().st_size - 1500  # only the first, without Adam's state, fits
    result = subprocess.run(
        [*BJORK, *arguments, "output_dir=broken"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
        capture_output=True,
        text=True,
    )
    assert result.returncode == 2 and "cannot write broken/checkpoints/last.ckpt" in result.stderr
    assert os.listdir("broken/checkpoints") == ["last.ckpt"]
    assert "Resuming" in bjork(*arguments, "output_dir=broken").err
    assert_same_run("whole", "broken")


@pytest.mark.parametrize("how", ["hydra/launcher=submitit_local", "trainer.devices=2"])
def test_sweeps(how, bjork):
    command(*TRAIN, "--multirun", "seed=0,1", how, "output_dir=my sweep")
    bjork(*TRAIN, "seed=1", "output_dir=alone")
    assert_same_run("alone", "my sweep/seed-1")
    assert read_checkpoint(Path("my sweep/seed-0")).settings["seed"] == 0


def test_wandb_opens_one_private_run_per_job(scans):
    secret = scans.rename("patient_smith")
    environment = {**os.environ, "HOME": os.getcwd()}
    printed = command(
        *TRAIN, "-m", "seed=0,1", "logger=wandb", f"data.root={secret}", "output_dir=sweep", env=environment
    )
    assert (printed.stdout + printed.stderr).count("Step 6/6") == 2
    for seed in (0, 1):
        (run,) = Path(f"sweep/seed-{seed}/wandb").glob("offline-run-*")
        sent = b"".join(path.read_bytes() for path in [*run.glob("*.wandb"), *run.glob("files/**/*")] if path.is_file())
        assert b"val_psnr" in sent and b"trainer.max_steps" in sent
        assert not any(word in sent for word in (b"patient_smith", b"scan0", b".png", b"sweep/seed"))


def test_prepare_and_evaluate_in_processes(bjork, scans):
    assert "Ready: 15 slices" in command("prepare", *TINY, f"data.root={scans}", "processes=2").stdout
    arguments = ["evaluate", *TINY, f"data.root={scans}"]
    command(*arguments, "processes=2", "output_dir=two")
    bjork(*arguments, "output_dir=one")
    one, two = ([float(row["psnr"]) for row in read_csv(Path(run, "metrics.csv"))] for run in ("one", "two"))
    assert len(one) == 12 and one == pytest.approx(two, abs=0.01)
