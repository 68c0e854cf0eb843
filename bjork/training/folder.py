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
from bjork.formats.run_settings import SETTINGS_FILE
from bjork.training.identity import differences
from bjork.trajectory.trajectory import Trajectory

log = logging.getLogger(__name__)
LOCK_WAIT_S = 8  # the loader's workers of a killed run hold its lock for up to five seconds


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

    def resume(self, record: dict[str, Any]) -> Checkpoint | None:
        """The last checkpoint, if there is one. Refuses a folder that holds something else."""
        if not (self.path / IN_RUN).exists():
            if self.trajectory.exists() or self.report.exists():
                raise BjorkError(f"{self.path} holds results but no checkpoint; choose another output_dir")
            return None
        checkpoint = read_checkpoint(self.path)
        if changed := differences(checkpoint.settings, record):
            raise BjorkError(
                f"{self.path} holds a run with {', '.join(changed[:4])}; "
                "repeat its settings to resume it, or choose another output_dir"
            )
        return checkpoint

    def require_same_course(self, progress: Checkpoint, data_fingerprint: str, steps: int) -> None:
        if progress.data_fingerprint != data_fingerprint:
            raise BjorkError(
                f"the run in {self.path} has other training or validation scans; choose another output_dir, or, "
                "if files of other formats have joined the same scans, leave those out by data.suffixes=.h5"
            )
        if progress.global_step > steps:
            raise BjorkError(f"the run in {self.path} is at step {progress.global_step}, past the {steps} asked for")

    def is_finished(self, progress: Checkpoint, steps: int) -> bool:
        return self.report.exists() and progress.global_step == steps

    def begin(self, progress: Checkpoint) -> None:
        """Make the folder ready for more steps."""
        if self.report.exists():
            self._reopen(progress.global_step)
        if progress.validations:
            log.info("Resuming from step %d.", progress.global_step)
        write_text(self.path / SETTINGS_FILE, yaml.safe_dump(progress.settings, sort_keys=False, allow_unicode=True))

    def _reopen(self, step: int) -> None:
        """Before a finished run is extended, keep its results under names with their step."""
        log.warning(
            "%s finished at step %d and is extended; its results are kept as *-step%d.*.", self.path, step, step
        )
        for path in (self.trajectory, self.path / IN_RUN):
            with atomic(path.with_stem(f"{path.stem}-step{step}")) as scratch:
                shutil.copyfile(path, scratch)
        self.report.replace(self.report.with_stem(f"report-step{step}"))

    def save(self, checkpoint: Checkpoint, best: Trajectory) -> None:
        """The checkpoint comes first; the rest can be made again from it."""
        write_checkpoint(self.path / IN_RUN, checkpoint)
        best.save(self.trajectory, step=checkpoint.best["step"], val_psnr=checkpoint.best["psnr"])
        validations = {int(step): metrics for step, *metrics in checkpoint.validations}
        rows = ([step, loss, *validations.get(step, ["", ""])] for step, loss in enumerate(["", *checkpoint.losses]))
        write_csv(self.path / "log.csv", ["step", "loss", "val_psnr", "val_ssim"], rows)
