"""A score belongs to the network and to the scan that its row names."""

import copy

import numpy as np
import pytest
import torch
from scipy import stats

import bjork
from bjork.learning.evaluation.cohort import paired_test

SIZE = {"matrix": 24, "shots": 2, "samples": 128}
UNTUNED = {"tune": False}
NO_FLAWS = {"slices": 0}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def scans():
    return {split: bjork.demo_scans(24, 2, split)[:1] for split in ("train", "val", "test")}


def trained(scans, folder, iterations):
    network = bjork.recon.UnrolledNetwork(blocks=1, iterations=iterations, channels=2, stages=1)
    torch.nn.init.constant_(network.denoiser.last.bias, 0.3)  # untrained, all networks give the same image
    keys = {"trajectory": {"learn": False, **UNTUNED}, "trainer": {"patch_steps": 0}}
    return bjork.learn(scans, recon=network, steps=1, output_dir=folder, **SIZE, **keys)


class Scaled(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(0.5))
        self.solve = bjork.recon.CgSense(iterations=4)
        self.frozen = torch.nn.Dropout().eval()

    def forward(self, operator, samples):
        assert not self.frozen.training
        return self.gain * self.solve(operator, samples)


def test_two_runs_on_one_trajectory_keep_their_own_networks(scans):
    runs = [trained(scans, "quick", 1), trained(scans, "slow", 10)]
    right = [run.scores["test"]["learned"].psnr for run in runs]
    assert abs(right[0] - right[1]) > 0.1
    for given, recons in ((runs, None), (["quick", "slow"], "unn")):
        result = bjork.evaluate(scans, dict(zip("ab", given)), recons=recons, flaws=NO_FLAWS)
        assert [result.mean(name) for name in "ab"] == pytest.approx(right, abs=0.01)


def test_a_key_that_a_trained_network_overrules_is_named(scans, bjork):
    trained(scans, "run", 1)
    np.save("head.npy", scans["test"])
    keys = ["data.test=head.npy", "data.val=head.npy", "flaws.slices=0", "output_dir=out"]
    said = bjork("evaluate", "run", "radial", "recon.iterations=17", *keys)
    assert "scored as it was trained: recon.iterations=1." in said.out + said.err


def test_named_weights_go_into_a_copy_of_a_users_module_whose_frozen_layers_stay_so(scans):
    learned, fresh = Scaled(), Scaled()
    keys = {"trajectory": UNTUNED, "trainer": {"network_step_size": 0.05}}
    bjork.learn(scans, recon=learned, steps=4, output_dir="run", **SIZE, **keys)
    with_weights = bjork.evaluate(scans, "run", recons=fresh, weights=["run"], flaws=NO_FLAWS)
    right = bjork.evaluate(scans, "run", recons=copy.deepcopy(learned), flaws=NO_FLAWS)
    assert with_weights.mean("run") == pytest.approx(right.mean("run"))
    assert fresh.gain == 0.5 != learned.gain


def test_the_interval_over_single_slices_is_students():
    gains = np.random.default_rng(0).normal(size=5)
    right = stats.t.interval(0.95, 4, gains.mean(), stats.sem(gains))
    assert paired_test(gains, np.arange(5)).ci95 == pytest.approx(right)


def test_the_spiral_is_tuned_again_whenever_its_scan_has_changed(scans, monkeypatch):
    climbs = []
    monkeypatch.setattr(
        "bjork.learning.evaluation.tuning.best_shape", lambda _, start, *__, **___: climbs.append(start) or start
    )

    def tunes(**keys):
        climbs.clear()
        bjork.evaluate(scans, "spiral", flaws=NO_FLAWS, data={"cache_dir": "cache"}, **SIZE, **keys)
        return bool(climbs)

    assert tunes() and not tunes()
    assert tunes(t2star_ms=5) and tunes(unknown_delay_us=3) and tunes(delays_us=3)
    for hz in (10.0, 50.0):
        np.save("field.npy", np.full((24, 24), hz))
        assert tunes(field={"maps": "field.npy"}) and not tunes(field={"maps": "field.npy"})
