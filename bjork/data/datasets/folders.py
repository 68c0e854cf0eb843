"""Finds the scan files below a folder, and the files that belong to each, such as its B0 map."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from bjork.core.errors import BjorkError, suggest
from bjork.core.notes import warn
from bjork.data.datasets.settings import Folders
from bjork.data.formats import stem_of, suffix_of, suffixes

Files = dict[str, Path]  # by their name below the folder that the user gave


def wanted_suffixes(settings: Folders) -> tuple[str, ...]:
    """Give the suffixes that count as scans, in lower case and with their dot."""
    known = suffixes("scans")
    wanted = tuple("." + suffix.lower().lstrip(".") for suffix in settings.suffixes or ())
    if unknown := set(wanted) - set(known):
        suffix = min(unknown)
        raise BjorkError(f"data.suffixes: {suffix} is no format of scans. {suggest(suffix, known)}")
    return wanted or known


def _log_unreadable(error: OSError) -> None:
    warn(f"Skipped {error.filename}: {error.strerror}", about="job", path=error.filename)


def _visible(names: list[str]) -> list[str]:
    return sorted(name for name in names if not name.startswith("."))


def _walk(folder: Path) -> Iterator[Path]:
    """All files below a folder, each once. Links are followed; hidden files and ``._`` litter are not."""
    seen = set()
    for parent, folders, names in os.walk(folder, followlinks=True, onerror=_log_unreadable):
        real = os.path.realpath(parent)
        if real in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = [name for name in _visible(folders) if name != "__MACOSX"]
        for name in _visible(names):
            yield Path(parent, name)


def find_scans(folder: Path, settings: Folders, ignored: Counter[str]) -> Files:
    """Find the scans below a folder, or take one file. The others are counted in ``ignored``, by their suffix."""
    if folder.is_file():
        return {folder.name: folder}
    if not folder.is_dir():
        raise BjorkError(f"the data folder {folder} does not exist")
    wanted = wanted_suffixes(settings)
    of_maps = [given.resolve() for given in (settings.maps, settings.t1_maps) if given]
    found = {}
    seen = set()
    for path in _walk(folder):
        suffix = suffix_of(path)
        if suffix not in wanted:
            is_bart_header = suffix == ".hdr" and path.with_suffix(".cfl").exists()
            if not is_bart_header:
                ignored[suffix] += 1
            continue
        real = Path(os.path.realpath(path))
        holds_maps = any(map(real.is_relative_to, of_maps))
        if real not in seen and not holds_maps:
            seen.add(real)
            found[path.relative_to(folder).as_posix()] = path
    return found


def _parts(path: Path) -> tuple[str, ...]:
    """The folders below the root, and the name without its suffix."""
    absolute = path.absolute()
    return (*absolute.parts[1:-1], stem_of(absolute))


def own_names(paths: Iterable[Path]) -> dict[Path, str]:
    """Give each scan the shortest end of its path that no other has, such as ``raw`` or ``sub7/raw``."""
    unnamed = {path: _parts(path) for path in paths}
    names: dict[Path, str] = {}
    depth = 0
    while unnamed:
        depth += 1
        sharing = defaultdict(set)
        for parts in unnamed.values():
            sharing[parts[-depth:]].add(parts)
        for path, parts in list(unnamed.items()):
            end = parts[-depth:]
            if len(sharing[end]) == 1:
                names[path] = "/".join(end)
                del unnamed[path]
    return names


def companion(given: Path, scan: Path, own_name: str, suffixes: Sequence[str]) -> Path:
    """Find the file that belongs to a scan in the ``given`` folder, unless that is one file for all. It need not exist.

    ``own_name`` is from ``own_names``. A longer end of the scan's path serves too.
    """
    if not given.is_dir():
        return given
    parts = _parts(scan)
    for depth in range(len(parts), own_name.count("/"), -1):
        name = "/".join(parts[-depth:])
        for suffix in suffixes:
            path = given / (name + suffix)
            if path.exists():
                return path
    return given / (own_name + suffixes[0])  # reading it gives an error that names it
