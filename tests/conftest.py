import dataclasses
import functools
import gc
import logging
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import omegaconf
import pytest
import torch
from filelock import FileLock
from helpers import kspace, problem, skip_drawing, write_scan
from hydra.core.config_store import ConfigStore

from bjork import SenseNufft
from bjork.commands.cli.main import run
from bjork.recon import Adaptive
from bjork.scanner.sequence.sequencer import SequenceFacts


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch, request):
    """Each test has its own seed, cache and working folder, and reaches nothing but this machine."""
    torch.manual_seed(0)
    monkeypatch.setenv("BJORK_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("MPLBACKEND", "agg")
    if not request.node.get_closest_marker("draws"):
        skip_drawing(monkeypatch, makes_figures="figures" in request.fixturenames)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.root, "handlers", logging.root.handlers[:])  # a sweep adds one for this test's stream
    logging.getLogger("bjork").setLevel(logging.INFO)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("there is no CUDA device")


def shared(facts_of):
    """Many tiny runs have the same hand designs, whose sequences are judged once. ``check`` always judges anew."""
    known = {}

    def once(trajectory, sequencer):
        parts = (trajectory.dwell_s, trajectory.geometry, trajectory.timing_us, sequencer, sequencer.scanner.coil)
        key = (trajectory.k.shape, trajectory.k.tobytes(), repr(parts))
        if key not in known:
            known[key] = facts_of(trajectory, sequencer)
        return dataclasses.replace(known[key], trajectory=trajectory)

    return once


def pytest_configure():
    if folder := os.environ.get("BJORK_TEST_DATA"):
        os.environ["BJORK_TEST_DATA"] = os.path.abspath(folder)
    if not torch.cuda.is_available():
        os.environ["TRITON_INTERPRET"] = "1"
    # Hydra copies its whole store for each composition, though it copies each config that it takes from there too.
    ConfigStore.__deepcopy__ = lambda store, _: store
    # OmegaConf parses a reference anew whenever it meets one.
    omegaconf.base.parse = omegaconf._utils.parse = functools.cache(omegaconf.base.parse)
    SequenceFacts.of = shared(SequenceFacts.of)
    paths = [str(Path(__file__).with_name("startup")), os.environ.get("PYTHONPATH")]
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))


def pytest_collection_finish(session):
    """One worker compiles the kernels while the other waits, and then finds them in the cache."""
    if "PYTEST_XDIST_WORKER" in os.environ:
        with FileLock(session.config.cache.mkdir("kernels") / "lock"):
            omega, maps, image = problem((8, 8))
            operator = SenseNufft(omega, maps)
            Adaptive(rounds=1)(operator, operator(image))
    gc.freeze()


@pytest.fixture
def real_data():
    if not (folder := os.environ.get("BJORK_TEST_DATA")):
        pytest.skip("BJORK_TEST_DATA does not name the folder of real test data")
    return Path(folder)


@pytest.fixture
def bjork(capsys):
    """Run a command in this process, and check its exit status."""

    def call(*arguments, status=0):
        found = run([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert found == status, out + err
        assert "Traceback" not in err
        return SimpleNamespace(out=out, err=err)

    return call


@pytest.fixture
def scans(tmp_path):
    """Train, val and test folders, with mixed coil counts."""
    for seed, (split, coils) in enumerate([("train", 2), ("train", 5), ("val", 4), ("test", 4), ("test", 3)]):
        write_scan(tmp_path / "scans" / split / f"scan{seed}.h5", kspace(coils=coils, slices=3, seed=seed))
    return tmp_path / "scans"
