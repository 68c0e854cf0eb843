"""Each key of a run has an effect or is named as idle, and means the same in Python as in a command."""

import functools
import json
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
from helpers import TINY, kspace, phantom, write_scan
from key_changes import CHANGES, OF_LEARNING, OF_SEQUENCE, USUAL

import bjork
from bjork.commands.cli.main import run
from bjork.core.settings.values import nested
from bjork.scanner import asc

REFUSED_WITH_THAT_VALUE = {
    "scanner.min_dwell_us",
    "data.demo",
    "data.val",
    "data.test",
    "data.suffixes",
    "data.contrasts",
}


@pytest.fixture(autouse=True)
def files(isolated):
    for name, damping in (("girf.npy", 1), ("other_girf.npy", 2)):
        np.save(name, np.tile(np.fft.fftshift(np.exp(-damping * np.abs(np.fft.fftfreq(64)))) + 0j, (3, 1)))
    np.save("region.npy", np.eye(4))
    np.save("maps.npy", np.stack([phantom((32, 32), 4)[1].conj()] * 2))
    np.savez("arrays.npz", first=kspace(), second=kspace(seed=1), maps=np.stack([phantom((32, 32), 4)[1].conj()] * 2))
    write_scan(Path("coils/scan.h5"))
    write_scan(Path("one/scan.h5"), kspace(coils=2, slices=1))
    Path("images").mkdir()
    with_air = np.stack([phantom((16, 16), 1)[0], np.random.default_rng(0).rayleigh(0.01, (16, 16))], 2)
    nibabel.save(nibabel.Nifti1Image(with_air, np.diag([15, 15, 40, 1])), "images/head.nii")
    shutil.copy(Path(asc.__file__).with_name("example_site.asc"), "coil.asc")


def learned(keys):
    result = bjork.learn(**{"recon": bjork.recon.CgSense(iterations=3), **nested(keys)})
    return result.trajectory.k.tobytes(), result.losses, result.validations, result.scores


def played(keys):
    groups = nested({"sequence.dummy_shots": 1, **keys})
    radial = bjork.named_trajectory("radial", matrix=groups["image"]["matrix"], shots=3, samples=32, dwell_us=20)
    verdict = bjork.export(radial, "scan.seq", groups.get("scanner"), **groups["sequence"]).verdict
    return str(verdict), Path("scan.seq").read_text()


def loaded(keys):
    dataset = bjork.load_scans(None, "train", matrix=16, data=nested(keys)["data"])
    return len(dataset), dataset[0]["image"].numpy().tobytes(), dataset[0]["maps"].numpy().tobytes()


@functools.cache
def outcome(observe, keys_as_json):
    try:
        return observe(json.loads(keys_as_json))
    except bjork.BjorkError as error:
        return str(error)


@pytest.mark.slow
@pytest.mark.parametrize("key", CHANGES)
def test_each_key_has_an_effect(key, caplog):
    value, needs = CHANGES[key]
    observe = learned if key in OF_LEARNING else played if key in OF_SEQUENCE else loaded
    before, after = (outcome(observe, json.dumps(USUAL | needs | change)) for change in ({}, {key: value}))
    assert before != after
    assert key in REFUSED_WITH_THAT_VALUE or not any(isinstance(result, str) for result in (before, after))
    assert not any(key in text.partition(" no effect")[0].split() for text in caplog.messages if "no effect" in text)


@pytest.mark.slow
@pytest.mark.parametrize("key", [key for key, (_, needs) in OF_LEARNING.items() if needs and key not in needs])
def test_without_what_it_needs_a_key_acts_or_is_refused_or_is_named(key, caplog):
    changed = outcome(learned, json.dumps(USUAL | {key: OF_LEARNING[key][0]}))
    assert changed != outcome(learned, json.dumps(USUAL)) or f"{key} has no effect" in caplog.text


def test_the_commands_name_the_keys_that_they_pass_over(bjork):
    idle = ["trajectory.splines=[8]", "trainer.loss=l2", "nufft.width=4", "lam.cs=1", "data.slices=[0,1]"]
    for command, more in (("evaluate", ["trajectories=radial", "flaws.slices=0"]), ("prepare", [])):
        said = bjork(command, *TINY, *idle, *more).err.splitlines()
        named = " ".join(line.partition(" no effect")[0] for line in said if " no effect" in line)
        assert all(override.partition("=")[0] in named for override in idle)
        assert "image.matrix" not in named and "trainer.accelerator" not in named


class Captured(BaseException):
    pass


def job_of(call):
    with pytest.raises(Captured) as captured:
        call()
    job = captured.value.args[0]
    recons = [recipe.build() for recipe in job.recons.values()] if hasattr(job, "recons") else [job.recon]
    modules = [(type(module), vars(module).get("lam")) for module in (*recons, job.tune_with.recon)]
    return job.settings.model_dump(mode="json"), modules, job.tune_with.is_chosen


def typed(keys):
    return [f"{key}={json.dumps(value, separators=',:')}".replace('"', "") for key, value in keys.items()]


EVERY_CHANGE = {key: value for key, (value, _) in CHANGES.items() if not key.startswith("trajectory.model")} | {
    "trajectory.learn": True,
    "sequence.kind": "gradient_echo",
    "scanner.vendor": "siemens",
    "scanner.chronaxie_us": 359,
    "name": "monday",
    "lam.qpls": 0.3,
}


@pytest.mark.parametrize(
    "keys",
    [
        EVERY_CHANGE,
        {"trainer.epochs": 2},
        {"trajectory.init": "radial", "recon": "adaptive"},
        {"experiment": "paper", "recon": "cs"},
        {"experiment": "site256", "trajectory.model": "rotations"},
        {"experiment": "head96", "image.matrix": 32, "recon": "unn"},
    ],
)
def test_python_and_the_commands_make_the_same_job(keys, monkeypatch):
    def capture(job, *_):
        raise Captured(job)

    # In this order, so that no module is first imported with the stand-in.
    for name in (
        "commands.api.learning.train",
        "commands.api.evaluating.compare",
        "learning.training.run.train",
        "learning.evaluation.compare.compare",
    ):
        monkeypatch.setattr(f"bjork.{name}", capture)
    keys = {"experiment": "brain256", **keys}
    assert job_of(lambda: bjork.learn(**nested(keys))) == job_of(lambda: run(["train", *typed(keys)]))

    keys = {key: value for key, value in keys.items() if not key.startswith("trainer.")}
    keys |= {"flaws.slices": 1, "convention": "volume", "baseline": "radial"}
    groups = nested(keys)
    in_python = job_of(lambda: bjork.evaluate(None, ["radial", "spiral"], recons=groups.pop("recon", None), **groups))
    assert in_python == job_of(lambda: run(["evaluate", *typed(keys)]))
