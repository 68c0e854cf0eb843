"""The self-test, and what needs a GPU. Tests marked cuda run where there is one."""

import socket
from pathlib import Path

import numpy as np
import pytest
from helpers import TINY, read_csv, read_k

from bjork.operators.engines.sparse import SparseEngine


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
@pytest.mark.slow
def test_every_engine_passes_the_selftest(device, bjork):
    out = bjork("selftest", f"device={device}", "matrix=16").out
    assert out.count("| passes |") == (5 if device == "cpu" else 3)
    assert "/" not in out and socket.gethostname() not in out.split()


@pytest.mark.slow
def test_the_selftest_finds_a_wrong_engine_and_one_that_crashes(bjork, monkeypatch):
    adjoint = SparseEngine.adjoint
    monkeypatch.setattr(SparseEngine, "adjoint", lambda self, y: 1.001 * adjoint(self, y))
    monkeypatch.setattr("bjork.operators.engines.torchkbnufft.TorchKbEngine.plan", lambda *_: 1 / 0)
    rows = {
        row.split()[1]: row
        for row in bjork("selftest", "device=cpu", "matrix=16", status=1).out.splitlines()
        if "|" in row
    }
    assert "FAILS" in rows["sparse"] and "FAILS ZeroDivisionError" in rows["torchkbnufft"] and "passes" in rows["exact"]


@pytest.mark.cuda
@pytest.mark.parametrize(
    "variant", [["recon.lam=0.3"], ["recon=cs", "field=simulated"], ["recon=unn", "recon.lam=0.3"]]
)
def test_a_gpu_learns_what_the_cpu_does(variant, bjork):
    for device in ("cpu", "cuda"):
        bjork("train", *TINY, *variant, f"trainer.accelerator={device}", "data.workers=1", f"output_dir={device}")
    cpu, cuda = ([float(row["loss"] or 0) for row in read_csv(Path(run, "log.csv"))] for run in ("cpu", "cuda"))
    assert cuda == pytest.approx(cpu, abs=0.1)
    assert np.median(np.abs(read_k("cuda/trajectory.h5") - read_k("cpu/trajectory.h5"))) < 0.5
