"""Runs a tutorial's commands, and writes their output into its page and their figures beside it."""

import argparse
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from bjork.core.files import write_text
from scripts.manual.saving import FIGURES, ROOT

STEP = re.compile(r"```sh\n(?P<commands>[^`]*)```\n\n```text\n(?P<output>[^`]*)```")
# Each figure's name in the manual, and where the commands leave it below outputs.
TUTORIALS = {
    "2d": {
        "tutorial_2d_trajectories.png": "run/figures/trajectories.png",
        "tutorial_2d_images.png": "comparison/figures/images_median_adaptive.png",
    },
    "3d": {
        "tutorial_3d_pattern.png": "demo_wave/figures/pattern.png",
        "tutorial_3d_image.png": "mprage_report/figures/images.png",
    },
}


def page_of(tutorial: str) -> Path:
    return ROOT / "docs" / f"tutorial-{tutorial}.md"


def commands_in(step: re.Match[str]) -> list[list[str]]:
    """The words of each command."""
    lines = step["commands"].replace("\\\n", " ").splitlines()
    return [shlex.split(line) for line in lines]


def _output_of(command: list[str], folder: Path) -> str:
    program, *arguments = command
    launcher = [sys.executable, "-m", "bjork"] if program == "bjork" else [sys.executable]
    environment = {**os.environ, "COLUMNS": "120"}
    return subprocess.check_output([*launcher, *arguments], cwd=folder, env=environment, text=True)


def run_tutorial(tutorial: str, folder: Path) -> None:
    """``folder`` stands in for the clone, and keeps the results."""
    shutil.copytree(ROOT / "examples", folder / "examples", dirs_exist_ok=True)

    def with_output(step: re.Match[str]) -> str:
        output = "".join(_output_of(command, folder) for command in commands_in(step)).lstrip("\n")
        return f"```sh\n{step['commands']}```\n\n```text\n{output}```"

    page = page_of(tutorial)
    write_text(page, STEP.sub(with_output, page.read_text(encoding="utf-8")))
    for name, source in TUTORIALS[tutorial].items():
        shutil.copyfile(folder / "outputs" / source, FIGURES / name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tutorial", choices=TUTORIALS)
    parser.add_argument("folder", type=Path, help="a new folder to work in")
    arguments = parser.parse_args()
    run_tutorial(arguments.tutorial, arguments.folder)


if __name__ == "__main__":
    main()
