"""The one reader of a stored run. ``bjork.learning.training.folder`` writes it."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import h5py
import yaml

from bjork.core.errors import BjorkError
from bjork.core.files import read_text
from bjork.core.kspace.file import TRAJECTORY_FILE
from bjork.core.kspace.trajectory import Trajectory

SETTINGS_FILE = "config.yaml"
CHECKPOINT_FILE = Path("checkpoints", "last.ckpt")
REPORT_FILE = "report.html"  # written last


def _read_settings(path: Path) -> dict[str, Any]:
    try:
        settings = yaml.safe_load(read_text(path))
    except yaml.YAMLError as error:
        in_one_line = " ".join(str(error).split())
        raise BjorkError(f"{path} is damaged: {in_one_line}") from error
    groups = [None]
    if isinstance(settings, dict):
        groups = [settings.get(name) for name in ("image", "recon")]
        groups += [settings.get(name, {}) for name in ("scanner", "sequence")]  # these two may be left out
    if not all(isinstance(group, dict) for group in groups):
        raise BjorkError(f"{path} does not hold the settings of a run")
    return settings


@dataclass(frozen=True)
class StoredRun:
    """A run folder, and the config keys that its ``config.yaml`` holds."""

    folder: Path
    settings: dict[str, Any]

    @classmethod
    def find(cls, name: str | os.PathLike[str]) -> Self | None:
        """Read the settings of a run folder or of its ``trajectory.h5``. The result is None for any other path."""
        path = Path(name).expanduser()
        folder = path.parent if path.name == TRAJECTORY_FILE else path
        if (folder / SETTINGS_FILE).is_file() and (folder / TRAJECTORY_FILE).is_file():
            return cls(folder, _read_settings(folder / SETTINGS_FILE))
        return None

    @classmethod
    def first_among(cls, names: Iterable[str]) -> Self | None:
        """The names may also be those of sweeps."""
        for name in names:
            if runs := [*filter(None, [cls.find(name)]), *cls.in_sweep(name)]:
                return runs[0]
        return None

    @classmethod
    def in_sweep(cls, name: str | os.PathLike[str]) -> list[Self]:
        """List the runs directly below a folder that is no run itself, with seed-9 before seed-10."""
        folder = Path(name).expanduser()
        if not folder.is_dir() or (folder / TRAJECTORY_FILE).exists():
            return []
        paths = sorted(folder.iterdir(), key=lambda path: re.sub(r"\d+", lambda found: found[0].zfill(20), path.name))
        return [run for run in map(cls.find, paths) if run]

    @property
    def best(self) -> tuple[int, float]:
        """The step that the trajectory is from, and its PSNR on validation."""
        with h5py.File(self.folder / TRAJECTORY_FILE, "r", locking=False) as file:
            return int(file.attrs["step"]), float(file.attrs["val_psnr"])

    @property
    def is_finished(self) -> bool:
        return (self.folder / REPORT_FILE).exists()

    @property
    def trajectory(self) -> Trajectory:
        return Trajectory.read(self.folder)


def checkpoint_beside(name: str) -> Path | None:
    """Find the checkpoint of a run folder, or of the one that holds a trajectory file, if it is still there."""
    path = Path(name).expanduser()
    folder = path if path.is_dir() else path.parent
    checkpoint = folder / CHECKPOINT_FILE
    return checkpoint if path.exists() and checkpoint.exists() else None
