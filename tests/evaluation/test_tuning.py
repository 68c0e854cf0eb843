"""Each hand design is tuned itself, and under the reconstruction that scores it."""

import json

import numpy as np
import pytest
from helpers import kspace

import bjork
from bjork.learning.plugins import code_digest
from bjork.learning.simulation.slices import Slices
from bjork.trajectory.designs.shape_search import best_shape
from bjork.trajectory.designs.shapes import GRIDS

SCANS = dict.fromkeys(("train", "val", "test"), bjork.demo_scans(32, 2, "val")[:1])
LINES = {"matrix": 32, "shots": 8, "samples": 32, "dwell_us": 20}
NO_FLAWS = {"slices": 0}


START = {"spacing.centre_gap": 1, "spacing.power": 2, "spacing.extent": 1}
TOP = {"spacing.centre_gap": 1.5, "spacing.power": 6, "spacing.extent": 0.4}


def distance(shape, top):
    return sum(abs(dict(shape)[key] - top[key]) for key in top)


@pytest.mark.parametrize("at_once", [1, 3])
def test_the_search_finds_the_top_of_a_hill(at_once):
    tried = []

    def hill(top):
        return lambda trials: tried.append(trials) or [-distance(trial.shape, top) for trial in trials]

    assert best_shape("variable_lines", START, hill(TOP), [[0]], at_once) == TOP
    assert max(map(len, tried)) == at_once and len(set().union(*tried)) == sum(map(len, tried))
    between = START | {"spacing.power": 2.2}
    assert best_shape("variable_lines", between, hill({"spacing.power": 2.2}), [[0]], at_once) == between


def test_the_search_finds_the_best_mean_on_few_of_the_slices():
    """The last three slices want another extent than the first nine, and each slice differs from its like."""
    best_extents = np.random.default_rng(0).normal([0.9] * 9 + [0.3] * 3, 0.01)
    tried = []

    def psnrs_of(trials):
        tried.extend(trials)
        return [
            -distance(shape, {"spacing.power": 6}) - 40 * (dict(shape)["spacing.extent"] - best_extents[index]) ** 2
            for shape, index in trials
        ]

    strata = [range(9), range(9, 12)]
    found = best_shape("variable_lines", START, psnrs_of, strata)
    assert found == START | {"spacing.power": 6, "spacing.extent": 0.75}
    assert len(tried) < 12 * len({trial.shape for trial in tried}) / 2
    assert best_shape("variable_lines", START, psnrs_of, strata, at_once=5) == found


def test_the_tuner_makes_its_scans_once_if_they_fit(monkeypatch):
    made, make = [], Slices.on
    monkeypatch.setattr(Slices, "on", lambda *arguments: made.append(1) or make(*arguments))
    found = []
    for memory_bytes in (1e9, 0):
        made.clear()
        monkeypatch.setattr("bjork.learning.evaluation.slice_scorer.total_bytes", lambda bytes=memory_bytes: bytes)
        data = {"cache_dir": f"cache{memory_bytes}"}
        result = bjork.evaluate(SCANS, "variable_lines", flaws=NO_FLAWS, data=data, device="cpu", **LINES)
        found.append((len(made), result.mean("variable_lines")))
    (when_kept, psnr), (when_not, same_psnr) = found
    assert when_kept == 2 < when_not - 5 and psnr == same_psnr


def test_lines_have_their_gap_and_their_extent():
    spacing = {"centre_gap": 1.5, "extent": 0.5, "power": 6}
    keys = {"spacing": spacing, "tune": False}
    result = bjork.evaluate(SCANS, "variable_lines", trajectory=keys, flaws=NO_FLAWS, **LINES)
    places_per_fov = result.trajectories["variable_lines"].k[:, 0, 1] * 0.24
    assert places_per_fov[[0, 4, 5]] == pytest.approx([-8, 0, 1.5], abs=0.01)


def test_each_row_has_the_design_that_is_tuned_under_its_reconstruction():
    recons = {"rough": bjork.recon.CgSense(iterations=1), "fine": bjork.recon.CgSense(lam=1e-4, iterations=12)}
    options = {"flaws": NO_FLAWS, **LINES}
    both = bjork.evaluate(SCANS, "variable_lines", recons=recons, **options)
    untuned = bjork.evaluate(SCANS, "variable_lines", recons=recons, trajectory={"tune": False}, **options)
    under_rough = bjork.evaluate(SCANS, "variable_lines", recons=recons, spiral_recon=recons["rough"], **options)
    assert both.mean("variable_lines", "rough") == under_rough.mean("variable_lines", "rough")
    for worse in (untuned, under_rough):
        assert both.mean("variable_lines", "fine") > worse.mean("variable_lines", "fine") + 0.01

    keys = {"model": "lines", "tune": True}
    run = bjork.learn(SCANS, init="variable_lines", trajectory=keys, recon=recons["fine"], steps=1, **LINES)
    assert run.scores["test"]["start (variable_lines)"].psnr == pytest.approx(both.mean("variable_lines", "fine"))


def test_the_variable_stack_is_tuned_as_itself(monkeypatch):
    """The score stands in for images: it likes planes that reach 0.6 of the edge, which no plain stack of 4 does."""

    def score(scorer, _):
        ((stack, _),) = scorer.pairs
        return [-abs(stack.k[..., 2].min() / stack.geometry.nyquist_per_m[2] + 0.6)]

    monkeypatch.setattr("bjork.learning.evaluation.tuning.SliceScorer.psnrs", score)
    size = {"matrix": [16] * 3, "shots": 4, "samples": 32, "dwell_us": 20}
    result = bjork.evaluate(None, "variable_stack", experiment="demo3d", flaws=NO_FLAWS, **size)
    shape = result.summary["results"][0]["shape"]
    assert shape["spacing.extent"] == 0.6 and set(shape) == set(GRIDS["variable_stack"].values)


def test_straight_lines_are_tuned_once_for_all_scanners(caplog):
    for slew in (150, 80):
        scanner = bjork.Scanner(max_slew_T_per_m_per_s=slew)
        bjork.evaluate(SCANS, ["variable_lines", "spiral"], scanner=scanner, flaws=NO_FLAWS, **LINES)
    assert caplog.text.count("Tuning the variable_lines") == 1 and caplog.text.count("Tuning the spiral") == 2


def test_a_change_of_code_counts_and_a_comment_does_not(tmp_path):
    def digest(name, body):
        path = tmp_path / f"{name}.py"
        path.write_text(f"def loss(x):\n    {body}\n")
        scope = {"__name__": "mine"}
        exec(compile(path.read_text(), path, "exec"), scope)
        return code_digest(scope["loss"])

    assert digest("a", "return x") == digest("b", "return x  # as it is") != digest("c", "return 2 * x")


def test_a_design_is_tuned_in_full_unless_it_is_far_behind_a_favourite(caplog):
    scans = {"val": kspace((16, 16), coils=2, slices=2), "test": kspace((16, 16), coils=2, slices=1, seed=1)}
    size = {"matrix": 16, "shots": 2, "samples": 96, "dwell_us": 20, "flaws": {"slices": 0}}
    found = bjork.evaluate(scans, ["spiral", "hand_designs"], **size)
    assert found.mean("variable_lines") < found.mean("spiral") - 3
    assert caplog.text.count("Tuning the variable_lines") == 1
    outsider = bjork.evaluate(scans, ["radial", "hand_designs"], **size)
    assert caplog.text.count("Tuning the spiral") == 2 and outsider.mean("spiral") == found.mean("spiral")


@pytest.mark.parametrize("damage", ["", "{", "[]", '{"spacing.power": "x"}'])
def test_a_damaged_entry_of_the_cache_is_made_again(damage, tmp_path, monkeypatch):
    monkeypatch.setattr("bjork.learning.evaluation.tuning.best_shape", lambda *_, **__: TOP)
    for _ in range(2):
        (result,) = bjork.evaluate(SCANS, "variable_lines", flaws=NO_FLAWS, **LINES).summary["results"]
        (entry,) = (tmp_path / "cache/spirals").glob("?" * 64)
        assert result["shape"] == json.loads(entry.read_text()) == TOP
        entry.write_text(damage)
