import copy
import json
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
import yaml
from helpers import TINY, fft, kspace, phantom, read_csv, read_k, write_scan

from bjork import learn
from bjork.recon import Modl, UnrolledNetwork

pytestmark = pytest.mark.slow
DOCS = Path(__file__).parents[2] / "docs"
SMALL_VOLUME = ["image.matrix=[16,16,12]", "image.fov_mm=[240,240,180]", "trajectory.shots=12"]
SMALL_NETWORK = ["recon=unn", "recon.channels=4", "recon.stages=2", "recon.blocks=2"]


def validation(run):
    return [float(row["val_psnr"]) for row in read_csv(Path(run, "log.csv")) if row["val_psnr"]]


@pytest.mark.draws
def test_a_run_learns_and_evaluate_agrees_with_its_validation(bjork, scans):
    out = bjork(
        "train",
        *TINY,
        f"data.root={scans}",
        "trainer.max_steps=40",
        "trainer.validate_every_steps=10",
        "output_dir=run",
    ).out
    assert (
        re.search(r"test: .*Gain: \S+ dB over spiral, \+\d\.\d\d dB over start \(radial\)", out)
        and "run/report.html" in out
    )
    assert max(validation("run")) > validation("run")[0] + 1
    assert yaml.safe_load(Path("run/config.yaml").read_text())["recon"]["lam"] == 4e-3
    assert torch.load("run/checkpoints/last.ckpt", weights_only=True)["global_step"] == 40
    page = Path("run/report.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == 7
    assert "demo with cg_sense" in page and "CgSense" not in page
    assert f"<td>start (radial)</td><td>{validation('run')[0]:.2f}</td>" in page
    bjork("check", "run")
    bjork(
        "evaluate",
        *TINY,
        f"data.test={scans}/val",
        "trajectories=[run/trajectory.h5]",
        "flaws.slices=0",
        "output_dir=scores",
    )
    (result,) = json.loads(Path("scores/summary.json").read_text())["results"]
    assert result["psnr"]["mean"] == pytest.approx(max(validation("run")), abs=1e-6)


@pytest.mark.parametrize(
    "variant",
    [
        ["recon=qpls", "recon.gradient=unrolled", "nufft=fast"],
        ["recon=cs", "recon.iterations=10", "data.workers=1"],
        [*SMALL_NETWORK, "nufft.engine=sparse", "trainer.step_size_per_m=2"],
        ["field=simulated", "recon=adaptive"],
        ["trajectory.model=lines", "trajectory.init=variable_lines", "trajectory.shots=6"],
        pytest.param(
            [*SMALL_VOLUME, "recon=cs", "recon.iterations=10"],
            marks=pytest.mark.draws,
        ),
    ],
    ids=lambda variant: variant[0],
)
def test_variants_learn(variant, bjork):
    length = ["trainer.max_steps=16", "trainer.validate_every_steps=16"]
    bjork("train", *TINY, *variant, *length, "trainer.test_slices=0", "g_factor_replicas=2", "output_dir=run")
    assert validation("run")[-1] > validation("run")[0] + 0.05


@pytest.mark.parametrize("size", [[], SMALL_VOLUME], ids=["2D", "3D"])
def test_modl_learns_together_with_the_trajectory_under_the_papers_loss(size, bjork):
    short = [
        "trainer.step_size_per_m=3",
        "trainer.validate_every_steps=6",
        "trainer.test_slices=0",
        "g_factor_replicas=0",
    ]
    bjork("train", *TINY, *size, "recon=modl", *SMALL_NETWORK[1:], *short, "output_dir=run")
    checkpoint = torch.load("run/checkpoints/last.ckpt")
    assert checkpoint["settings"]["trainer"]["loss"] == "l1_l2" and validation("run")[-1] > validation("run")[0] + 0.05
    assert checkpoint["best"]["recon"]["denoiser.up.0.weight"].any()
    assert not torch.allclose(checkpoint["best"]["k"], checkpoint["start_k"], atol=1)


def test_network_for_a_fixed_trajectory_is_used_by_evaluate(bjork):
    assert "nothing to learn" in bjork("train", *TINY, "trajectory.learn=false", status=2).err
    evaluate = [
        "evaluate",
        *TINY,
        "trajectories=[radial,spiral]",
        "recons=[unn]",
        "flaws.slices=0",
        "output_dir=scores",
    ]
    assert "untrained" in bjork(*evaluate, status=2).err
    out = bjork(
        "train", *TINY, *SMALL_NETWORK, "trajectory.learn=false", "trainer.test_slices=null", "output_dir=run"
    ).out
    assert np.abs(np.diff(read_k("run/trajectory.h5"), 2, 1)).max() < 1e-9
    assert "spiral uses a network that was trained for another" in bjork(*evaluate, "weights=run").out
    mean = json.loads(Path("scores/summary.json").read_text())["results"][0]["psnr"]["mean"]
    assert f"test: PSNR {mean:.2f} dB" in out


def test_the_manuals_own_reconstruction(bjork):
    page = (DOCS / "reconstructions.md").read_text()
    Path("landweber.py").write_text(re.search(r"```python\n(.*?)```", page, re.S)[1])
    overrides = re.search(r"bjork train (recon=custom.*)", page)[1].split()
    bjork("train", *TINY, *overrides, "output_dir=run")
    assert validation("run")[-1] > validation("run")[0]
    assert "custom" in bjork("evaluate", *TINY, *overrides, "trajectories=[run]", "flaws.slices=0").out


def test_seeds_finished_runs_and_conflicts(bjork, scans):
    arguments = ["train", *TINY, f"data.root={scans}", "trainer.test_slices=0"]
    bjork(*arguments, "output_dir=a")
    bjork(*arguments, "output_dir=b", "seed=1")
    first, written = read_k("a/trajectory.h5"), Path("a/trajectory.h5").stat().st_mtime_ns
    assert not np.allclose(first, read_k("b/trajectory.h5"))
    assert "already finished" in bjork(*arguments, "output_dir=a").out
    assert "seed=0 (now 1)" in bjork(*arguments, "output_dir=a", "seed=1", status=2).err
    assert "recon.lam" in bjork(*arguments, "output_dir=a", "+recon.lam=10", status=2).err
    assert "data.espirit.crop" in bjork(*arguments, "output_dir=a", "data.espirit.crop=0.5", status=2).err
    assert "other training" in bjork(*arguments, "output_dir=a", f"data.train={scans}/test", status=2).err
    assert "past the 3" in bjork(*arguments, "output_dir=a", "trainer.max_steps=3", status=2).err
    assert "holds a training run" in bjork("evaluate", *TINY, "output_dir=a", status=2).err
    assert Path("a/trajectory.h5").stat().st_mtime_ns == written
    assert "is extended" in bjork(*arguments, "output_dir=a", "trainer.max_steps=8").err
    assert np.array_equal(read_k("a/trajectory-step6.h5"), first) and len(read_csv(Path("a/log.csv"))) == 9
    Path("b/checkpoints/last.ckpt").write_bytes(b"cut")
    assert "last.ckpt is damaged" in bjork(*arguments, "output_dir=b", status=2).err


def test_a_file_is_a_start(bjork):
    bjork("train", *TINY, "trajectory.shots=3", "output_dir=a")
    bjork("train", *TINY, "trajectory.init=a/trajectory.h5", "output_dir=b")
    assert validation("b")[0] == pytest.approx(max(validation("a")), abs=0.01)


def test_non_finite_loss_keeps_the_last_good_state(bjork):
    Path("failing.py").write_text(
        "import torch, bjork.recon\n"
        "class Failing(bjork.recon.CgSense):\n"
        "    steps = 0\n"
        "    def forward(self, operator, samples):\n"
        "        self.steps += torch.is_grad_enabled()\n"
        "        return super().forward(operator, samples) * (torch.nan if self.steps == 4 else 1)\n"
    )
    err = bjork("train", *TINY, "recon=custom", "recon._target_=failing.Failing", "output_dir=run", status=2).err
    state = torch.load("run/checkpoints/last.ckpt", weights_only=True)
    assert "loss is not finite at step 4" in err and state["global_step"] == 3
    assert all(value.isfinite().all() for value in state["state_dict"].values())


def test_paper_experiment_on_files_of_fastmris_shape(bjork, real_data):
    xml = (real_data / "headers/fastmri_flair.xml").read_text()
    for split, coils in [("train", 16), ("val", 4)]:
        data = fft(np.pad(np.multiply(*phantom((320, 264), coils)), [(0, 0), (160, 160), (0, 0)]))
        data[..., :33] = data[..., 231:] = 0
        write_scan(Path(f"fastmri/multicoil_{split}/file_brain.h5"), (1e-4 * data[None]).astype(np.complex64), xml)
    short = ["trainer.max_steps=2", "trainer.batch_size=2", "trajectory.tune=false"]
    assert "voxel" not in bjork("train", "experiment=paper", "data.root=fastmri", *short, "output_dir=run").err
    assert read_k("run/trajectory.h5").shape == (16, 1280, 2) and validation("run")[1] > validation("run")[0] > 15


def test_a_resume_refuses_an_added_key(bjork):
    arguments = ["train", *TINY, "recon=custom", "recon._target_=bjork.recon.CgSense", "output_dir=run"]
    bjork(*arguments, "trainer.max_steps=1")
    assert "recon.lam=its default (now 10)" in bjork(*arguments, "+recon.lam=10", status=2).err


def test_a_resume_scores_its_best_state_anew(bjork):
    bjork("train", *TINY, "output_dir=run")
    checkpoint = torch.load("run/checkpoints/last.ckpt", weights_only=True)
    checkpoint["best"]["psnr"] += 10  # as under a release that drew easier coils
    torch.save(checkpoint, "run/checkpoints/last.ckpt")
    bjork("train", *TINY, "output_dir=run", "trainer.max_steps=12")
    assert torch.load("run/checkpoints/last.ckpt", weights_only=True)["best"]["step"] > 6


def test_scores_of_seen_scans_are_marked(bjork, scans):
    shutil.rmtree(scans / "val")
    with h5py.File(scans / "train/scan1.h5") as file:
        np.save(scans / "test/again.npy", 2 * file["kspace"][1:])
    out = bjork("train", *TINY, f"data.root={scans}", "trainer.max_steps=2", "output_dir=run").out
    page = Path("run/report.html").read_text()
    _, details, *_ = out.split("\n\n")
    assert details.startswith("train: PSNR") and "val:" not in page and "<caption>val" not in page
    for text in (out, page):
        assert "In both train and test: again.npy (2 slices of 8)" in text and "no validation scans" in text
    assert "again.npy: the axes are taken as" in page
    assert (
        "In both train and test: again.npy"
        in bjork(
            "evaluate", "run", "experiment=demo", "image.matrix=32", f"data.test={scans}/test", "flaws.slices=0"
        ).out
    )


@pytest.mark.parametrize("kind", [Modl, UnrolledNetwork])
def test_patches_warm_up_a_new_denoiser_and_leave_a_trained_one(kind):
    def learned(network, patch_steps):
        trainer = {"patch_steps": patch_steps, "network_step_size": 1e-9}
        trajectory = {"learn": False, "tune": False}
        size = {"matrix": 32, "shots": 8, "samples": 64, "dwell_us": 10, "noise_std": 0.1}
        run = learn(kspace(slices=4), recon=network, steps=1, trainer=trainer, trajectory=trajectory, **size)
        return run.validations[0][1]

    network = kind(lam=1, channels=8, stages=1, blocks=1)
    cold = learned(copy.deepcopy(network), 0)
    warm = learned(network, 150 if kind is Modl else 90)
    assert warm > cold + 0.3
    assert learned(network, 90) == pytest.approx(warm, abs=1e-3)
