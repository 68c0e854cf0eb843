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
import torch
from forked import Job, free_port, sbatch, srun
from helpers import TINY, command, kspace, read_csv, read_k, write_scan

from bjork import named_trajectory
from bjork.data.formats.checkpoint import read_checkpoint
from bjork.scanner import asc

pytestmark = pytest.mark.slow
TRAIN = ["train", *TINY, "trainer.test_slices=0", "g_factor_replicas=0"]
# Three slices a step and three to validate do not divide by two. The low limit keeps the projection active.
UNEVEN = [*TRAIN, "trainer.batch_size=3", "trainer.validation_slices=3", "scanner.max_slew_T_per_m_per_s=20"]


@pytest.fixture(autouse=True)
def launched_processes_draw_nothing(monkeypatch):
    monkeypatch.setenv("BJORK_TESTS_DRAW_NOTHING", "1")


def assert_same_run(a, b):
    assert np.abs(read_k(f"{a}/trajectory.h5") - read_k(f"{b}/trajectory.h5")).max() * 0.24 < 0.01
    for column in ("loss", "val_psnr"):
        logs = [[float(row[column] or 0) for row in read_csv(Path(run, "log.csv"))] for run in (a, b)]
        assert logs[0] == pytest.approx(logs[1], abs=0.01)


@pytest.mark.parametrize("launcher", ["torchrun", "srun"])
def test_two_processes_equal_one(launcher, bjork):
    arguments = [*UNEVEN, "trainer.batch_size=1"] if launcher == "torchrun" else UNEVEN
    if launcher == "srun":
        arguments = [*arguments, "trajectory.model=probes.Model"]  # it has a parameter without a use
    bjork(*arguments, "trainer.slices_at_once=3", "output_dir=one")
    if launcher == "torchrun":
        torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
        command(f"--master-port={free_port()}", "-m", "bjork", *arguments, "trainer.devices=2", launcher=torchrun)
    else:
        for task in srun(2, 2, *arguments, "trainer.num_nodes=2"):
            task.finish()
    (folder,) = Path("outputs").iterdir()
    assert_same_run("one", folder)


def test_a_batch_script_without_srun_is_one_process(bjork, monkeypatch):
    for name, value in sbatch(8, 2).items():
        monkeypatch.setenv(name, value)
    assert "Gain" in bjork(*TRAIN).out
    assert "start it with srun" in bjork(*TRAIN, "trainer.num_nodes=2", status=2).err


def test_srun_with_other_tasks_than_the_settings_names_the_right_ones():
    for task in srun(2, 1, *TRAIN):
        assert "set trainer.devices=2 trainer.num_nodes=1" in task.finish(2)


@pytest.mark.parametrize("what", ["scans", "starts"])
def test_processes_that_see_other_files_refuse(what):
    for seed, node in enumerate(["node0", "node1"]):
        write_scan(Path(node, "scans/train/a.h5"), kspace(seed=seed if what == "scans" else 0))
        start = named_trajectory("spiral" if seed else "radial", matrix=32, shots=4, samples=64, dwell_us=10)
        start.save(Path(node, "start.h5"))
    arguments = [*TRAIN, "data.root=scans", "trajectory.init=start.h5", "trainer.num_nodes=2"]
    tasks = srun(2, 2, *arguments, folders=["node0", "node1"])
    first, _ = (task.finish(2) for task in tasks)
    assert f"processes 0 and 1 have different {what}" in first
    assert "1 of the 2 processes would get no slice" in first


def test_processes_share_the_tuners_candidates_whatever_their_caches(bjork):
    recon = ["recon=custom", "recon._target_=probes.CountingRecon", "+recon.iterations=2"]
    data = [f"data.train={write_scan(Path('scans/a.h5'), kspace(slices=1)).resolve()}", "data.cache_dir=cache"]
    tuned = ["trajectory.tune=true", "trajectory.init=spiral", "trainer.max_steps=1", "trainer.batch_size=2"]
    arguments = [*TRAIN, *recon, *data, *tuned, f"output_dir={Path('two').resolve()}"]
    nodes = ["node0", "node1"]
    for node in nodes:
        Path(node).mkdir()
    for task in srun(2, 2, *arguments, "trainer.num_nodes=2", folders=nodes):
        task.finish()
    bjork(*arguments, "output_dir=one")
    assert torch.equal(read_checkpoint(Path("one")).start_k, read_checkpoint(Path("two")).start_k)
    alone, first, second = (len(Path(folder, "probe.jsonl").read_text().splitlines()) for folder in (".", *nodes))
    assert 0.3 * alone < second <= first < 0.8 * alone


FAILING = [*TRAIN, "trainer.devices=2", "trainer.batch_size=2", "recon=custom", "recon._target_=probes.FailingRecon"]


def test_the_first_process_ends_the_others_after_its_error(monkeypatch):
    """The output is complete only when no process holds its pipe."""
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1]), prepend=os.pathsep)
    arguments = [Path(sys.executable).with_name("bjork"), *FAILING, "+recon.rank=0", "+recon.others_hang=true"]
    result = subprocess.run(arguments, capture_output=True, text=True, timeout=300)
    assert result.returncode == 2 and "Error: this process alone fails" in result.stderr


def test_another_processs_error_stands_alone_beside_no_traceback():
    first, second = srun(2, 1, *FAILING, "+recon.rank=1", "+recon.others_hang=false")
    assert "this process alone fails" in second.finish(2)
    assert "another process of the job has stopped" in first.finish(2)


def wait_for_a_checkpoint(job, after_step):
    deadline, path = time.monotonic() + 120, Path("broken/checkpoints/last.ckpt")
    while not path.exists() or read_checkpoint(path).global_step <= after_step:
        assert job.poll() is None and time.monotonic() < deadline
        time.sleep(0.01)


def saved_step():
    return read_checkpoint(Path("broken")).global_step


@pytest.mark.parametrize("workers", [0, 2])
def test_a_run_survives_every_signal_to_its_whole_job(workers, bjork):
    arguments = [*TRAIN, "trainer.max_steps=60", "trainer.validate_every_steps=10"]
    broken = [*arguments, f"data.workers={workers}", "checkpoint.every_steps=3", "output_dir=broken"]
    term, usr2 = signal.SIGTERM, signal.SIGUSR2
    step = 0
    for numbers, status in [([9], -9), ([term], 143), ([term, usr2], 140), ([usr2, term], 140), ([2], 130)]:
        job = Job(*broken)
        wait_for_a_checkpoint(job, step)
        for number in numbers:
            os.killpg(job.pid, number)
        text, step = job.finish(status), saved_step()
        assert status < 0 or f"Stopped after step {step}." in text
    assert f"Resuming from step {step}" in bjork(*arguments, "output_dir=broken").err and step < 60
    bjork(*arguments, "output_dir=whole")
    assert_same_run("whole", "broken")


def test_a_launchers_requeue_handler_gets_usr2_that_comes_with_sigterm(bjork):
    """Like submitit's, these handlers pass over SIGTERM and requeue on USR2."""
    Path("signalling.py").write_text(
        "import signal, torch, bjork.recon\n"
        "class Signalling(bjork.recon.CgSense):\n"
        "    def forward(self, operator, samples):\n"
        "        for number in (signal.SIGUSR2, signal.SIGTERM) * torch.is_grad_enabled():\n"
        "            signal.raise_signal(number)\n"
        "        return super().forward(operator, samples)\n"
    )
    handlers = {signal.SIGTERM: lambda *_: None, signal.SIGUSR2: lambda *_: sys.exit(f"requeued at {saved_step()}")}
    before = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    try:
        with pytest.raises(SystemExit, match="requeued at 1"):
            bjork(*TRAIN, "recon=custom", "recon._target_=signalling.Signalling", "output_dir=broken")
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def test_two_processes_stop_together_and_resume_as_one(bjork):
    arguments = [*TRAIN, "trainer.max_steps=40", "checkpoint.every_steps=2", "trainer.batch_size=2"]
    arguments.append("recon.lam=0.3")  # CG converges, so it does not amplify the rounding that tells the two apart
    tasks = srun(2, 1, *arguments, "output_dir=broken", "trainer.devices=2")
    wait_for_a_checkpoint(tasks[0], 0)
    os.kill(tasks[1].pid, signal.SIGTERM)
    for task in tasks:
        task.finish(143)
    assert saved_step() < 40 and "Resuming from step" in bjork(*arguments, "output_dir=broken").err
    bjork(*arguments, "output_dir=whole")
    assert_same_run("whole", "broken")


def test_a_full_disk_keeps_the_last_checkpoint(bjork):
    arguments = [*TRAIN, "checkpoint.every_steps=2"]
    bjork(*arguments, "output_dir=whole")
    limit = Path("whole/checkpoints/last.ckpt").stat().st_size - 1500  # only the first, without Adam's state, fits
    job = Job(*arguments, "output_dir=broken", limits={resource.RLIMIT_FSIZE: limit})
    assert "cannot write broken/checkpoints/last.ckpt" in job.finish(2)
    assert os.listdir("broken/checkpoints") == ["last.ckpt"]
    assert "Resuming" in bjork(*arguments, "output_dir=broken").err
    assert_same_run("whole", "broken")


@pytest.mark.parametrize("how", ["hydra/launcher=submitit_local", "trainer.devices=2"])
def test_sweeps(how, bjork):
    seeds, environment = ("seed=0,1", {}) if "submitit" in how else ("seed=range(1,2)", sbatch(1))
    Job(*TRAIN, "--multirun", seeds, how, "output_dir=my sweep", env=environment).finish()
    bjork(*TRAIN, "seed=1", "output_dir=alone")
    assert_same_run("alone", "my sweep/seed-1")
    assert "devices" in how or read_checkpoint(Path("my sweep/seed-0")).settings["seed"] == 0


def test_wandb_opens_one_private_run_per_job(scans):
    secret = scans.rename("patient_smith")
    arguments = [*TRAIN, "-m", "seed=0,1", "logger=wandb", f"data.root={secret}", "output_dir=sweep"]
    site = Path(asc.__file__).with_name("example_site.asc").read_text(encoding="utf-8")
    (secret / "coil.asc").write_text(site.replace("LimitX = 30", "LimitX = 31.4159"))
    arguments.append(f"scanner.asc={secret}/coil.asc")
    assert Job(*arguments, env={"HOME": os.getcwd()}).finish().count("Step 6/6") == 2
    for seed in (0, 1):
        (run,) = Path(f"sweep/seed-{seed}/wandb").glob("offline-run-*")
        sent = b"".join(path.read_bytes() for path in [*run.glob("*.wandb"), *run.glob("files/**/*")] if path.is_file())
        assert b"val_psnr" in sent and b"trainer.max_steps" in sent
        host = socket.gethostname().encode()
        as_field, as_json = bytes([len(host)]) + host, b'"%b"' % host  # a checksum may spell a short name by chance
        assert as_field not in sent and as_json not in sent
        assert not any(word in sent for word in (b"patient_smith", b"31.4159", b"scan0", b".png", b"sweep/seed"))


def test_prepare_and_evaluate_in_processes(bjork, scans):
    assert "Ready: 15 slices" in Job("prepare", *TINY, f"data.root={scans}", "processes=2").finish()
    arguments = ["evaluate", *TINY, f"data.root={scans}", "flaws.slices=0"]
    Job(*arguments, "processes=2", "output_dir=two").finish()
    bjork(*arguments, "output_dir=one")
    one, two = ([float(row["psnr"]) for row in read_csv(Path(run, "metrics.csv"))] for run in ("one", "two"))
    assert len(one) == 12 and one == pytest.approx(two, abs=0.01)
