"""The keys that change where and how a run is done or reported, or that need a plug-in. Each is set, and watched.

A new key fails here until it has such a test, or stands in ``key_changes.py``.
"""

import os
import sys
from pathlib import Path
from unittest.mock import MagicMock

import nibabel
import numpy as np
import probes
import pytest
import torch
import yaml
from forked import srun
from helpers import TINY, kspace, phantom, read_csv, write_scan
from key_changes import CHANGES, MPRAGE, USUAL

import bjork as api
from bjork.core.settings.values import keys_of, nested
from bjork.learning.settings import Training

WATCHED = set()
SMALL = {**USUAL, "experiment": "demo", "trainer.max_steps": 1, "trainer.test_slices": 0, "g_factor_replicas": 0}
TRAIN = ["train", *TINY, "image.matrix=16", "trainer.max_steps=1", "trainer.test_slices=0", "g_factor_replicas=0"]


def watches(*keys):
    WATCHED.update(keys)
    return pytest.mark.parametrize("key", keys)


def learn(keys, **objects):
    return api.learn(**nested(SMALL | keys), **objects)


def probed(keys, name):
    probes.LOG.unlink(missing_ok=True)
    learn(keys, recon=probes.Recon(), output_dir="run")
    Path("run").rename(f"run{len(os.listdir())}")
    return probes.noted(name)


def test_every_key_is_changed_or_watched():
    assert {key for key, _ in keys_of(Training)} == {*CHANGES, *WATCHED}


@watches("name")
def test_the_name_is_that_of_the_folder_and_of_the_report(key, bjork):
    bjork(*TRAIN, f"{key}=monday")
    (report,) = Path("outputs").glob("monday-*/report.html")
    assert "<h1>Bjork run: monday" in report.read_text()


@watches("based_on")
def test_evaluate_takes_each_lam_from_the_experiment_that_a_run_is_based_on(key, bjork):
    for experiment, lam in (("demo", 3e-4), ("paper", 4e-5)):
        learn({key: experiment}, output_dir=experiment)
        assert yaml.safe_load(bjork("evaluate", experiment, "--cfg", "job").out)["lam"]["cs"] == lam


@watches("g_factor_replicas")
def test_each_replica_but_the_scored_one_is_one_more_image_of_each_trajectory_that_is_drawn(key):
    without, with_three = (len(probed({key: replicas}, "device")) for replicas in (0, 3))
    assert with_three - without == 2 * len(["start", "radial", "spiral", "learned"])


@watches("data.cache_dir")
def test_the_prepared_slices_go_into_the_cache_folder(key):
    write_scan(Path("scans/train/scan.h5"), kspace(slices=1))
    assert api.prepare("scans", matrix=32, **nested({key: "elsewhere"})).slices["train"] == 1
    assert list(Path("elsewhere").rglob("*.h5")) and not list(Path(os.environ["BJORK_CACHE"]).rglob("*.h5"))


@watches("data.phase_images")
def test_a_phase_image_is_used_only_on_request(key):
    Path("scans").mkdir()
    for part, seed in (("mag", 0), ("phase", 1)):
        image = nibabel.Nifti1Image(phantom((32, 32), 1, seed)[0][..., None], np.eye(4))
        nibabel.save(image, f"scans/sub-01_part-{part}_T1w.nii")
    assert [len(api.load_scans("scans", matrix=32, **nested({key: wanted}))) for wanted in (False, True)] == [1, 2]


@watches("data.t1_maps")
def test_a_t1_map_is_learned_with(key):
    for name, values in (("scans/head", phantom((8, 8, 8), 1)[0]), ("short", 0.5), ("long", 2)):
        Path(name).parent.mkdir(exist_ok=True)
        nibabel.save(nibabel.Nifti1Image(values * np.ones((8, 8, 8)), np.diag([30, 30, 30, 1])), f"{name}.nii")
    keys = {**MPRAGE, "data.train": "scans", "trainer.max_steps": 1}
    short, long = (learn({**keys, key: path}).losses for path in ("short.nii", "long.nii"))
    assert short != long


@watches("trajectory.arguments")
def test_a_model_gets_its_arguments(key):
    runs = [learn({"trajectory.init": "radial", key: {"factor": factor}}, model="probes.Model") for factor in (1, 0.5)]
    whole, half = (run.baselines["start (radial)"].k for run in runs)
    assert np.abs(half - whole / 2).max() < 0.01 * np.abs(whole).max()


@watches("trainer.loss_arguments")
def test_a_loss_gets_its_arguments(key):
    plain, raised = (learn({key: arguments}, loss="probes.loss").losses[0] for arguments in ({}, {"offset": 7}))
    assert raised - plain == pytest.approx(7, abs=1e-5)


@watches("trainer.accelerator")
def test_the_accelerator_is_used_or_refused(key):
    assert set(probed({key: "cpu"}, "device")) == {"cpu"}
    if torch.cuda.is_available():
        assert set(probed({key: "cuda"}, "device")) == {"cuda"}
    else:
        with pytest.raises(api.BjorkError, match="needs 1 CUDA device"):
            learn({key: "cuda"})


@watches("data.workers")
def test_the_loader_has_its_workers(key):
    (without,), (with_two,) = (probed({key: workers}, "children") for workers in (0, 2))
    assert with_two - without == 2


@watches("trainer.slices_at_once")
def test_a_batch_is_cut_into_micro_batches(key):
    assert [probed({key: size, "trainer.batch_size": 4}, "slices") for size in (1, 3)] == [[1, 1, 1, 1], [3, 1]]


@watches("checkpoint.every_steps")
def test_the_checkpoint_is_written_every_few_steps(key):
    saved = [probed({key: every, "trainer.max_steps": 5}, "saved_step") for every in (2, 3)]
    assert saved == [[0, 0, 2, 2, 4], [0, 0, 0, 3, 3]]


@pytest.mark.slow
@watches("trainer.devices", "trainer.num_nodes")
def test_two_processes_share_a_batch(key):
    probe = ["recon=custom", "recon._target_=probes.Recon", "trainer.batch_size=2"]
    for task in srun(2, 2 if key == "trainer.num_nodes" else 1, *TRAIN, *probe, f"{key}=2"):
        task.finish()
    assert probes.noted("processes") == [2, 2] and probes.noted("slices") == [1, 1]
    assert len(set(probes.noted("process"))) == 2
    (folder,) = Path("outputs").iterdir()
    assert len(read_csv(folder / "log.csv")) == 2


@pytest.fixture
def wandb(monkeypatch):
    monkeypatch.setitem(sys.modules, "wandb", MagicMock())
    return sys.modules["wandb"]


@watches("logger.kind")
def test_only_wandb_opens_a_run_there(key, wandb):
    learn({key: "csv"})
    assert not wandb.init.called
    learn({key: "wandb"})
    assert wandb.init.call_args.kwargs["config"]["trainer.loss"] == "log_magnitude"


@watches("logger.project", "logger.entity", "logger.mode")
def test_wandb_is_told_where_to_log(key, wandb):
    name = key.removeprefix("logger.")
    value = {"project": "mine", "entity": "team", "mode": "online"}[name]  # the mock goes nowhere
    for keys in ({}, {key: value}):
        learn({"logger.kind": "wandb", **keys})
    usual, changed = (call.kwargs[name] for call in wandb.init.call_args_list)
    assert usual != changed == value


@watches("logger.send_paths", "logger.send_images")
@pytest.mark.parametrize("sends", [False, True])
def test_paths_and_images_go_only_on_request(key, sends, wandb):
    np.save("patient_mask.npy", np.eye(4))
    learn({"logger.kind": "wandb", "trainer.region": "patient_mask.npy", key: sends}, output_dir="run")
    has_path = "patient" in str(wandb.init.call_args.kwargs["config"])
    sent = {"logger.send_paths": has_path, "logger.send_images": wandb.Image.called}
    assert sent == {name: sends and name == key for name in sent}


@watches("data.test_from_val", "data.split_by")
def test_these_keys_share_the_people_otherwise(key):
    for number in range(12):
        folder = "scans" if key == "data.split_by" else "scans/val"
        write_scan(Path(folder, f"{number}.h5"), kspace((16, 16), coils=1, slices=1), patient_id=f"P{number % 4}")
    changed = {"data.test_from_val": 0.5, "data.split_by": "file"}[key]
    before, after = (
        [item["file"] for item in api.load_scans("scans", "val", matrix=16, **nested(keys))]
        for keys in ({}, {key: changed})
    )
    assert len(before) % 3 == 0 and before != after
