"""Each release's public names, commands, keys and default folders are still offered."""

import dataclasses
import functools
import importlib
import inspect
import json
import pkgutil
from pathlib import Path

import pytest
import yaml
from helpers import kspace

from bjork import evaluate
from bjork.commands.cli.request import Request
from bjork.commands.train import complete, run_folder
from bjork.core.files import write_text
from bjork.core.settings.values import flatten, nested

RELEASES = {path.parent.name: json.loads(path.read_text()) for path in Path(__file__).parent.glob("v*/offered.json")}


def cases(part):
    """Each entry of one part of each release's record."""
    found = []
    for version, offered in sorted(RELEASES.items()):
        entries = offered.get(part, {})
        if isinstance(entries, list):
            entries = {" ".join(entry["overrides"]): entry for entry in entries}
        found += [pytest.param(name, entry, id=f"{version} {name}") for name, entry in entries.items()]
    return found


@functools.cache  # the releases have most options in common
def train_request(*overrides):
    return complete(Request("train", overrides))


def default_folder(*overrides):
    return run_folder(train_request(*overrides)).as_posix()


def config(bjork, *arguments):
    return flatten(yaml.safe_load(bjork(*arguments, "--cfg", "job", "--resolve").out))


@pytest.mark.parametrize(("name", "released"), cases("signatures"))
def test_public_names_keep_their_arguments(name, released):
    public = pkgutil.resolve_name(f"bjork.{name}")
    if hasattr(public, "model_fields"):  # its arguments are its fields, which the next test pins
        assert public.model_config["extra"] == "forbid"
        return
    parameters = inspect.signature(public).parameters
    positional = [argument for argument, kind in released if kind == "POSITIONAL_OR_KEYWORD"]
    assert list(parameters)[: len(positional)] == positional
    assert all(parameters[argument].kind.name == kind for argument, kind in released)
    added = set(parameters) - {argument for argument, _ in released}
    assert all(parameters[argument].default is not inspect.Parameter.empty for argument in added)


@pytest.mark.parametrize(("name", "released"), cases("members"))
def test_public_classes_keep_their_members(name, released):
    kind = pkgutil.resolve_name(f"bjork.{name}")
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    assert set(released) <= {*dir(kind), *fields, *getattr(kind, "model_fields", ())}


@pytest.mark.parametrize(("command", "released"), cases("defaults"))
def test_commands_keep_their_keys_and_defaults(command, released, bjork):
    found = config(bjork, command)
    if command == "reconstruct":  # it estimates the delays unless they are given
        released = {**released, "delays_us": None}
    if "data.workers" in released:  # it follows the device, and is still 0 on a CPU
        released = {**released, "data.workers": None}
    assert {key: found[key] for key in released} == released


@pytest.mark.parametrize(("overrides", "released"), cases("variants"))
def test_options_keep_their_values_and_their_default_folder(overrides, released):
    found = flatten(train_request(*overrides.split()).values())
    corrected = {"trainer.max_steps": None} if "trainer.epochs=2" in overrides else {}  # the steps overruled them
    assert {key: found[key] for key in released["changed"]} == released["changed"] | corrected
    if corrected or "name=knee" in overrides:  # a default has changed, so the folder is found only if it is there
        then = nested(found | released["changed"] | {"based_on": None, "data.full_heads": 0.25 * bool(corrected)})
        del then["output_dir"], then["lam"], then["trainer"]["in_parts"]
        write_text(Path(released["folder"], "config.yaml"), yaml.safe_dump(then))
        Path(released["folder"], "trajectory.h5").touch()
    assert default_folder(*overrides.split()) == released["folder"]


FORMER, TODAYS = "trajectory: {spiral: {tune: false}}", "trajectory: {tune: true}"


@pytest.mark.parametrize(
    ("files", "arguments", "is_tuned"),
    [
        ({}, ["trajectory.spiral.tune=false"], False),
        ({}, ["trajectory.tune=false"], False),
        ({}, ["experiment=wave240", "trajectory.spiral.tune=true"], True),
        ({"experiment/a": f"defaults: [demo]\n{FORMER}"}, ["experiment=a"], False),
        ({"experiment/a": f"defaults: [demo]\n{FORMER}"}, ["experiment=a", "trajectory.tune=true"], True),
        ({"experiment/a": FORMER, "experiment/b": f"defaults: [demo, a, _self_]\n{TODAYS}"}, ["experiment=b"], True),
        ({"trajectory/a": "spiral: {tune: false}"}, ["trajectory=a"], False),
        ({"trajectory/a": "spiral: {tune: false}"}, ["trajectory=a", "trajectory.tune=true"], True),
    ],
)
def test_the_last_word_on_tuning_counts_under_either_name(files, arguments, is_tuned, bjork):
    for name, text in files.items():
        write_text(Path("mine", f"{name}.yaml"), text)
    folder = ["--config-dir", "mine"] if files else []
    found = config(bjork, "train", *folder, *arguments, "trajectory.learn=${trajectory.spiral.tune}")
    assert found["trajectory.tune"] == found["trajectory.spiral.tune"] == found["trajectory.learn"] == is_tuned


def test_both_names_of_the_tuning_keys_give_one_run_folder():
    former = default_folder("trajectory.spiral.tune=false", "trajectory.spiral.tune_with=cs")
    assert default_folder("trajectory.tune=false", "trajectory.tune_with=cs") == former != default_folder()


def test_python_takes_the_former_names_too():
    size = {"matrix": 16, "shots": 2, "samples": 32, "dwell_us": 20, "flaws": {"slices": 0}}
    former = {"spiral": {"tune": False, "tune_with": "qpls"}}
    settings = evaluate(kspace(slices=1), "spiral", trajectory=former, **size).summary["settings"]["trajectory"]
    assert (settings["tune"], settings["tune_with"]) == (False, "qpls")
    assert former["spiral"].items() <= settings["spiral"].items()


def test_a_copy_of_the_former_brain256_file_still_works(bjork):
    write_text(Path("mine/experiment/a.yaml"), "defaults:\n  - /builtin/brain256@_global_\n  - _self_\nbased_on: a")
    found = config(bjork, "train", "--config-dir", "mine", "experiment=a")
    assert found == config(bjork, "train", "experiment=brain256") | {"based_on": "a"}


def test_the_error_is_still_found_where_tracebacks_showed_it():
    assert importlib.import_module("bjork.errors").BjorkError is importlib.import_module("bjork").BjorkError
