"""Checks and times Bjork on a GPU, in under eight minutes and with no data. It writes one page of Markdown.

Each part runs in a process of its own, so one that fails, crashes or hangs does not stop the others.
"""

import argparse
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch

import bjork
from bjork.core.files import write_text
from scripts.gpu_check import gradient, training, volume
from scripts.gpu_check.sizes import FULL, SMALL, Sizes
from scripts.paper.jacobian_cost import cost_table
from scripts.shared.measure import cause_of, measured_here

ROOT = Path(__file__).parents[2]
CUDA_TESTS = ["tests/test_devices.py", "tests/operators/test_triton.py"]
LIMIT_S = 450


def tests(device: str, _: Sizes) -> None:
    """The selftest is a part of its own."""
    options = ["-q", "--tb=line", "-m", "cuda", "-k", "not selftest"]
    result = subprocess.run(
        [sys.executable, "-m", "pytest", *options, *CUDA_TESTS], cwd=ROOT, capture_output=True, text=True
    )
    print("```", (result.stdout + result.stderr).replace(f"{ROOT}/", "").strip(), "```", sep="\n")
    if result.returncode:
        raise RuntimeError(f"pytest's status is {result.returncode}")


def engines(device: str, sizes: Sizes) -> None:
    result = bjork.selftest(device, sizes.selftest_matrix)
    print(result)
    if not result:
        raise RuntimeError("an engine fails")


def tables(device: str, sizes: Sizes) -> None:
    cost_table(sizes.tables, device, measured_here)


class Part(NamedTuple):
    """It prints Markdown. ``share`` is its weight in the time limit."""

    title: str
    run: Callable[[str, Sizes], object]
    share: float


PARTS = {
    "engines": Part("Every engine against the exact transform", engines, 3),
    "paper": Part("Steps of `paper`", training.paper, 5),
    "wave120": Part("Steps of `wave120`", training.wave120, 3),
    "volume": Part("A whole volume", volume.image, 1),
    "two": Part("Two devices", training.two_devices, 2),
    "tables": Part("The paper's Tables I and II", tables, 3),
    "gradient2d": Part("The gradient in 2D", lambda device, sizes: gradient.compare(sizes.gradient_2d, device), 2),
    "gradient3d": Part("The gradient in 3D", lambda device, sizes: gradient.compare(sizes.gradient_3d, device), 3),
    "tests": Part("The CUDA tests", tests, 4),
}


def _in_its_process(name: str, device: str, is_small: bool, output: Path) -> None:
    os.setsid()  # so that its loader's workers and its other ranks can be ended with it
    multiprocessing.set_start_method("fork", force=True)  # as in a job that a user starts
    with output.open("w", encoding="utf-8", buffering=1) as sys.stdout:
        try:
            PARTS[name].run(device, SMALL if is_small else FULL)
        except Exception as error:
            traceback.print_exc()
            print(f"\n{cause_of(error)}")
            sys.exit(1)


def run_part(name: str, device: str, is_small: bool, limit_s: float) -> tuple[str, str]:
    """Give its verdict, and what it has printed."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "output.md")
        output.touch()
        context: Any = multiprocessing.get_context("spawn" if device == "cuda" else "fork")  # CUDA survives no fork
        process = context.Process(target=_in_its_process, args=(name, device, is_small, output))
        process.start()
        try:
            process.join(limit_s)
            status = process.exitcode
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.kill()
            process.join()
        verdict = "passes" if status == 0 else "RAN OUT OF TIME" if status is None else "FAILS"
        return verdict, output.read_text(encoding="utf-8").strip()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; the default is all")
    parser.add_argument("--device", default="cuda", choices=["cuda", "cpu"])
    parser.add_argument("--small", action="store_true", help="tiny problems, whose times mean nothing")
    parser.add_argument("--seconds", type=float, default=LIMIT_S, help="for all parts together")
    parser.add_argument("--output", type=Path, default=Path("outputs/gpu-check.md"))
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}")
    if arguments.device == "cuda" and not torch.cuda.device_count():
        parser.error(f"torch {torch.__version__} sees no CUDA device; --device cpu --small tries the check itself")

    names = list(dict.fromkeys(arguments.parts or PARTS))
    end = time.monotonic() + arguments.seconds
    verdicts, sections = {}, []
    for number, name in enumerate(names):
        start = time.monotonic()
        share = PARTS[name].share / sum(PARTS[later].share for later in names[number:])
        verdicts[name], text = run_part(name, arguments.device, arguments.small, share * (end - start))
        sections.append(f"## {PARTS[name].title}: {verdicts[name]} ({time.monotonic() - start:.0f} s)\n\n{text}\n")
        print(sections[-1], flush=True)
        failed = [part for part, verdict in verdicts.items() if verdict != "passes"]
        summary = f"{len(verdicts) - len(failed)} of {len(names)} parts pass on {arguments.device}."
        summary += f" Run the others again with: python -m scripts.gpu_check {' '.join(failed)}" * bool(failed)
        write_text(arguments.output, "\n".join(["# GPU check\n", f"{summary}\n", *sections]))
    print(f"{summary}\nReport: {arguments.output}")
    sys.exit(bool(failed))
