"""Absurd sizes are refused before anything is allocated. The huge files here are sparse."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import TINY

from bjork.core import memory

HUGE = 15 * 10**9


@pytest.mark.parametrize("command", ["train", "evaluate"])
@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["trajectory.samples=10000000"], "trajectory.samples=10000000"),
        (["trajectory.shots=1000000"], "trajectory.shots=1000000"),
        (["trajectory.shots=100000", "trajectory.samples=100000"], "over the limits"),
        (["experiment=demo3d", "image.matrix=4096"], "over the limit of"),
        (["experiment=demo3d", "image.matrix=640"], "GB of memory or more, and there are 16 GB; lower"),
        (["image.matrix=4096", "data.simulated_coils=[128,128]"], "GB of memory"),
        (["data.simulated_coils=[5000,5000]"], "data.simulated_coils=5000"),
        (["recon=unn", "recon.channels=1024", "recon.stages=8"], "lower recon.channels"),
        (["trainer.batch_size=1000000"], "batch_size=1000000"),
    ],
)
def test_settings(command, overrides, message, bjork, monkeypatch):
    monkeypatch.setattr(memory, "total_bytes", lambda: 16e9)
    assert message in bjork(command, *overrides, "trainer.accelerator=cpu", status=2).err


def test_files(bjork):
    np.lib.format.open_memmap("k.npy", "w+", np.float64, (HUGE // 16000, 1000, 2))
    Path("k.hdr").write_text(f"# Dimensions\n3 1000 {HUGE // 24000}\n")
    for name in ("k.cfl", "k.seq"):
        Path(name).touch()
        os.truncate(name, HUGE)
    for name in ("k.h5", "k.mat"):
        with h5py.File(name, "w") as file:
            file.create_dataset("k", (HUGE // 16000, 1000, 2), np.float64)
            file.attrs.update(format_version=1, dwell_s=4e-6, fov_m=[0.24] * 2, matrix=[64] * 2)
    for name in ("k.npy", "k.cfl", "k.seq", "k.h5", "k.mat"):
        err = bjork("convert", name, "out.h5", "units=per_m", "fov_mm=240", "matrix=64", "dwell_us=4", status=2).err
        assert name in err and "limit" in err


@pytest.mark.parametrize("allocation", ["torch.empty(2**50)", "numpy.empty(2**50)"])
@pytest.mark.slow
def test_running_out_of_memory_names_what_to_lower(allocation, bjork):
    module = f"greedy_{allocation[:5]}"
    Path(f"{module}.py").write_text(
        f"import numpy, torch\nclass Greedy(torch.nn.Module):\n    def forward(self, *_):\n        {allocation}\n"
    )
    err = bjork("train", *TINY, "recon=custom", f"recon._target_={module}.Greedy", status=2).err
    assert "ran out of memory; lower trainer.slices_at_once" in err


def test_reconstruct_advises_keys_of_its_own(bjork, monkeypatch):
    def run_out(*_, **__):
        raise MemoryError

    monkeypatch.setattr("bjork.measured.pipeline.open_input", run_out)
    err = bjork("reconstruct", "raw.npy", "image.npy", status=2).err
    assert "ran out of memory; lower matrix" in err and "trainer." not in err
