"""What the learning experiments share: their arguments, and running ``bjork`` commands."""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Runs:
    """Finished runs in ``folder`` are kept, and broken ones resume."""

    folder: Path
    overrides: list[str]
    jobs: int

    def _bjork(self, command: str, name: str, overrides: Sequence[str], threads: int | None) -> None:
        environment = {**os.environ, **({"OMP_NUM_THREADS": str(threads)} if threads else {})}
        arguments = [command, *self.overrides, *overrides, f"output_dir={self.folder / name}"]
        if status := subprocess.call([sys.executable, "-m", "bjork", *arguments], env=environment):
            sys.exit(status)

    def train(self, runs: dict[str, list[str]]) -> None:
        threads = max(1, (os.cpu_count() or 1) // self.jobs) if self.jobs > 1 else None
        with ThreadPoolExecutor(self.jobs) as pool:
            list(
                pool.map(lambda name: self._bjork("train", name, [*runs[name], "trainer.test_slices=0"], threads), runs)
            )

    def paths(self, names: Sequence[str]) -> str:
        return ",".join(str(self.folder / name) for name in names)

    def evaluate(self, name: str, *overrides: str) -> list[dict[str, Any]]:
        self._bjork("evaluate", name, overrides, None)
        return json.loads((self.folder / name / "summary.json").read_text())["results"]


def parser(description: str | None, output: str) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description, epilog="Further key=value overrides go to every command.")
    result.add_argument("--data", type=Path, required=True, help="a folder that holds train, val and test")
    result.add_argument("--experiment", default="brain256")
    result.add_argument("--jobs", type=int, default=1, help="runs at a time")
    result.add_argument("--output", type=Path, default=Path("outputs", output))
    return result


def runs_from(arguments: argparse.Namespace, overrides: list[str]) -> Runs:
    """The paper's experiment keeps its own length. Others get short runs, which all use one stored spiral."""
    shared = [f"experiment={arguments.experiment}", f"data.root={arguments.data}", "trajectory.spiral.tune=false"]
    if arguments.experiment != "paper":
        shared += ["trainer.max_steps=150", "trainer.batch_size=1", "trainer.validate_every_steps=75"]
    return Runs(arguments.output, [*shared, *overrides], arguments.jobs)
