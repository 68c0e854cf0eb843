"""The config groups, and their options."""

from collections.abc import Iterable
from pathlib import Path

from bjork.cli.commands import COMMANDS
from bjork.recon import RECONS

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package; a checkout has them beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def choices(command: str, user_folders: Iterable[Path] = ()) -> dict[str, list[str]]:
    """The groups of a command, with their options."""
    if COMMANDS[command].has_experiment:
        groups = [path.name for path in sorted(CONFIGS.iterdir()) if path.is_dir() and path.name != "hydra"]
    else:
        groups = [] if command == "convert" else ["scanner"]
    options = {group: set(RECONS if group == "recon" else ()) for group in groups}
    for folder in (CONFIGS, *user_folders):
        for group, names in options.items():
            names.update(path.stem for path in folder.glob(f"{group}/*") if path.suffix.lower() in (".yaml", ".yml"))
    return {group: sorted(names) for group, names in options.items()}
