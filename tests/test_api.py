import inspect
import json
import os
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from helpers import kspace, read_csv, read_k
from matplotlib.figure import Figure

import bjork as api
from bjork.commands.cli.groups import group_options
from bjork.recon.settings import RECONS

SMALL = {"matrix": 32, "shots": 4, "samples": 64, "dwell_us": 10}
QUICK = {**SMALL, "init": "radial", "steps": 4, "trajectory": {"tune": False}}
QUICK_KEYS = "image.matrix=32 trajectory.shots=4 trajectory.samples=64 trajectory.dwell_us=10 trajectory.init=radial"


class Gain(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(0.5))

    def forward(self, operator, samples):
        return self.gain * api.recon.CgSense()(operator, samples)


def test_learning_from_an_array_writes_nothing_and_trains_the_users_module():
    module, scanner, state = Gain(), api.Scanner(max_slew_T_per_m_per_s=20), torch.get_rng_state()
    run = api.learn(torch.from_numpy(kspace(slices=4)), recon=module, scanner=scanner, **QUICK)
    assert run.trajectory.k.shape == (4, 64, 2) and run.recon is module and module.gain > 0.5
    assert np.linalg.norm(np.diff(run.trajectory.k, 2, 1), axis=-1).max() <= 20 * 42.576e6 * 1e-10
    assert run.scores["val"]["learned"].psnr == pytest.approx(run.validations[-1][1])
    assert os.listdir() == [] and torch.equal(state, torch.get_rng_state())


@pytest.mark.slow
def test_python_and_the_command_line_make_the_same_run(bjork, scans):
    run = api.learn(scans, **QUICK)
    keys = ["experiment=brain256", f"data.root={scans}", "trainer.max_steps=4", "trajectory.tune=false"]
    bjork("train", *keys, *QUICK_KEYS.split(), "output_dir=run")
    assert np.array_equal(read_k("run/trajectory.h5"), run.trajectory.k)
    assert yaml.safe_load(Path("run/config.yaml").read_text()) == run.settings
    assert api.learn(scans, output_dir="run", **QUICK).already_finished
    result = api.evaluate(scans, [run, "radial"], flaws={"slices": 0})
    assert result.scores.shape == (6, 2, 1, 3) and "learned" in str(result)
    for name in ("learned", "radial"):
        assert result.mean(name) == pytest.approx(run.scores["test"][name].psnr, abs=1e-6)
    assert api.evaluate(None, "run").mean("run") == pytest.approx(result.mean("learned"), abs=1e-6)


@pytest.fixture
def jobs_only(monkeypatch):
    """``learn`` returns its job, and does not run it."""
    monkeypatch.setattr("bjork.commands.api.learning.train", lambda job: job)


def composed_by_hydra(bjork, *overrides):
    config = yaml.safe_load(bjork("train", *overrides, "--cfg", "job").out)
    del config["lam"], config["output_dir"]
    return config


@pytest.mark.parametrize("name", RECONS)
def test_defaults_are_brain256s(name, bjork, jobs_only):
    config = composed_by_hydra(bjork, "experiment=brain256", f"recon={name}")
    for recon in (name, getattr(api.recon, RECONS[name].class_name)()):
        assert api.learn(None, recon=recon).settings.model_dump(mode="json") == config


@pytest.mark.parametrize("experiment", group_options("train")["experiment"])
@pytest.mark.parametrize(
    ("keywords", "overrides"),
    [
        ({}, ""),
        ({"recon": "unn", "matrix": 24, "fov_mm": 200}, "recon=unn image.matrix=24 image.fov_mm=200"),
        ({"recon": "cs", "init": "golden_radial", "seed": 2}, "recon=cs trajectory.init=golden_radial seed=2"),
    ],
)
def test_python_names_an_experiment_as_the_command_does(experiment, keywords, overrides, bjork, jobs_only):
    config = composed_by_hydra(bjork, f"experiment={experiment}", *overrides.split())
    job = api.learn(experiment=experiment, **keywords)
    assert job.settings.model_dump(mode="json") == config
    assert getattr(job.recon, "lam", None) == config["recon"].get("lam")


def test_text_from_python_is_never_taken_for_a_reference(jobs_only):
    settings = api.learn("a${b}\\${c}", name="${oc.env:HOME}").settings
    assert (str(settings.data.root), settings.name) == ("a${b}\\${c}", "${oc.env:HOME}")


@pytest.mark.slow
def test_learning_and_evaluating_under_a_named_experiment(scans):
    run = api.learn(scans, experiment="site256", sequence={"dummy_shots": 2}, **QUICK)
    assert run.verdict.passes and run.verdict.usage["stimulation"].share <= 1 and run.sequence.tr_ms == 10
    result = api.evaluate(scans, run.trajectory, experiment="site256", flaws={"slices": 0}, **SMALL)
    assert result.mean("given", "adaptive") == pytest.approx(run.scores["test"]["learned"].psnr, abs=1e-6)


def test_prepare_fills_the_cache_that_the_command_uses(bjork, scans):
    prepared = api.prepare(scans, matrix=32)
    assert prepared.slices == {"train": 6, "val": 3, "test": 6}
    entries = set(prepared.cache.rglob("*"))
    out = bjork("prepare", "experiment=brain256", f"data.root={scans}", "image.matrix=32").out
    assert out == f"{prepared}\n" and set(prepared.cache.rglob("*")) == entries


@pytest.mark.slow
def test_selftest_returns_each_engines_errors():
    result = api.selftest("cpu", matrix=16)
    assert result.passes and 0 < result.engines["fused"].errors["2D"] < 5e-4 and "| fused |" in str(result)


def test_a_volume_and_a_trajectory_object_as_the_start():
    start = api.named_trajectory("radial", matrix=(16, 16, 16), shots=5, samples=32, dwell_us=20)
    run = api.learn(kspace((16, 16, 16)), matrix=16, init=start, steps=2, trajectory={"tune": False})
    assert run.trajectory.k.shape == run.baselines["spiral"].k.shape == (5, 32, 3)
    assert run.trajectory.dwell_s == pytest.approx(2e-5)


def test_evaluating_objects_on_an_array():
    radial = api.named_trajectory("radial", **SMALL)
    recons = {"short": api.recon.CgSense(iterations=1), "long": "cg_sense"}
    result = api.evaluate(kspace(), {"mine": radial, "theirs": "radial"}, recons=recons, output_dir="out")
    assert result.mean("mine", "long") == result.mean("theirs", "long") > result.mean("mine", "short")
    assert [float(row["ssim"]) for row in read_csv(Path("out/metrics.csv"))] == result.scores[..., 1].ravel().tolist()
    assert json.loads(Path("out/summary.json").read_text()) == result.summary


def test_a_trajectory_saves_reads_plots_and_gives_omega():
    trajectory = api.named_trajectory("even_lines", fov_mm=(240, 200), matrix=(64, 50), shots=10, samples=64)
    assert np.allclose(trajectory.omega[0, :, 0], 2 * np.pi * np.fft.fftshift(np.fft.fftfreq(64)))
    trajectory.save("k.h5")
    api.write_trajectory(trajectory, "k.cfl")
    from_bart = api.read_trajectory("k.cfl", fov_mm=(240, 200), matrix=(64, 50), dwell_us=4)
    assert np.array_equal(api.Trajectory.read("k.h5").k, trajectory.k) and np.allclose(from_bart.k, trajectory.k)
    lines = trajectory.plot(Figure().subplots()).axes[0].lines
    assert np.array_equal([line.get_xydata() for line in lines], trajectory.k)


def test_check_and_export_return_results():
    spiral = api.named_trajectory("spiral", **SMALL)
    export = api.export(spiral, "scan.seq", tr_ms=20)
    assert export.verdict.passes and export.played.distance_per_fov(spiral) == export.deviation_per_fov < 0.05
    verdict = api.check(export.sequence, api.Scanner(max_slew_T_per_m_per_s=75))
    assert not verdict and verdict.usage["slew"].share == pytest.approx(2, abs=0.03)
    assert api.check("scan.seq").usage["slew"].peak == verdict.usage["slew"].peak


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: api.learn(kspace().real), "complex k-space"),
        (lambda: api.learn(kspace()[0]), r"\(slice, coil, x, y\)"),
        (lambda: api.learn({"tran": kspace()}), "Did you mean train"),
        (lambda: api.learn(kspace(), noise=1), "Did you mean noise_std"),
        (lambda: api.learn(kspace(), trainer={"batchsize": 2}), "Did you mean batch_size"),
        (lambda: api.learn(kspace(), fov_mm=0.24), "check the unit"),
        (lambda: api.learn(kspace(), recon="sense"), "Did you mean cg_sense"),
        (lambda: api.learn(kspace() * (np.arange(32) % 3 == 1), **QUICK), "train array: it is undersampled"),
        (lambda: api.learn(experiment="site265"), "Did you mean site256"),
        (lambda: api.evaluate(kspace(), "radial", trainer={"batch_size": 2}), "unknown key trainer"),
        (lambda: api.prepare(kspace()), "takes folders"),
        (lambda: api.selftest(matrix=2), "matrix=2"),
        (lambda: api.named_trajectory("spirl"), "Did you mean spiral"),
        (lambda: api.named_trajectory("radial").save("k.npy"), "write_trajectory"),
        (lambda: api.check(np.zeros((2, 9, 2))), "not a ndarray"),
    ],
)
def test_mistakes_name_their_cause(call, message):
    with pytest.raises(api.BjorkError, match=message):
        call()


@pytest.mark.parametrize("name", [name for name in api.__all__ if inspect.isfunction(getattr(api, name))])
def test_public_functions_document_every_argument(name):
    function = getattr(api, name)
    assert [
        argument for argument in inspect.signature(function).parameters if f"{argument}: " not in function.__doc__
    ] == []
