"""``--multirun``: Hydra expands the sweep, and its launcher runs each job here or on a cluster."""

import hashlib
import itertools
import logging
import os
import re
import shlex
import subprocess
import sys
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import replace

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import CompactHydraException
from omegaconf import DictConfig

from bjork.commands import command_named
from bjork.commands.cli.arguments import override_key
from bjork.commands.cli.request import Request, quoted
from bjork.commands.train import complete, run_folder
from bjork.core.errors import BjorkError
from bjork.core.notes import said_once
from bjork.core.settings.interpolation import decided_key
from bjork.core.settings.values import Values
from bjork.data.formats.run_folder import StoredRun
from bjork.recon.settings import built_in_name

LABEL_VARIABLE = "BJORK_SWEEP_LABEL"
DWELL = "trajectory.dwell_us"
log = logging.getLogger(__name__)


def _label(overrides: list[str]) -> str:
    """A folder name that tells one job from the others, and pastes into a command line."""
    text = "_".join(overrides).replace("'", "").replace("=", "-")
    plain = re.sub(r"[^\w.-]+", "_", text)
    if plain == text and len(text) < 100:
        return plain
    digest = hashlib.sha256(os.fsencode(text)).hexdigest()
    return f"{plain[-80:]}-{digest[:6]}"


def _starts_processes(job: Request, config: DictConfig) -> bool:
    """Whether Lightning will start the job's other processes itself."""
    if job.command != "train" or config.trainer.devices <= 1:
        return False
    from bjork.learning.training.launch import outer_launcher  # it brings Lightning with it

    return outer_launcher() is None


def _run_job(request: Request, swept_keys: set[str], execute: Callable[[Request], int], config: DictConfig) -> None:
    forced = {override_key(text) for text in request.overrides if text.startswith("++")}
    overrides = tuple(  # with their keys as they were typed, which the folders' names follow
        text if override_key(text) in forced else re.sub(r"^\+\+", "+", text)
        for text in HydraConfig.get().overrides.task
    )
    varying = [override for override in overrides if override_key(override) in swept_keys]
    job = replace(request, overrides=overrides, sweep_label=_label(varying))
    if _starts_processes(job, config):
        # Lightning starts them from the command line, which must be this job's and not the sweep's.
        folder = ["--config-dir", str(job.config_dir)] if job.config_dir else []
        command = [sys.executable, "-m", "bjork", job.command, *folder, *overrides]
        status = subprocess.call(command, env={**os.environ, LABEL_VARIABLE: job.sweep_label})
    else:
        status = execute(job)
    if status > 128:
        raise KeyboardInterrupt
    if status:
        raise CompactHydraException(f"The job {job.sweep_label} failed.")


def _swept_options(request: Request) -> dict[str, list[str]]:
    """For each key that is swept, one override for each of its values."""
    options = {}
    for text in request.overrides:
        parsed = OverridesParser.create().parse_override(text)
        if parsed.is_sweep_override():
            key_as_typed = text.partition("=")[0]
            options[override_key(text)] = [f"{key_as_typed}={value}" for value in parsed.sweep_string_iterator()]
    return options


def _job_of(request: Request, swept: Collection[str], options: Iterable[str]) -> Request:
    fixed = [override for override in request.overrides if override_key(override) not in swept]
    return replace(request, overrides=(*options, *fixed))


def _compose_each_option(request: Request, swept: dict[str, list[str]]) -> Values:
    """So a typo fails before any job starts. Returns the last config."""
    first_job = [options[0] for options in swept.values()]
    config = _job_of(request, swept, first_job).composed
    for option in itertools.chain(*swept.values()):
        config = _job_of(request, swept, [*first_job, option]).composed
    return config


def _with_one_noise_level(request: Request, swept: dict[str, list[str]]) -> Request:
    """A sweep over the dwell time keeps the noise of the experiment's, so that longer ones show their better SNR."""
    if DWELL not in swept or "noise_std" in swept or request.sets("noise_dwell_us"):
        return request
    first_job = [options[0] for key, options in swept.items() if key != DWELL]
    job = _job_of(request, swept, first_job)
    values = command_named(request.command).complete(job).values(complete=False)
    dwell_us = values["noise_dwell_us"] or values["trajectory"]["dwell_us"]
    log.info("noise_std holds for %g µs in all jobs, so a longer dwell time has less noise.", dwell_us)
    return request.after(f"noise_dwell_us={dwell_us}")


def _runs_of(request: Request, swept: dict[str, list[str]]) -> list[StoredRun]:
    """Without an ``output_dir``, each job has a folder of its own among all other runs."""
    runs = []
    for options in itertools.product(*swept.values()):
        job = replace(_job_of(request, swept, options), sweep_label=_label(list(options)))
        with suppress(BjorkError):  # that job has said what is wrong
            runs.append(StoredRun.find(run_folder(complete(job))))
    return list(filter(None, runs))


def _print_summary(request: Request, swept: dict[str, list[str]], output_dir: str | None) -> None:
    from bjork.core.report import Table  # matplotlib is slow to import

    runs = StoredRun.in_sweep(str(output_dir)) if output_dir else _runs_of(request, swept)
    if not runs:
        return
    rows = []
    for run in runs:
        step, psnr = run.best
        rows.append([str(run.folder), str(step), f"{psnr:.2f}", "finished" if run.is_finished else "unfinished"])
    print(Table("\nThe sweep's runs", ["folder", "best step", "val PSNR (dB)", "state"], rows))
    arguments = [str(output_dir)] if output_dir else [str(run.folder) for run in runs]
    recons = dict.fromkeys(filter(None, (built_in_name(run.settings["recon"].get("_target_")) for run in runs)))
    if not output_dir and len(recons) > 1:
        arguments.append(f"recons=[{','.join(recons)}]")
    print(f"Compare them on the test scans with: bjork evaluate {shlex.join(arguments)}")


def sweep(request: Request, execute: Callable[[Request], int]) -> int:
    """Run a sweep. Each job gets its own folder below ``output_dir``, named after the values that vary."""
    if not command_named(request.command).has_experiment:
        raise BjorkError(f"{request.command} has no --multirun")
    swept = _swept_options(request)
    output_dir = decided_key(_compose_each_option(request, swept), "output_dir")
    request = _with_one_noise_level(request, swept)
    logs = [f"hydra.sweep.dir={quoted(f'{output_dir}/.sweep')}"] if output_dir else []

    def task(config: DictConfig) -> None:
        _run_job(request, set(swept), execute, config)

    GlobalHydra.instance().clear()
    own_argv = sys.argv
    sys.argv = [sys.argv[0], "--multirun", *logs, *request.overrides_for_hydra]
    try:
        with said_once():
            hydra.main(str(request.configs.folder), request.command, version_base="1.3")(task)()
    finally:
        sys.argv = own_argv
        if request.command == "train":  # also after a job has failed
            _print_summary(request, swept, output_dir)
    if request.command != "scantime" and set(swept) & {"trajectory.shots", "trajectory.samples", DWELL}:
        log.info("bjork scantime puts runs and hand designs of many sizes into one table and one plot.")
    return 0
