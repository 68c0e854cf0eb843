"""The ``bjork`` command: picks the subcommand, and turns a user's mistake into one message."""

import importlib
import logging
import os
import signal
import sys
from importlib.metadata import version
from pathlib import Path

from omegaconf import OmegaConf

from bjork.cli.arguments import parse_arguments
from bjork.cli.config import Request, choices
from bjork.cli.sweep import LABEL_VARIABLE, sweep
from bjork.errors import BjorkError, Interrupted, suggest

COMMANDS = {
    "train": (
        "Learn a trajectory. The same command resumes.",
        "experiment=brain256 data.root=DIR recon=cs output_dir=RUN",
    ),
    "evaluate": (
        "Compare trajectories on a test set.",
        "experiment=brain256 data.root=DIR 'trajectories=[RUN,radial,spiral]' 'recons=[cg_sense,cs]'",
    ),
    "prepare": ("Fill the cache, and list the files that are skipped.", "experiment=paper data.root=DIR processes=8"),
    "check": ("Judge a trajectory or a sequence against the scanner's limits.", "input=RUN/trajectory.h5"),
    "export": ("Write a Pulseq sequence.", "input=RUN/trajectory.h5 output=scan.seq sequence.tr_ms=20"),
    "convert": (
        "Convert a trajectory to another format.",
        "input=k.mat units=cycles_per_voxel fov_mm=240 matrix=256 dwell_us=4 output=k.h5",
    ),
}
OPTIONS = """Options:
  --cfg job         print the settings, and stop
  --config-dir DIR  look for config groups in DIR as well
  --multirun, -m    run once for each combination of key=a,b,c (train, evaluate and prepare)"""


class _ToStderr(logging.Handler):
    """Looks up ``sys.stderr`` for each record, because a progress bar replaces it while it is shown."""

    def emit(self, record: logging.LogRecord) -> None:
        print(("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage(), file=sys.stderr)


def set_up_output() -> None:
    logger = logging.getLogger("bjork")
    logger.setLevel(logging.INFO)
    logger.handlers = [_ToStderr()]
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")


def _help(request: Request) -> str:
    summary, example = COMMANDS[request.command]
    config = request.compose()
    groups = "\n".join(f"  {group}: {', '.join(names)}" for group, names in choices(request).items())
    parts = [
        summary,
        f"Usage: bjork {request.command} [key=value …]\nExample: bjork {request.command} {example}",
        OPTIONS,
    ]
    return "\n\n".join(
        [*parts, *[f"Groups, as group=name:\n{groups}"] * bool(groups), f"Keys:\n{OmegaConf.to_yaml(config)}"]
    )


def execute(request: Request) -> int:
    """Run one job. A command's module is imported only now, which keeps ``--help`` quick."""
    set_up_output()
    try:
        config = request.compose()
        return importlib.import_module(f"bjork.cli.{request.command}").run(request, config) or 0
    except BaseException as error:
        return _exit_status(error)


def _exit_status(error: BaseException) -> int:
    if isinstance(error, Interrupted | KeyboardInterrupt):
        print(str(error) or "Interrupted.", file=sys.stderr)
        return 128 + getattr(error, "signal", signal.SIGINT)
    if not isinstance(error, BjorkError | OSError) or os.environ.get("HYDRA_FULL_ERROR"):
        raise error
    print(f"Error: {error}", file=sys.stderr)
    return 2


def run(argv: list[str]) -> int:
    """The exit status is 1 for a failed check, 2 for an error, and 128 + n after signal n."""
    set_up_output()
    if not argv or argv[0] in ("-h", "--help"):
        listing = "\n".join(f"  {name:<9} {summary}" for name, (summary, _) in COMMANDS.items())
        print(f"Usage: bjork COMMAND [key=value …]\n\n{listing}\n\nbjork COMMAND --help lists its keys.")
        return 0
    if argv[0] == "--version":
        print(version("bjork"))
        return 0
    try:
        if argv[0] not in COMMANDS:
            raise BjorkError(f"unknown command {argv[0]}. {suggest(argv[0], COMMANDS)}")
        arguments = parse_arguments(argv[1:])
        config_dir = arguments.config_dir and Path(arguments.config_dir).expanduser()
        request = Request(argv[0], tuple(arguments.overrides), config_dir, os.environ.get(LABEL_VARIABLE, ""))
        if arguments.help or arguments.cfg:
            print(_help(request) if arguments.help else OmegaConf.to_yaml(request.compose(), resolve=arguments.resolve))
            return 0
        return sweep(request, execute) if arguments.multirun else execute(request)
    except BaseException as error:
        return _exit_status(error)


def main() -> None:
    """``sys.argv`` stays as it is, because Lightning starts its other processes from it."""
    sys.exit(run(sys.argv[1:]))
