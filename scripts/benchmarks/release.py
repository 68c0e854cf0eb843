"""Today's speed over that of the last release, which git gives. Each runs in a process of its own, and they take turns.

python -m scripts.benchmarks.release [--slices DIR] [--heads DIR] [case …]

Both run the same public functions, and only the time in one part of those counts.
"""

import argparse
import functools
import importlib
import io
import json
import logging
import os
import shutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from torch.optim.optimizer import register_optimizer_step_post_hook

import bjork

RELEASE = "2f4f9b5"
ROOT = Path(__file__).parents[2]
# Each part's module today and in that release, and its name there.
IMAGE = ("bjork.recon.adaptive", "bjork.recon.adaptive", "Adaptive.forward")
TUNING = ("bjork.learning.evaluation.tuning", "bjork.evaluation.tuning", "DesignTuner.shape")
MAPS = ("bjork.learning.reports.sections", "bjork.evaluation.examples", "_add_g_factors")
UNTUNED: dict[str, Any] = {"trajectory": {"spiral": {"tune": False}}}  # the name that both know
LINES_AND_WAVES = ["wave_caipi", "poisson_disc", "caipi", "variable_lines"]


class Case(NamedTuple):
    """A part of ``bjork.evaluate``, or with no ``part`` a step of ``bjork.learn``."""

    title: str
    rounds: int
    part: tuple[str, str, str] | None
    experiment: str
    designs: list[str]
    keys: dict[str, Any]


PAPER: dict[str, Any] = {"recons": "adaptive", "noise_std": 0.005, "data": {"simulated_coils": [16, 16]}, **UNTUNED}
CASES = {
    "image3d": Case("An image by `adaptive` from `wave120`'s waves", 5, IMAGE, "wave120", ["wave_caipi"], UNTUNED),
    "step3d": Case("A training step of `wave120`", 25, None, "wave120", [], UNTUNED),
    "image2d": Case("An image by `adaptive`, 320² with 16 coils", 7, IMAGE, "paper", ["radial", "spiral"], PAPER),
    "tuning2d": Case("Tuning `brain256`'s spiral", 3, TUNING, "brain256", ["spiral"], {}),
    "tuning2d_adaptive": Case("That under `adaptive`", 1, TUNING, "brain256", ["spiral"], {"recons": "adaptive"}),
    "tuning3d": Case("Tuning `wave120`'s waves and lines", 1, TUNING, "wave120", LINES_AND_WAVES, {}),
    "maps2d": Case("The g-factor maps of `brain256`", 3, MAPS, "brain256", ["radial", "spiral"], UNTUNED),
    "maps3d": Case("Those of `wave120`", 1, MAPS, "wave120", ["wave_caipi", "variable_lines"], UNTUNED),
}


def _take_turn(seconds: float | None, psnr: float | None = None) -> None:
    """Tell of the work that is done, and wait to be asked for more."""
    print(json.dumps([seconds, psnr]), flush=True)
    if not sys.stdin.readline():
        sys.exit()


def _timing(part: tuple[str, str, str], seconds: list[float]) -> Any:
    today, then, path = part
    module = importlib.import_module(today if Path(bjork.__file__).parents[1] == ROOT else then)
    *classes, name = path.split(".")
    owner = functools.reduce(getattr, classes, module)
    work = getattr(owner, name)

    def timed(*arguments: Any) -> Any:
        start = time.perf_counter()
        result = work(*arguments)
        seconds.append(time.perf_counter() - start)
        return result

    setattr(owner, name, timed)
    return module


def _serve_steps(case: Case, scans: Path | None, scratch: Path) -> None:
    start = [time.perf_counter()]

    def after_step(*_: Any) -> None:
        _take_turn(time.perf_counter() - start.pop())
        start.append(time.perf_counter())

    register_optimizer_step_post_hook(after_step)
    data = {"cache_dir": str(scratch)}  # in a shared one, each version would replace the other's entries
    bjork.learn(scans, experiment=case.experiment, data=data, trainer={"validation_slices": 1}, **case.keys)


def _serve_evaluations(case: Case, scans: Path | None, scratch: Path) -> None:
    assert case.part
    seconds: list[float] = []
    module = _timing(case.part, seconds)
    data = {"resample": True, "cache_dir": str(scratch / "cache"), **case.keys.get("data", {})}
    data |= {"test": str(min((scans / "test").iterdir()))} if scans else {"demo": True}
    keys: dict[str, Any] = {**case.keys, "data": data, "flaws": {"slices": 0}}
    if case.part == MAPS:
        keys["output_dir"] = scratch / "report"
        module.gallery_figure = module.Report.figure = lambda *_: None  # drawing is the same work in both
    evaluate = functools.partial(bjork.evaluate, scans, case.designs, experiment=case.experiment)
    evaluate(**{**keys, **UNTUNED, "output_dir": None})  # compiles the engine
    _take_turn(None)
    while True:
        seconds.clear()
        for kept in [*scratch.glob("cache/**/spirals"), *scratch.glob("report")]:
            shutil.rmtree(kept)
        scores = evaluate(**keys)
        _take_turn(sum(seconds), statistics.mean(scores.mean(name) for name in case.designs))


@contextmanager
def _worker(code: Path, name: str, scans: Path | None) -> Iterator[Callable[[], list[Any]]]:
    environment = {**os.environ, "PYTHONPATH": str(code)}
    command = [sys.executable, "-P", __file__, "--serve", name, *(["--heads", str(scans)] if scans else [])]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment) as process:
        assert process.stdin and process.stdout
        requests, answers = process.stdin, process.stdout

        def answer() -> list[Any]:
            return json.loads(answers.readline() or sys.exit(f"The code in {code} has failed."))

        def work() -> list[Any]:
            requests.write(b"\n")
            requests.flush()
            return answer()

        answer()  # it is warm
        yield work


def _checkout() -> Path:
    folder = Path("outputs", f"release-{RELEASE}").absolute()
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", RELEASE, "bjork", "configs"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def _row(name: str, scans: Path | None) -> list[str]:
    with _worker(_checkout(), name, scans) as old, _worker(ROOT, name, scans) as new:
        rounds = [(old(), new()) for _ in range(CASES[name].rounds)]
    then_s, now_s = (statistics.median(seconds for seconds, _ in answers) for answers in zip(*rounds))
    (_, then_db), (_, now_db) = rounds[-1]
    return [CASES[name].title, f"{now_s:.3g}", f"{then_s / now_s:.2f}×", f"{now_db - then_db:+.3f}" if now_db else ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; the default is all")
    parser.add_argument("--slices", type=Path, help="scans for brain256, in place of the bundled brain")
    parser.add_argument("--heads", type=Path, help="likewise for wave120")
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        logging.disable()
        case = CASES[arguments.serve]
        with tempfile.TemporaryDirectory() as scratch:
            serve = _serve_evaluations if case.part else _serve_steps
            serve(case, arguments.heads, Path(scratch))
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown case {unknown.pop()}")

    from scripts.shared.measure import table  # the release's process could not import it

    scans = {"brain256": arguments.slices, "wave120": arguments.heads}
    rows = (_row(name, scans.get(CASES[name].experiment)) for name in arguments.cases or CASES)
    table(f"Over commit {RELEASE}", ["Work", "s", "Faster", "Change of the PSNR in dB"], rows)


if __name__ == "__main__":
    main()
