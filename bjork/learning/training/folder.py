"""The run folder: what it holds, the settings that name it, and when a run may continue in it."""

import glob
import hashlib
import json
import logging
import os
import re
import shutil
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from filelock import Timeout

from bjork.core.errors import BjorkError
from bjork.core.files import atomic, lock_if_possible, read_text, require_writable, write_csv, write_text
from bjork.core.kspace.file import TRAJECTORY_FILE
from bjork.core.kspace.trajectory import Trajectory
from bjork.core.notes import warn
from bjork.core.releases import FORMER_SIMULATION, todays_path, with_former_simulation
from bjork.core.settings.values import Values, flatten, nested, overlaid
from bjork.data.formats.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from bjork.data.formats.run_folder import CHECKPOINT_FILE, REPORT_FILE, SETTINGS_FILE, StoredRun
from bjork.learning.training.earlier_runs import as_begun, as_first_recorded, in_group

# These keys and groups change neither the learning problem nor its path. The data are compared by content instead.
FREE_KEYS = (
    *("based_on", "trajectory.init_kind", "logger", "checkpoint", "g_factor_replicas"),
    *in_group("data", "root train val test cache_dir suffixes phase_images screen split_by orientation workers"),
    *in_group("trainer", "max_steps epochs accelerator devices num_nodes test_slices slices_at_once"),
)
SCAN_CHOICES = {"screen": True, "split_by": "person", "orientation": None}  # off these, they name a folder all the same


log = logging.getLogger(__name__)
LOG_FILE = "log.csv"
OUTPUTS = Path("outputs")
RECORDED_KEYS = {"name", "image", "noise_std", "data", "trajectory", "scanner", "nufft", "recon", "trainer", "seed"}
LOCK_WAIT_S = 8  # the loader's workers of a killed run hold its lock for up to five seconds


def _is_free(key: str) -> bool:
    return any(key == free or key.startswith(f"{free}.") for free in FREE_KEYS)


def binding_settings(record: Mapping[str, Any]) -> Values:
    """Give the settings that a run cannot change once it has started, by their dotted keys."""
    return {key: value for key, value in as_first_recorded(record).items() if not _is_free(key)}


def changed_settings(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    before, after = binding_settings(old), binding_settings(new)
    phrases = []
    for key in before | after:
        if todays_path(before.get(key, ...)) != todays_path(after.get(key, ...)):
            phrases.append(f"{key}={before.get(key, 'its default')} (now {after.get(key, 'its default')})")
    return phrases


def digest(identity: object) -> str:
    text = json.dumps(identity, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def folder_name(record: Mapping[str, Any], sweep_label: str) -> str:
    """Name a run after its settings and not the time, so that every process and every restart finds it."""
    scans = [record["data"][key] for key in ("root", "train", "val")]
    scans += [f"{key}={record['data'][key]}" for key, usual in SCAN_CHOICES.items() if record["data"][key] != usual]
    trainer = record["trainer"]
    identity = [binding_settings(record), scans, trainer["max_steps"], trainer["epochs"], sweep_label]
    return f"{record['name']}-{digest(identity)}"


def _is_record_of_run(text: str) -> bool:
    """Those of every release have all of these keys, and a user's own config has only what it changes."""
    return set(re.findall(r"^(\w+):", text, re.MULTILINE)) >= RECORDED_KEYS


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def trajectory(self) -> Path:
        return self.path / TRAJECTORY_FILE

    @property
    def report(self) -> Path:
        """Written last, so it marks a finished run."""
        return self.path / REPORT_FILE

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other jobs out, and clear away what a killed one was writing."""
        require_writable(self.trajectory)
        is_new = not self.path.exists()
        self.path.mkdir(parents=True, exist_ok=True)
        with ExitStack() as held:
            try:
                is_locked = held.enter_context(lock_if_possible(self.path / ".lock", LOCK_WAIT_S))
            except Timeout as error:
                raise BjorkError(f"another job is running in {self.path}") from error
            if not is_locked:
                message = f"{self.path} cannot be locked, so see to it that no other job has this output_dir."
                warn(message, about="job", path=self.path)
            for folder in ("", "checkpoints", "figures"):
                for scratch in (self.path / folder).glob(".partial-*"):
                    scratch.unlink()
            try:
                yield
            except BjorkError:
                if is_new and set(os.listdir(self.path)) <= {".lock"}:  # a run that never started leaves nothing behind
                    shutil.rmtree(self.path, ignore_errors=True)
                raise

    def _require_no_other_files(self) -> None:
        """A run that was killed before its first checkpoint has left nothing but its settings."""
        settings, history = self.path / SETTINGS_FILE, self.path / LOG_FILE
        has_others_settings = settings.exists() and not _is_record_of_run(read_text(settings))
        if has_others_settings or history.exists():
            name = SETTINGS_FILE if has_others_settings else LOG_FILE
            raise BjorkError(f"{self.path / name} is no run's, and would be lost; choose another output_dir")

    def as_begun(self, record: dict[str, Any], given_keys: Collection[str]) -> dict[str, Any]:
        """Give the settings to go on with. A run of an earlier release keeps the defaults that it began with."""
        with suppress(BjorkError):  # resuming needs only the checkpoint
            if stored := StoredRun.find(self.path):
                then = flatten(with_former_simulation(stored.settings))
                kept = {key: then[key] for key in FORMER_SIMULATION if key not in given_keys}
                return overlaid(as_begun(stored.settings, record, given_keys), nested(kept))
        return record

    def resume(self, record: dict[str, Any]) -> Checkpoint | None:
        """Read the last checkpoint, if there is one. A folder that holds something else is refused."""
        if not (self.path / CHECKPOINT_FILE).exists():
            if self.trajectory.exists() or self.report.exists():
                raise BjorkError(f"{self.path} holds results but no checkpoint; choose another output_dir")
            self._require_no_other_files()
            return None
        checkpoint = read_checkpoint(self.path)
        if changed := changed_settings(with_former_simulation(checkpoint.settings), record):
            raise BjorkError(
                f"{self.path} holds a run with {', '.join(changed[:4])}; "
                "repeat its settings to resume it, or choose another output_dir"
            )
        return checkpoint

    def require_same_course(self, progress: Checkpoint, data_fingerprint: str, steps: int) -> None:
        """Refuse to go on with other scans, or past the end."""
        if progress.data_fingerprint != data_fingerprint:
            raise BjorkError(f"the run in {self.path} has other training or validation scans; use another output_dir")
        if progress.global_step > steps:
            raise BjorkError(f"the run in {self.path} is at step {progress.global_step}, past the {steps} asked for")

    def is_finished(self, progress: Checkpoint, steps: int) -> bool:
        return self.report.exists() and progress.global_step == steps

    def begin(self, progress: Checkpoint) -> None:
        if self.report.exists():
            self._reopen(progress.global_step)
        if progress.validations:
            log.info("Resuming from step %d.", progress.global_step)
        text = yaml.safe_dump(progress.settings, sort_keys=False, allow_unicode=True)
        write_text(self.path / SETTINGS_FILE, text)

    def _reopen(self, step: int) -> None:
        """Before a finished run is extended, keep its results under names with their step."""
        message = f"{self.path} finished at step {step} and is extended; its results are kept as *-step{step}.*."
        warn(message, about="job", path=self.path)
        for path in (self.trajectory, self.path / CHECKPOINT_FILE):
            with atomic(path.with_stem(f"{path.stem}-step{step}")) as scratch:
                shutil.copyfile(path, scratch)
        self.report.replace(self.report.with_stem(f"report-step{step}"))

    def save(self, checkpoint: Checkpoint, best: Trajectory) -> None:
        """Write the checkpoint, and then the trajectory and the log, which can be made again from it."""
        write_checkpoint(self.path / CHECKPOINT_FILE, checkpoint)
        best.save(self.trajectory, step=checkpoint.best["step"], val_psnr=checkpoint.best["psnr"])
        header = ["step", "loss", "val_psnr", "val_ssim", *(["val_loss"] if checkpoint.validation_losses else [])]
        scores_by_step = {int(step): scores for step, *scores in checkpoint.validations}
        for scores, validation_loss in zip(scores_by_step.values(), checkpoint.validation_losses):
            scores.append(validation_loss)
        rows = []
        for step, loss in enumerate(["", *checkpoint.losses]):  # step 0 is the start, which has no loss
            rows.append([step, loss, *scores_by_step.get(step, [""] * (len(header) - 2))])
        write_csv(self.path / LOG_FILE, header, rows)


def default_folder(record: dict[str, Any], sweep_label: str, given_keys: Collection[str]) -> Path:
    """Find the folder in ``outputs`` that is named after a run's settings, as they are or as they began."""
    folder = OUTPUTS / folder_name(record, sweep_label)
    if folder.exists():
        return folder
    name_without_hash = folder.name.rpartition("-")[0]
    for other in sorted(folder.parent.glob(f"{glob.escape(name_without_hash)}-*")):
        begun = RunFolder(other).as_begun(record, given_keys) | {key: record[key] for key in ("nufft", "t1_recovery")}
        if begun != record and other == OUTPUTS / folder_name(begun, sweep_label):
            return other
    return folder
