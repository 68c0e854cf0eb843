"""The figures and the words of a comparison's verdict, against SciPy and against its own table of scores."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import fft, kspace, phantom, write_scan
from scipy import stats
from skimage.metrics import structural_similarity

import bjork
from bjork.core.latex import escaped, latex_of
from bjork.core.report import Table
from bjork.trajectory.designs.table import HAND_DESIGNS

SIZE = {"matrix": 16, "shots": 3, "samples": 64, "dwell_us": 20}
QUICK = {**SIZE, "flaws": {"slices": 0}, "g_factor_replicas": 0}
UNTUNED = {"trajectory": {"tune": False}, "g_factor_replicas": 0}
AWKWARD = ["[a]_b & 50% #1", r"\input{/x} $^~", '*<a|b>--"c"', "Müller 试验 !`"]


def test_intervals_and_the_paired_test_are_over_people_and_each_contrast_has_its_own():
    for number in range(12):
        attributes = {"patient_id": f"P{number // 2}", "acquisition": ("AXT1", "AXT2")[number % 2]}
        write_scan(Path(f"scans/test/{number:02}.h5"), kspace((16, 16), coils=2, slices=1, seed=number), **attributes)
    mine = bjork.named_trajectory("golden_radial", **SIZE)
    result = bjork.evaluate("scans", {"mine": mine, "radial": "radial", "spiral": "spiral"}, output_dir="out", **QUICK)
    psnr = result.scores[:, :, 0, 0]
    best = 1 + psnr[:, 1:].mean(0).argmax()
    gains = psnr[:, 0] - psnr[:, best]
    expected = stats.ttest_1samp(gains.reshape(6, 2).mean(1), 0)
    low, high = expected.confidence_interval()

    entry = result.summary["results"][0]
    assert (result.summary["people"], result.summary["files"]) == (6, 12)
    assert entry["best_hand_design"] == list(result.trajectories)[best]
    assert entry["psnr"]["gain_over_best_ci95"] == pytest.approx([low, high])
    assert entry["psnr"]["gain_over_best_p"] == pytest.approx(expected.pvalue)
    assert entry["by_contrast"]["T2"]["gain_over_best"] == pytest.approx(gains[1::2].mean())
    assert entry["by_contrast"]["T1"]["psnr"] == pytest.approx(psnr[::2, 0].mean())

    verdict = result.summary["verdict"]
    assert f"on 6 people, mine gains {gains.mean():+.2f} dB (95% interval {low:+.2f} to {high:+.2f}" in verdict
    assert "the best hand design of those compared (spiral not tuned" in verdict and "the scans' own coils" in verdict
    page = Path("out/report.html").read_text()
    assert page.index("on 6 people, mine gains") < page.index("<h2>") and "T2 (6 people)" in page


def test_the_verdict_names_both_kinds_of_coils_of_a_mixed_test_set():
    for coils in (1, 2):
        write_scan(Path(f"scans/test/{coils}.h5"), kspace((16, 16), coils=coils, slices=1, seed=coils))
    result = bjork.evaluate("scans", ["radial"], **QUICK)
    assert "simulated coils or the scans' own coils with known maps" in result.summary["verdict"]


@pytest.mark.slow
@pytest.mark.parametrize("matrix", [[16, 16], [12, 12, 12]])
def test_no_hand_design_beats_a_runs_best_baseline_and_untuned_ones_are_named(matrix):
    scans = {split: bjork.demo_scans(matrix, coils=2, split=split)[:1] for split in ("train", "val", "test")}
    size = {**SIZE, "matrix": matrix, "shots": 12}
    run = bjork.learn(scans, steps=1, init="radial", **size, **UNTUNED)
    names = [
        name for name in HAND_DESIGNS if len(matrix) == 3 or not any(w in name for w in ("stack", "caipi", "disc"))
    ]
    result = bjork.evaluate(scans, [run, *names], flaws={"slices": 0}, trajectory={"tune": False})
    legal = [entry for entry in result.summary["results"][1:] if not entry["faults"]]
    best = max(entry["psnr"]["mean"] for entry in legal)
    assert f"gains {result.mean('learned') - best:+z.2f} dB" in run.conclusion and "best tuned" not in str(run)
    assert any("variable_lines" in note and "not tuned" in note for note in run.notes)


def test_the_rss_reference_is_that_of_the_coil_images():
    image, maps = phantom((16, 16), 3)
    coil_images = 40 * image * maps + np.random.default_rng(0).normal(size=(3, 16, 16, 2)) @ [1, 1j]
    seen = []

    def keep(image, reference):
        seen.append([image[0].abs().numpy(), reference[0].abs().numpy()])
        return 0

    write_scan(Path("scans/test/a.h5"), fft(coil_images)[None])
    result = bjork.evaluate("scans", "spiral", reference="rss", metrics=keep, **QUICK)
    ((found, reference),) = seen
    rss = np.linalg.norm(coil_images, axis=0)
    assert np.allclose(reference / reference.max(), rss / rss.max(), atol=1e-5) and abs(reference.max() - 1) < 0.01
    assert result.mean("spiral") == pytest.approx(
        10 * np.log10(reference.max() ** 2 / np.mean((found - reference) ** 2))
    )


def test_a_region_is_scored_inside_its_mask():
    mask, seen = np.zeros((16, 16), bool), []
    mask[4:9, 5:12] = True
    np.save("mask.npy", mask)

    def keep(image, reference):
        seen.append([values[0].abs().double().numpy() for values in (reference, image)])
        return 0

    scans = kspace((16, 16), coils=2, slices=1)
    result = bjork.evaluate(scans, "spiral", region="mask.npy", metrics=keep, **QUICK)
    ((reference, image),) = seen
    _, ssim_map = structural_similarity(reference, image, data_range=1, full=True)
    errors = (image - reference)[mask]
    expected = [
        -10 * np.log10(np.mean(errors**2)),
        ssim_map[mask].mean(),
        np.linalg.norm(errors) / np.linalg.norm(reference[mask]),
    ]
    assert result.scores[0, 0, 0, :3] == pytest.approx(expected, rel=1e-5)
    assert bjork.scantime(scans, "spiral", region=mask, noise_dwell_us=20, **SIZE).designs[0].scores[
        "psnr"
    ] == pytest.approx(expected[0])
    with pytest.raises(bjork.BjorkError, match="the region is 3D"):
        bjork.evaluate("no such folder", "spiral", region=np.ones((4, 4, 4)), **QUICK)


@pytest.mark.slow
def test_a_run_for_a_region_reports_that_score_and_brings_it():
    np.save("mask.npy", np.pad(np.ones((6, 6)), 5))
    scans = {"train": kspace((16, 16), 2, 1), "test": kspace((16, 16), 2, 1, seed=1)}
    keys = {"steps": 1, "trainer": {"region": "mask.npy"}, **SIZE, **UNTUNED}
    run = bjork.learn(scans, output_dir="run", **keys)
    assert "inside the region" in run.conclusion and any("data.augment.flips=false" in note for note in run.notes)
    own = run.scores["test"]["learned"].psnr
    for source in (run, "run"):
        assert bjork.evaluate(scans, source, flaws={"slices": 0}).scores[0, 0, 0, 0] == pytest.approx(own, abs=1e-3)
    whole = bjork.evaluate(scans, run, region=np.ones((16, 16)), flaws={"slices": 0})
    assert abs(whole.mean("learned") - own) > 0.1
    still = {"augment": {"flips": False, "turns": False, "zoom": [1, 1]}, "full_heads": 0}
    assert not any("anatomy" in note for note in bjork.learn(scans, data=still, **keys).notes)


def test_each_size_of_a_sweep_is_checked_for_memory():
    with pytest.raises(bjork.BjorkError, match=r"400,000 × 320 samples.*GB of memory"):
        bjork.scantime(
            "no such folder", "radial", shots=[4, 400_000], samples=320, data={"simulated_coils": [256, 256]}
        )


def test_latex_gets_users_text_as_text():
    assert escaped(AWKWARD[0]) == r"{[}a]\_b \& 50\% \#1"
    assert escaped(AWKWARD[1]) == r"\textbackslash{}input\{/x\} \$\textasciicircum{}\textasciitilde{}"
    assert escaped("-0.25 ± 0.1 run-1.5 ü试") == r"$-$0.25 $\pm$ 0.1 run{-}1.5 \"{u}(U+8BD5)"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_tables_compile_in_a_plain_article():
    Path("table.tex").write_text(latex_of([Table(AWKWARD[0], AWKWARD, [[text] * 4 for text in AWKWARD], {(0, 1)})]))
    Path("paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{table}\end{document}"
    )
    done = subprocess.run(["pdflatex", "-interaction=nonstopmode", "paper.tex"], capture_output=True, timeout=60)
    assert done.returncode == 0 and Path("paper.pdf").exists(), done.stdout
