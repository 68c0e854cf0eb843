"""What a run that begins on a GPU does otherwise, as far as a CPU can show it."""

import dataclasses
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import TINY, prepared_run, read_csv
from scipy import stats

from bjork.data.formats.checkpoint import read_checkpoint, write_checkpoint
from bjork.learning.batches import StepDataset, worker_options
from bjork.learning.simulation.batch import Batch
from bjork.learning.simulation.noise import hashed_noise, split_mix
from bjork.learning.training.kept_engine import KeptEngine


def test_the_hash_is_split_mix():
    """These are the first results of its reference code for the seed 1234567."""
    found = split_mix(torch.tensor([1234567]), 3)[0].numpy().view(np.uint64)
    assert found.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def noise_of(seeds, coils):
    image = torch.zeros(len(seeds), 1, 1, dtype=torch.complex64)
    return hashed_noise(Batch(image, image.expand(-1, max(coils), 1), None, seeds, coils), 20_000)


def test_hashed_noise_is_white_and_gaussian_and_follows_each_slices_seed_alone():
    noise = noise_of([2**62 - 1, 7, 8], [3, 2, 3])
    assert torch.equal(noise[1, :2], noise_of([7], [2])[0]) and not noise[1, 2].any()
    rows = torch.view_as_real(torch.cat([noise[0], noise[1, :2], noise[2]])).mT.flatten(0, 1).numpy()
    assert stats.kstest(rows.ravel(), stats.norm(scale=0.5**0.5).cdf).pvalue > 0.01
    with_neighbours = np.concatenate([rows[:, 1:], rows[:, :-1]])
    assert np.abs(np.corrcoef(with_neighbours) - np.eye(32)).max() < 0.03


def test_a_run_keeps_its_kind_of_noise_on_any_device_and_for_any_split(bjork):
    arguments = ["train", *TINY, "trainer.test_slices=0", "trainer.batch_size=2", "noise_std=0.3", "recon.lam=0.3"]
    bjork(*arguments, "trainer.max_steps=1", "output_dir=plain")
    checkpoint = read_checkpoint(Path("plain"))
    assert not checkpoint.has_hashed_noise
    for name in ("whole", "split"):
        shutil.copytree("plain", name)
        write_checkpoint(Path(name, "checkpoints/last.ckpt"), dataclasses.replace(checkpoint, has_hashed_noise=True))
    losses = {}
    for name, at_once in (("plain", 2), ("whole", 2), ("split", 1)):
        bjork(*arguments, "trainer.max_steps=2", f"trainer.slices_at_once={at_once}", f"output_dir={name}")
        losses[name] = float(read_csv(Path(name, "log.csv"))[-1]["loss"])
    assert abs(losses["whole"] - losses["split"]) < 1e-3 < abs(losses["whole"] - losses["plain"])


@pytest.mark.parametrize(
    ("step", "began_with", "kept"),
    [(0, "", "fused"), (3, "sparse", "sparse"), (3, "cufinufft", "fused"), (3, "", "fused")],
)
def test_a_run_keeps_its_engine_where_that_works(step, began_with, kept, caplog):
    state = prepared_run("cg_sense", {})
    learner = state.learner
    learner.progress.global_step, learner.progress.gpu_engine = step, began_with
    alone = SimpleNamespace(is_global_zero=True, strategy=SimpleNamespace(broadcast=lambda value: value))
    KeptEngine(learner).on_train_batch_start(alone, learner, StepDataset(state.splits["train"], range(1), 2, 0)[0], 0)
    assert learner.progress.gpu_engine == learner.simulator.nufft.engine == kept
    assert ("which fails here" in caplog.text) == (began_with == "cufinufft")


@pytest.mark.skipif(sys.platform != "linux", reason="workers are forked on Linux only")
def test_only_a_gpu_has_workers_by_default(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(16))
    cases = [(None, "cuda"), (0, "cuda"), (None, "cpu"), (2, "cpu")]
    assert [worker_options(workers, torch.device(kind))["num_workers"] for workers, kind in cases] == [4, 0, 0, 2]
