"""From a folder of fastMRI's layout to the paper's Table III, by the commands that the manual begins with."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from helpers import TINY, fft, header, phantom, read_csv, write_scan

import bjork as api
from bjork.learning.evaluation.columns import columns_of

PAPER = Path(__file__).parents[2] / "docs" / "paper.md"
SMALL = ["image.matrix=16", "trajectory.shots=3", "trajectory.samples=32", "trajectory.dwell_us=20"]
SMALL += ["trajectory.splines=[6]", "trajectory.tune=false", "data.workers=0", "g_factor_replicas=0"]
SHORT = ["trainer.max_steps=1", "trainer.batch_size=1", "trainer.test_slices=1", "trainer.validation_slices=1"]


def write_fastmri():
    """With an oversampled readout, two scans of each person, and a test folder that is undersampled."""
    xml = header((32, 16), (440, 220), (16, 16), (220, 220))
    for number, split in enumerate(["train"] * 2 + ["val"] * 4 + ["test"] * 2):
        contrast = ("AXT1POST", "AXT2")[number % 2]
        coil_images = np.multiply(*phantom((16, 16), 2, number))
        kspace = fft(np.pad(coil_images, [(0, 0), (8, 8), (0, 0)]))[None].astype(np.complex64)
        acquired = np.arange(16) % 2 == 0 if split == "test" else 1
        path = Path("fastmri", f"multicoil_{split}", f"file_brain_{contrast}_200_600000{number}.h5")
        write_scan(path, kspace * acquired, xml, acquisition=contrast, patient_id=f"{number // 2:064x}")


@pytest.mark.slow
def test_the_manuals_commands_give_table_three(bjork):
    write_fastmri()
    commands = (
        re.search(r"```sh\n(.*?)```", PAPER.read_text(), re.DOTALL)[1].replace("\\\n", "").replace("DIR", "fastmri")
    )
    prepare, train, evaluate = (shlex.split(line, comments=True)[1:] for line in commands.splitlines())
    assert "train 2 slices in 2 files; val 2 slices in 2 files; test 2" in bjork(*prepare, SMALL[0], "processes=1").err
    trained = bjork(*train, *SMALL, *SHORT, "trainer.test_slices=0", "recon.iterations=2")
    assert trained.err.count("Skipped 2 files (fastmri/multicoil_test/") == 1
    sweep = evaluate[1]
    assert trained.out.endswith(f"with: bjork evaluate {sweep}\n") and trained.out.count(" finished") == 8

    for number, path in enumerate(sorted(Path(sweep).glob("*/trajectory.h5"))):  # one step leaves them all alike
        learned = api.Trajectory.read(path)
        api.Trajectory(learned.k * (1 - number / 20), learned.dwell_s, learned.geometry).save(path)
    printed = bjork(*evaluate, "flaws.slices=0", "output_dir=scores").out
    assert "In both" not in printed and "are in both" not in printed and "T1POST (1 person)" in printed
    assert "the best of 4 under their own reconstructions," in printed
    recons = ["cg_sense", "cs", "modl", "qpls"]
    rows = read_csv(Path("scores/metrics.csv"))
    table = [line.split() for line in printed.split("\n\n")[0].splitlines()]
    assert table[1][3:9] == [*recons, "radial", "spiral"] and [line[0] for line in table[3:]] == recons
    for line, tested in zip(table[3:], recons):
        for column, learned in enumerate(recons):
            scores = [row for row in rows if row["recon"] == tested and f"recon-{learned}_" in row["trajectory"]]
            first, second = (
                np.mean([float(row["psnr"]) for row in scores if row["trajectory"][-1] == seed]) for seed in "01"
            )
            expected = [f"{(first + second) / 2:.2f}", "±", f"{abs(first - second) / 2**0.5:.2f}"]
            assert line[1 + 3 * column :][:3] == expected
    assert any(line[1] != line[4] for line in table[3:]) and any(line[3] != "0.00" for line in table[3:])
    assert r"learn & cg\_sense & cs & modl & qpls & radial & spiral" in Path("scores/table.tex").read_text()
    assert json.loads(Path("scores/summary.json").read_text())["people"] == 1


@pytest.mark.slow
def test_an_undersampled_test_folder_is_named_before_learning_with_its_remedy(bjork):
    write_fastmri()
    said = bjork(
        "train", *TINY, "image.matrix=16", *SHORT, "data.root=fastmri", "g_factor_replicas=0", "output_dir=run"
    ).err
    assert said.index("undersampled") < said.index("data.test_from_val=0.5") < said.index("Step ")
    assert "data.test_from_val=0.5" in bjork("evaluate", "run", status=2).err
    assert "In both val and test" in bjork("evaluate", "run", "radial", "data.test_from_val=0.5", "flaws.slices=0").out


@pytest.mark.slow
def test_a_sweep_over_a_reconstructions_key_has_a_row_for_each_value(bjork):
    quick = [*TINY, "image.matrix=16", *SHORT, "g_factor_replicas=0", "recon=qpls", "+recon.iterations=7"]
    bjork("train", "--multirun", *quick, "recon.lam=0.1,0.2", "output_dir=sweep")
    assert "iterations: 7" in Path("sweep/recon.lam-0.1/config.yaml").read_text()
    result = api.evaluate(None, "sweep", flaws={"slices": 0})
    assert result.recons == ["qpls lam=0.1", "qpls lam=0.2"] and len(result.trajectories) == 2
    assert result.mean("sweep/recon.lam-0.1", "qpls lam=0.1") > result.mean("sweep/recon.lam-0.1", "qpls lam=0.2")


def test_only_runs_that_differ_by_their_seed_alone_are_pooled():
    runs = {
        "s/noise-1_seed-0": {"seed": 0, "noise_std": 1},
        "s/noise-1_seed-1": {"seed": 1, "noise_std": 1},
        "s/noise-2_seed-0": {"seed": 0, "noise_std": 2},
        "copy": {"seed": 0, "noise_std": 1},
    }
    assert columns_of([*runs, "radial"], runs) == {
        "s/noise-1": ["s/noise-1_seed-0", "s/noise-1_seed-1"],
        **{name: [name] for name in ("s/noise-2_seed-0", "copy", "radial")},
    }
