"""The code of ``make gpu-check``, small and on the CPU."""

import os
import re
import signal
import sys
import time
from pathlib import Path

import pytest
from helpers import command

from scripts.gpu_check import runner
from scripts.gpu_check.training import covered

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the check is for Linux")


@pytest.mark.slow
def test_every_part_passes():
    options = ["--device", "cpu", "--small", "--seconds", 3000, "--output", Path("check.md").resolve()]
    command("-m", "scripts.gpu_check", *options, launcher=[sys.executable], cwd=runner.ROOT)
    page = Path("check.md").read_text(encoding="utf-8")
    assert f"{len(runner.PARTS)} of {len(runner.PARTS)} parts pass on cpu" in page and "not run" not in page.lower()
    assert page.count("The device is busy for") == page.count("as fast as the fastest peer") == 2
    assert "6 epochs would take" in page and "Autodiff, table" in page and str(runner.ROOT) not in page
    errors = re.findall(r"^\| MIRTorch .*\| (\S+) \|$", page, re.MULTILINE)
    assert len(errors) == 12 and max(map(float, errors)) < 2e-2


@pytest.mark.filterwarnings("ignore:.*multi-threaded.*:DeprecationWarning")
def test_a_part_that_fails_crashes_or_hangs_stops_no_other(monkeypatch):
    parts = {
        "hangs": runner.Part("Hangs", lambda *_: print("so far") or time.sleep(1000), 1),
        "raises": runner.Part("Raises", lambda *_: 1 / 0, 100),
        "crashes": runner.Part("Crashes", lambda *_: os.kill(os.getpid(), signal.SIGKILL), 100),
        "works": runner.Part("Works", lambda *_: print("all is well"), 100),
    }
    monkeypatch.setattr(runner, "PARTS", parts)
    monkeypatch.setattr(sys, "argv", ["gpu_check", "--device", "cpu"])
    with pytest.raises(SystemExit, match="True"):
        runner.main()
    page = Path("outputs/gpu-check.md").read_text(encoding="utf-8")
    assert re.findall(r"## \w+: (.*) \(", page) == ["RAN OUT OF TIME", "FAILS", "FAILS", "passes"]
    assert all(
        text in page for text in ("so far", "ZeroDivisionError", "all is well", "gpu_check hangs raises crashes")
    )


def test_kernels_that_overlap_count_once():
    assert covered([(5, 9), (0, 2), (1, 3), (6, 7)]) == 7
