"""What release 0.3.0 stored keeps working. ``record_v3.py`` made ``v3/``, which must never be made again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import error, read_csv, read_k

from bjork import ImageLoss, RotatingShots, check, export, learn, named_trajectory, read_trajectory, reconstruct
from bjork.core.settings.values import flatten
from bjork.data.formats.girf import read_girf

STORED = Path(__file__).with_name("v3")
OFFERED = json.loads((STORED / "offered.json").read_text())
RUNS, MPRAGE = OFFERED["runs"], OFFERED["mprage"]
ROUNDING_DB = 0.05  # both runs use adaptive, whose unconverged solves follow the processor's rounding
ON_CPU = "trainer.accelerator=cpu"  # the engines for GPUs round otherwise, which moves the tiny volume by 0.1 dB


@pytest.fixture(autouse=True)
def stored(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    shutil.copytree(STORED.with_name("v1") / "scans", tmp_path / "scans")


@pytest.mark.parametrize("name", RUNS)
def test_unfinished_runs_resume_to_the_released_result(name, bjork):
    run = RUNS[name]
    assert "Resuming from step 3" in bjork("train", *run["overrides"], "g_factor_replicas=0", ON_CPU).err
    assert "rough: false" in Path(run["folder"], "config.yaml").read_text()
    log = read_csv(Path(run["folder"], "log.csv"))
    for column in ("loss", "val_psnr"):
        expected = [float(row[column] or 0) for row in run["unbroken_log"]]
        assert [float(row[column] or 0) for row in log] == pytest.approx(expected, abs=ROUNDING_DB)


@pytest.mark.parametrize("name", RUNS)
def test_runs_evaluate_as_they_did(name, bjork):
    bjork("evaluate", RUNS[name]["folder"], "flaws.slices=0", "g_factor_replicas=0", "output_dir=scores", ON_CPU)
    summary, released = json.loads(Path("scores/summary.json").read_text()), RUNS[name]["summary"]
    assert flatten(released).keys() <= flatten(summary).keys()
    for _ in summary["further_designs"]:  # they follow those that the release compared
        del summary["results"][-1], summary["settings"]["trajectories"][-1]
    assert {key: flatten(summary["settings"])[key] for key in flatten(released["settings"])} == flatten(
        released["settings"]
    )
    for topic in ("for a confidence interval", "not tuned", "trained for another trajectory", "In both"):
        assert (topic in str(summary["notes"])) == (topic in str(released["notes"]))
    for found, expected in zip(summary["results"], released["results"], strict=True):
        assert (found["trajectory"], found["recon"]) == (expected["trajectory"], expected["recon"])
        assert found["psnr"]["mean"] == pytest.approx(expected["psnr"]["mean"], abs=ROUNDING_DB)


def test_a_run_with_bjorks_own_objects_resumes(caplog):
    released = OFFERED["objects"]
    start = named_trajectory("radial", **released["size"])
    parts = {"model": RotatingShots(start), "loss": ImageLoss("ssim")}
    run = learn("scans", init=start, output_dir="outputs/objects", **parts, **released["keywords"])
    assert "Resuming from step 3" in caplog.text and "has changed" not in caplog.text
    assert (run.settings["trajectory"]["model"], run.settings["trainer"]["loss"]) == (
        "bjork.RotatingShots",
        "bjork.ImageLoss",
    )
    assert run.losses == pytest.approx(released["unbroken_losses"], rel=5e-3)  # processors differ by 2e-3


def test_the_paths_that_such_a_run_stored_still_name_its_parts(bjork):
    bjork("evaluate", "outputs/objects", "flaws.slices=0")
    paths = {"model": "bjork.trajectory.rotations.RotatingShots", "loss": "bjork.training.losses.ImageLoss"}
    keywords = OFFERED["objects"]["keywords"] | {"init": "radial", "steps": 2}
    by_path = learn("scans", **paths, **keywords)
    assert type(by_path.model) is RotatingShots
    assert by_path.losses == learn("scans", model="rotations", **keywords).losses


def test_the_mprage_is_read_and_exported_as_it_was():
    again = export(RUNS["wave"]["folder"], "again.seq", **MPRAGE["sequence"])
    for verdict in (check("mprage.seq"), again.verdict):
        assert verdict.passes and verdict.timeline.duration_s == pytest.approx(MPRAGE["duration_s"])
        assert {name: verdict.usage[name].peak for name in MPRAGE["peaks"]} == pytest.approx(MPRAGE["peaks"], rel=1e-4)
    for sequence in ("mprage.seq", "again.seq"):
        assert np.allclose(read_trajectory(sequence).k, read_k("mprage.played.h5"), atol=1e-4)


def test_its_raw_data_give_the_released_images_with_truer_maps():
    plain, with_girf = (
        reconstruct("raw.h5", sequence="mprage.seq", girf=girf).images[0] for girf in (None, "girf.npz")
    )
    with np.load("images.npz") as released:
        for image, name in ((plain, "mprage"), (with_girf, "with_girf")):
            assert error(image, released[name]) < 0.03
            assert error(abs(image), released["truth"]) < 0.85 * error(abs(released[name]), released["truth"])
        assert error(with_girf - plain, released["with_girf"] - released["mprage"]) < 0.2


def test_the_fitted_response_has_the_delays_that_were_simulated():
    frequency_hz = np.array([1000.0])
    (response,) = read_girf(Path("girf.npz"), None).at(frequency_hz)
    assert -np.angle(response) / (2 * np.pi * frequency_hz) * 1e6 == pytest.approx([3, -2, 5], abs=0.1)
