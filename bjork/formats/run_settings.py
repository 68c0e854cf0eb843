"""Reads the experiment back from a run folder's ``config.yaml``."""

from pathlib import Path
from typing import Any

import yaml

from bjork.errors import BjorkError
from bjork.files import read_text
from bjork.trajectory.file import IN_RUN

SETTINGS_FILE = "config.yaml"


def read_run_settings(name: str) -> dict[str, Any] | None:
    """The settings of the run that ``name`` is the folder or the trajectory of. None if it is neither."""
    path = Path(name).expanduser()
    folder = path.parent if path.name == IN_RUN else path
    if not ((folder / SETTINGS_FILE).is_file() and (folder / IN_RUN).is_file()):
        return None
    try:
        settings = yaml.safe_load(read_text(folder / SETTINGS_FILE))
    except yaml.YAMLError as error:
        raise BjorkError(f"{folder / SETTINGS_FILE} is damaged: {' '.join(str(error).split())}") from error
    if not isinstance(settings, dict) or not all(isinstance(settings.get(key), dict) for key in ("image", "recon")):
        raise BjorkError(f"{folder / SETTINGS_FILE} does not hold the settings of a run")
    return settings
