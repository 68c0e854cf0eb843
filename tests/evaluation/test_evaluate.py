import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import TINY, error, kspace, nudft, problem, read_csv, write_scan

from bjork import evaluate, named_trajectory
from bjork.core.kspace.trajectory import Trajectory
from bjork.core.settings import Geometry
from bjork.learning.evaluation.cohort import paired_test
from bjork.learning.evaluation.metrics import image_metrics, per_volume
from bjork.learning.reports.tables import flaw_tables
from bjork.learning.simulation.batch import Batch, collate
from bjork.learning.simulation.simulator import Simulator
from bjork.operators.settings import NufftSettings


def summary():
    return json.loads(Path("out/summary.json").read_text())


@pytest.mark.draws
@pytest.mark.slow
def test_table_summary_and_hostile_names(bjork):
    names = ["=cmd().h5", "<img src=x>$a^$.h5", 'é, "b".h5', "d.h5", "e.h5"]
    for seed, name in enumerate(names):
        write_scan(Path("my scans", name), kspace(seed=seed))
    arguments = ["data.test=my scans", "trajectories=[spiral,radial]", "recons=[cg_sense,qpls]", "baseline=radial"]
    assert "baseline" in bjork("evaluate", *TINY, *arguments, "flaws.slices=1", "output_dir=out").out
    rows = read_csv(Path("out/metrics.csv"))
    assert list(rows[0]) == ["file", "slice", "trajectory", "recon", "psnr", "ssim", "nrmse"] and len(rows) == 40
    assert {row["file"] for row in rows} == {"'=cmd().h5", *names[1:]}
    spiral, radial = (np.array([float(row["psnr"]) for row in rows[first::4]]) for first in (1, 3))
    psnr = summary()["results"][1]["psnr"]
    assert [psnr[key] for key in ("mean", "std", "gain")] == pytest.approx(
        [spiral.mean(), spiral.std(ddof=1), (spiral - radial).mean()]
    )
    assert psnr["gain_worst"] == pytest.approx((spiral - radial).min())
    assert f"worst {(spiral - radial).min():+.2f}" in Path("out/report.html").read_text()
    assert psnr["gain_ci95"][0] < psnr["gain"] < psnr["gain_ci95"][1]
    assert Path("out/figures/point_spread.pdf").exists() and Path("out/figures/images_worst_qpls.png").exists()
    bjork("evaluate", *TINY, f"data.test=my scans/{names[1]}", "flaws.slices=0", "output_dir=out")
    page = Path("out/report.html").read_text()
    assert "&lt;img src=x&gt;" in page and "<img src=x>" not in page and "Too few people" in summary()["notes"][0]


def test_another_geometry_is_refused(bjork):
    Trajectory(np.zeros((2, 9, 2)), 4e-6, Geometry(matrix=(32, 32), fov_mm=(220, 220))).save(Path("k.h5"))
    for arguments in (["evaluate", *TINY, "trajectories=[k.h5]"], ["train", *TINY, "trajectory.init=k.h5"]):
        assert "k.h5 is for a matrix and field of view of 32×32 over 220×220 mm" in bjork(*arguments, status=2).err


def test_the_spiral_is_tuned_on_validation_scans_only():
    blurred = kspace(seed=1) * np.exp(-0.2 * np.add.outer(*[(np.arange(32) - 16) ** 2] * 2))
    options = {"matrix": 32, "shots": 2, "samples": 64, "dwell_us": 10, "trajectory": {"spiral": {"extent": 0.3}}}

    def spiral(**scans):
        result = evaluate(scans, "spiral", flaws={"slices": 0}, **options)
        return result.summary["settings"]["trajectory"]["spiral"], result.mean("spiral")

    stored, untuned = spiral(test=kspace(seed=2))
    for_sharp, tuned = spiral(val=kspace(seed=1), test=kspace(seed=2))
    assert stored["extent"] == 0.3 and tuned > untuned + 1
    shutil.rmtree("cache")
    assert spiral(val=kspace(seed=1), test=blurred)[0] == for_sharp
    assert spiral(val=blurred, test=kspace(seed=2))[0]["extent"] < for_sharp["extent"]


def test_seed_draws_other_noise():
    psnr = [
        evaluate(kspace(), "radial", matrix=32, samples=64, noise_std=0.05, flaws={"slices": 0}, **seed).mean("radial")
        for seed in ({}, {"seed": 0}, {"seed": 1}, {"data": {"seed": 1}})
    ]
    assert psnr[0] == psnr[1] != psnr[2] == psnr[3]


def test_volume_convention_uses_the_files_own_scale(bjork):
    write_scan(Path("scans/a.h5"), kspace(slices=1) * np.array([1, 0.1], np.float32)[:, None, None, None])
    bjork(
        "evaluate",
        *TINY,
        "data.test=scans",
        "trajectories=[radial]",
        "noise_std=0",
        "convention=volume",
        "output_dir=out",
    )
    bright, dim = (float(row["psnr"]) for row in read_csv(Path("out/metrics.csv")))
    assert dim - bright == pytest.approx(20, abs=0.05)
    assert summary()["results"][0]["psnr"]["mean"] == pytest.approx(bright - 10 * np.log10(1.01 / 2), abs=0.01)


def test_metrics_follow_their_definitions():
    rng = np.random.default_rng(0)
    truth = rng.random((3, 20, 20)) * np.array([1, 0.5, 0.2])[:, None, None]
    found = np.abs(truth + rng.normal(0, 0.02, truth.shape))
    scores = np.array(
        [image_metrics(1j * f / t.max(), t / t.max(), truth.max() / t.max()) for f, t in zip(found, truth)]
    )
    psnr, _, nrmse = per_volume(scores, np.zeros(3, int))[0]
    assert psnr == pytest.approx(10 * np.log10(truth.max() ** 2 / np.mean((found - truth) ** 2)))
    assert nrmse == pytest.approx(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def test_interval_resamples_files_not_slices():
    by_file = np.random.default_rng(0).normal(size=40)
    low, high = paired_test(np.repeat(by_file, 30), np.repeat(np.arange(40), 30)).ci95
    assert high - low == pytest.approx(2 * 1.96 * by_file.std() / np.sqrt(40), rel=0.1)


@pytest.mark.parametrize("correct", [True, False])
def test_simulation_has_the_contracts_units_field_and_noise(correct):
    omega, maps, x = problem((16, 20), batch=1, samples=900)
    field, seen = 100 * torch.rand(1, 16, 20), []
    k = omega.double().reshape(3, 300, 2) / (2 * np.pi * torch.tensor([0.2 / 16, 0.3 / 20]))
    simulator = Simulator(Geometry(matrix=(16, 20), fov_mm=(200, 300)), 0.2, 2.5e-6, NufftSettings(), correct)
    one, other = Batch(x, maps, field, [7], [3]), Batch(x, maps.repeat(1, 3, 1, 1), field, [8], [9])
    for batch in (one, collate([other, one])):
        operator, y = simulator.acquire(k, 1e-5, batch)
        seen.append((y, operator(batch.image)))
    times = (torch.arange(300) * 1e-5).repeat(3)
    scanned, ideal = (nudft(omega, maps, f, times)[0] @ x.flatten().cdouble() for f in (field, 0 * field))
    assert float((seen[0][0].flatten() - scanned).std()) == pytest.approx(0.1, rel=0.05)
    assert error(seen[0][1].flatten(), scanned if correct else ideal) < 1e-2
    assert error(seen[1][0][1, :3], seen[0][0][0]) < 1e-5


@pytest.mark.slow
def test_half_the_dwell_time_costs_3_db_of_noise(bjork):
    lines = named_trajectory("even_lines", matrix=32, shots=32, samples=32, dwell_us=10)
    lines.save("slow.h5")
    Trajectory(lines.k, 5e-6, lines.geometry).save("fast.h5")
    bjork("evaluate", *TINY, "trajectories=[fast.h5,slow.h5]", "recon.lam=0", "flaws.slices=0", "output_dir=out")
    fast, slow = (entry["psnr"]["mean"] for entry in summary()["results"])
    assert slow - fast == pytest.approx(3, abs=0.4)
    out = bjork(
        "train", *TINY, "trajectory.init=fast.h5", "trainer.max_steps=1", "trainer.test_slices=null", "output_dir=run"
    ).out
    assert f"test: PSNR {evaluate(None, 'run', flaws={'slices': 0}).mean('run'):.2f} dB" in out


@pytest.mark.slow
def test_the_gain_over_the_spiral_comes_first(bjork):
    out = bjork("evaluate", *TINY, "trajectories=[even_lines,radial,spiral]", "flaws.slices=0", "output_dir=out").out
    lines, _, spiral = (entry["psnr"] for entry in summary()["results"])
    assert lines["gain_over_spiral"] == pytest.approx(lines["mean"] - spiral["mean"]) and lines["gain"] == 0
    assert (summary()["baseline"], summary()["spiral"]) == ("even_lines", "spiral")
    for text in (out, Path("out/report.html").read_text()):
        assert text.index("over spiral (dB)") < text.index("over even_lines (dB)") and "was not tuned" in text
    assert "No spiral is compared" in bjork("evaluate", *TINY, "trajectories=[even_lines,radial]", "flaws.slices=0").out


@pytest.mark.slow
def test_a_copy_of_a_training_scan_is_marked_without_preparing_the_training_set(bjork, scans):
    arguments = ["evaluate", *TINY, f"data.root={scans}", "trajectories=radial", "flaws.slices=0", "output_dir=out"]
    assert "In both" not in bjork(*arguments).out
    shutil.copy(scans / "test/scan3.h5", scans / "train/other name.h5")
    assert "In both train and test: scan3.h5 (3 slices of 6)" in bjork(*arguments).out
    assert "In both" in Path("out/report.html").read_text() and len(list(Path("cache/slices").glob("*.h5"))) == 2


def test_a_change_that_rounds_to_zero_shows_no_loss():
    entry = {"trajectory": "radial", "recon": "cs", "flaws": {"delay_db": -0.004, "off_resonance_db": -0.006}}
    settings = {"flaws": {"delay_us": 2, "peak_hz": 50, "t2star_ms": 30}}
    (table,) = flaw_tables({"results": [entry], "settings": settings})
    assert table.rows == [["radial", "cs", "+0.00", "n/a", "-0.01", "n/a"]]
