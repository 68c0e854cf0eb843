"""Finds the file that belongs to a scan, such as its field map, in a folder of the user's."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from bjork.formats.table import suffix_of


def _parts(path: Path) -> tuple[str, ...]:
    """Without the suffix."""
    absolute = path.absolute()
    return (*absolute.parts[1:-1], absolute.name[: len(absolute.name) - len(suffix_of(absolute))])


def own_names(paths: Iterable[Path]) -> dict[Path, str]:
    """For each scan the shortest end of its path that no other has, such as ``raw`` or ``sub7/raw``."""
    parts = {path: _parts(path) for path in paths}
    names: dict[Path, str] = {}
    depth = 0
    while parts:
        depth += 1
        sharing = defaultdict(set)
        for whole in parts.values():
            sharing[whole[-depth:]].add(whole)
        names |= {path: "/".join(whole[-depth:]) for path, whole in parts.items() if len(sharing[whole[-depth:]]) == 1}
        parts = {path: whole for path, whole in parts.items() if path not in names}
    return names


def companion(given: Path, scan: Path, own_name: str, suffixes: Sequence[str]) -> Path:
    """``given`` itself if it is a file. In a folder, a longer end of the scan's path than its own name serves too."""
    if not given.is_dir():
        return given
    parts = _parts(scan)
    for depth in range(len(parts), own_name.count("/"), -1):
        for suffix in suffixes:
            if (path := given / f"{'/'.join(parts[-depth:])}{suffix}").exists():
                return path
    return given / f"{own_name}{suffixes[0]}"  # reading it gives an error that names it
