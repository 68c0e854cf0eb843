"""``--multirun``: Hydra expands the sweep, and its launcher runs each job here or on a cluster."""

import hashlib
import os
import re
import subprocess
import sys
from collections.abc import Callable
from dataclasses import replace

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import CompactHydraException
from omegaconf import DictConfig

from bjork.cli.arguments import override_key
from bjork.cli.commands import COMMANDS
from bjork.cli.config import Request
from bjork.cli.overrides import quoted
from bjork.errors import BjorkError
from bjork.training.launchers import launch

LABEL_VARIABLE = "BJORK_SWEEP_LABEL"


def _label(overrides: list[str]) -> str:
    """A folder name that tells one job from the others, and pastes into a command line."""
    text = "_".join(overrides).replace("'", "").replace("=", "-")
    plain = re.sub(r"[^\w.-]+", "_", text)
    return (
        plain
        if plain == text and len(text) < 100
        else f"{plain[-80:]}-{hashlib.sha256(os.fsencode(text)).hexdigest()[:6]}"
    )


def _job(request: Request, swept: set[str], execute: Callable[[Request], int], config: DictConfig) -> None:
    overrides = tuple(HydraConfig.get().overrides.task)
    job = replace(request, overrides=overrides, sweep_label=_label([o for o in overrides if override_key(o) in swept]))
    if job.command == "train" and config.trainer.devices > 1 and launch() is None:
        # Lightning starts its other processes from the command line, which must be this job's and not the sweep's.
        folder = ["--config-dir", str(job.config_dir)] if job.config_dir else []
        command = [sys.executable, "-m", "bjork", job.command, *folder, *overrides]
        status = subprocess.call(command, env={**os.environ, LABEL_VARIABLE: job.sweep_label})
    else:
        status = execute(job)
    if status > 128:
        raise KeyboardInterrupt
    if status:
        raise CompactHydraException(f"The job {job.sweep_label} failed.")


def sweep(request: Request, execute: Callable[[Request], int]) -> int:
    """Each job gets its own folder below ``output_dir``, named after the values that vary."""
    if not COMMANDS[request.command].has_experiment:
        raise BjorkError(f"{request.command} has no --multirun")
    parsed = zip(request.overrides, OverridesParser.create().parse_overrides(list(request.overrides)))
    swept = {override_key(text): list(o.sweep_string_iterator()) for text, o in parsed if o.is_sweep_override()}
    fixed = [override for override in request.overrides if override_key(override) not in swept]
    prefixes = {override_key(override): override.partition("=")[0] for override in request.overrides}
    for variant in [[], *([f"{prefixes[key]}={value}"] for key, values in swept.items() for value in values)]:
        first = [f"{prefixes[key]}={values[0]}" for key, values in swept.items()]
        config = replace(request, overrides=(*first, *variant, *fixed)).compose()  # a typo fails before any job starts
    logs = [f"hydra.sweep.dir={quoted(f'{config.output_dir}/.sweep')}"] if config.output_dir else []
    GlobalHydra.instance().clear()
    argv, sys.argv = sys.argv, [sys.argv[0], "--multirun", *logs, *request.overrides]

    def task(config: DictConfig) -> None:
        _job(request, set(swept), execute, config)

    try:
        hydra.main(str(request.configs), request.command, version_base="1.3")(task)()
    finally:
        sys.argv = argv
    return 0
