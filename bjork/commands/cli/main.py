"""The ``bjork`` command: picks the subcommand, and turns a user's mistake into one message."""

import logging
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from bjork.commands import COMMANDS, command_named
from bjork.commands.cli.arguments import parse_arguments
from bjork.commands.cli.help import help_for
from bjork.core.errors import BjorkError, Interrupted, require_known
from bjork.core.memory import ADVICE, is_out_of_memory
from bjork.core.notes import warn

if TYPE_CHECKING:
    from argparse import Namespace

    from bjork.commands.cli.request import Request

SWEEP_KEYS = ("hydra/launcher", "hydra.launcher", "hydra/sweeper", "hydra.sweep")


class _ToStderr(logging.Handler):
    """Looks up ``sys.stderr`` for each record, because a progress bar replaces it while it is shown."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr)


@contextmanager
def _terminal_output() -> Iterator[None]:
    """Bjork's messages go to stderr, and not on to the handler that Hydra adds in a sweep."""
    logger = logging.getLogger("bjork")
    before = (logger.level, logger.handlers, logger.propagate)
    logger.setLevel(logging.INFO)
    logger.handlers, logger.propagate = [_ToStderr()], False
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        level, logger.handlers, logger.propagate = before
        logger.setLevel(level)


def _execute(request: "Request") -> int:
    command = command_named(request.command)
    with _terminal_output():
        try:
            return command.run(command.complete(request)) or 0
        except BaseException as error:
            return _exit_status(error, ADVICE if command.has_experiment else command.memory_advice)


def _dispatch(name: str, arguments: "Namespace", config_dir: Path | None) -> int:
    """Hydra is imported only now, which keeps ``--help`` quick."""
    from omegaconf import OmegaConf

    from bjork.commands.cli.request import Request, protected
    from bjork.commands.cli.sweep import LABEL_VARIABLE, sweep

    command = command_named(name)
    request = Request(
        name,
        overrides=tuple(protected(override, command.keys, arguments.multirun) for override in arguments.overrides),
        config_dir=config_dir,
        sweep_label=os.environ.get(LABEL_VARIABLE, ""),
        bare=tuple(arguments.bare),
    )
    if arguments.cfg:
        print(OmegaConf.to_yaml(command.complete(request).values(complete=False)))
        return 0
    if arguments.multirun:
        return sweep(request, _execute)
    if idle_keys := sorted(key for key in request.given_keys if key.startswith(SWEEP_KEYS)):
        warn(f"Without --multirun the job runs here, and takes no notice of {', '.join(idle_keys)}.", about="job")
    return _execute(request)


def _exit_status(error: BaseException, memory_advice: str = ADVICE) -> int:
    if isinstance(error, Interrupted | KeyboardInterrupt):
        print(str(error) or "Interrupted.", file=sys.stderr)
        return 128 + getattr(error, "signal", signal.SIGINT)
    if is_out_of_memory(error) and not os.environ.get("HYDRA_FULL_ERROR"):
        error = BjorkError(f"the job ran out of memory; {memory_advice}")
    if not isinstance(error, BjorkError | OSError) or os.environ.get("HYDRA_FULL_ERROR"):
        raise error
    print(f"Error: {error}", file=sys.stderr)
    return 2


def _run_command(name: str, argv: list[str]) -> int:
    require_known("command", name, COMMANDS)
    arguments = parse_arguments(command_named(name).bare_keys, argv)
    config_dir = Path(arguments.config_dir).expanduser() if arguments.config_dir else None
    if arguments.help or arguments.help_all:
        print(help_for(name, config_dir, all_keys=arguments.help_all))
        return 0
    return _dispatch(name, arguments, config_dir)


def run(argv: list[str]) -> int:
    """Run a command line. The exit status is 1 for a failed check, 2 for an error, and 128 + n after signal n."""
    if not argv or argv[0] in ("-h", "--help"):
        listing = "\n".join(f"  {name:<12} {summary}" for name, summary in COMMANDS.items())
        print(f"Usage: bjork COMMAND [key=value ...]\n\n{listing}\n\nbjork COMMAND --help lists its keys.")
        return 0
    if argv[0] == "--version":
        from importlib.metadata import version

        print(version("bjork"))
        return 0
    with _terminal_output():
        try:
            return _run_command(argv[0], argv[1:])
        except BaseException as error:
            return _exit_status(error)


def main() -> None:
    """``sys.argv`` stays as it is, because Lightning starts its other processes from it."""
    sys.exit(run(sys.argv[1:]))
