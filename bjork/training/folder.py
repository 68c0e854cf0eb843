"""The run folder: what it holds, and when a run may continue in it."""

import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from bjork.errors import BjorkError
from bjork.files import atomic, write_csv, write_text
from bjork.formats.checkpoint import IN_RUN, Checkpoint, read_checkpoint, write_checkpoint
from bjork.training.settings import Training
from bjork.trajectory.file import Trajectory, write_trajectory

log = logging.getLogger(__name__)
LOCK_WAIT_S = 8  # the loader's workers of a killed run hold its lock for up to five seconds
# These keys change neither the learning problem nor its path. The data are compared by content instead.
FREE_KEYS = (
    "logger.",
    "checkpoint.",
    *(f"data.{key}." for key in ("root", "train", "val", "test", "cache_dir", "workers")),
    *(
        f"trainer.{key}."
        for key in ("max_steps", "epochs", "accelerator", "devices", "num_nodes", "test_slices", "slices_at_once")
    ),
)


def flatten(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings by their dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat


def binding(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings that a run cannot change once it has started."""
    return {key: value for key, value in flatten(settings).items() if not f"{key}.".startswith(FREE_KEYS)}


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def trajectory(self) -> Path:
        return self.path / "trajectory.h5"

    @property
    def report(self) -> Path:
        """Written last, so it marks a finished run."""
        return self.path / "report.html"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other jobs out, and clear away what a killed one was writing."""
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(self.path / ".lock").acquire(timeout=LOCK_WAIT_S)
        except Timeout as error:
            raise BjorkError(f"another job is running in {self.path}") from error
        with lock:
            for folder in ("", "checkpoints", "figures"):
                for scratch in (self.path / folder).glob(".partial-*"):
                    scratch.unlink()
            try:
                yield
            except BjorkError:
                if os.listdir(self.path) == [".lock"]:  # a run that never started leaves nothing behind
                    shutil.rmtree(self.path, ignore_errors=True)
                raise

    def resume(self, settings: Training) -> Checkpoint | None:
        """The last checkpoint, if there is one. Refuses a folder that holds something else."""
        if not (self.path / IN_RUN).exists():
            if self.trajectory.exists() or self.report.exists():
                raise BjorkError(f"{self.path} holds results but no checkpoint; choose another output_dir")
            return None
        checkpoint = read_checkpoint(self.path)
        old, new = binding(checkpoint.settings), binding(settings.model_dump(mode="json"))
        if changed := [f"{key}={old[key]} (now {new.get(key)})" for key in old if old[key] != new.get(key)]:
            raise BjorkError(
                f"{self.path} holds a run with {', '.join(changed[:4])}; "
                "repeat its settings to resume it, or choose another output_dir"
            )
        return checkpoint

    def reopen(self, step: int) -> None:
        """Before a finished run is extended, keep its results under names with their step."""
        log.warning(
            "%s finished at step %d and is extended; its results are kept as *-step%d.*.", self.path, step, step
        )
        for path in (self.trajectory, self.path / IN_RUN):
            with atomic(path.with_stem(f"{path.stem}-step{step}")) as scratch:
                shutil.copyfile(path, scratch)
        self.report.replace(self.report.with_stem(f"report-step{step}"))

    def save_settings(self, settings: dict[str, Any]) -> None:
        write_text(self.path / "config.yaml", yaml.safe_dump(settings, sort_keys=False, allow_unicode=True))

    def save(self, checkpoint: Checkpoint, best: Trajectory) -> None:
        """The checkpoint comes first; the rest can be made again from it."""
        write_checkpoint(self.path / IN_RUN, checkpoint)
        write_trajectory(self.trajectory, best, step=checkpoint.best["step"], val_psnr=checkpoint.best["psnr"])
        validations = {int(step): metrics for step, *metrics in checkpoint.validations}
        rows = ([step, loss, *validations.get(step, ["", ""])] for step, loss in enumerate(["", *checkpoint.losses]))
        write_csv(self.path / "log.csv", ["step", "loss", "val_psnr", "val_ssim"], rows)
