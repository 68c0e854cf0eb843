"""Finds the scan files of each split."""

import functools
import hashlib
import logging
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

from bjork.data.settings import Folders, Split
from bjork.errors import BjorkError, suggest
from bjork.formats.table import HDF5, suffix_of, suffixes

log = logging.getLogger(__name__)
SPLITS: tuple[Split, ...] = ("train", "val", "test")
SPLIT_FOLDER = re.compile(r"(?:(?:multi|single)coil_)?(train|val|test)(?:idation|_full|_v2)?", re.IGNORECASE)
Files = dict[str, Path]  # by their name below the folder that the user gave


def wanted_suffixes(settings: Folders) -> tuple[str, ...]:
    known = suffixes("scans")
    wanted = tuple(f".{suffix.lower().lstrip('.')}" for suffix in settings.suffixes or ())
    if unknown := set(wanted) - set(known):
        raise BjorkError(f"data.suffixes: {min(unknown)} is no format of scans. {suggest(min(unknown), known)}")
    return wanted or known


def _walk(folder: Path) -> Iterator[Path]:
    """All files below a folder, each once. Links are followed; hidden files and ``._`` litter are not."""
    seen = set()
    for parent, folders, names in os.walk(
        folder, followlinks=True, onerror=lambda e: log.warning("Skipped %s: %s", e.filename, e.strerror)
    ):
        if (real := os.path.realpath(parent)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith(".") and name != "__MACOSX")
        yield from (Path(parent, name) for name in sorted(names) if not name.startswith("."))


def find_scans(folder: Path, settings: Folders, ignored: Counter[str]) -> Files:
    """The scan files below a folder, but for the user's coil maps. Other files are counted by their suffix."""
    if folder.is_file():
        return {folder.name: folder}
    if not folder.is_dir():
        raise BjorkError(f"the data folder {folder} does not exist")
    wanted, maps = wanted_suffixes(settings), settings.maps and settings.maps.resolve()
    found, seen = {}, set()
    for path in _walk(folder):
        suffix = suffix_of(path)
        if suffix not in wanted:
            ignored.update([] if suffix == ".hdr" and path.with_suffix(".cfl").exists() else [suffix])
        elif (real := Path(os.path.realpath(path))) not in seen and not (maps and real.is_relative_to(maps)):
            seen.add(real)
            found[path.relative_to(folder).as_posix()] = path
    return found


def _split_by_hash(files: Files) -> dict[Split, Files]:
    """80, 10 and 10% by a hash of the name, so a file keeps its split as others come and go.

    Files that share their name go by their path. In a small folder an empty split takes the file that came nearest
    to falling into it.
    """
    bearers = Counter(path.name for path in files.values())

    def share(name: str) -> float:
        normal = unicodedata.normalize("NFC", files[name].name if bearers[files[name].name] == 1 else name)
        return int.from_bytes(hashlib.sha256(os.fsencode(normal)).digest()[:8]) / 2**64

    names = sorted(files, key=share)
    val = max(sum(share(name) < 0.1 for name in names), len(names) > 1)
    test = max(sum(share(name) > 0.9 for name in names), len(names) > 2)
    while names and val + test >= len(names):
        val, test = (val - 1, test) if val > test else (val, test - 1)
    parts = (names[val : len(names) - test], names[:val], names[len(names) - test :])
    return {split: {name: files[name] for name in sorted(part)} for split, part in zip(SPLITS, parts)}


def _split_loose(files: Files) -> dict[Split, Files]:
    """HDF5 files are split among themselves, so that a stray array beside them moves none of them."""
    hdf5 = {name: path for name, path in files.items() if suffix_of(path) in HDF5}
    others = {name: path for name, path in files.items() if name not in hdf5}
    first, second = _split_by_hash(hdf5), _split_by_hash(others)
    return {split: first[split] | second[split] for split in SPLITS}


def _split_root(root: Path, find: Callable[[Path], Files]) -> dict[Split, Files]:
    children = sorted(path for path in root.iterdir() if path.is_dir()) if root.is_dir() else []
    folders = [(match[1].lower(), path) for path in children if (match := SPLIT_FOLDER.fullmatch(path.name))]
    if not folders:
        return _split_loose(find(root))
    splits: dict[Split, Files] = {}
    for split in SPLITS:
        own = [path for name, path in folders if name == split]
        splits[split] = {
            name if len(own) == 1 else f"{folder.name}/{name}": path
            for folder in own
            for name, path in find(folder).items()
        }
    return splits


def find_splits(settings: Folders, ignored: Counter[str] | None = None) -> dict[Split, Files]:
    """``data.train``, ``data.val`` and ``data.test`` overrule what ``data.root`` holds."""
    find = functools.cache(
        functools.partial(find_scans, settings=settings, ignored=Counter() if ignored is None else ignored)
    )
    named = {split: find(folder) for split in SPLITS if (folder := getattr(settings, split))}
    if settings.root is None:
        return {split: named.get(split, {}) for split in SPLITS}
    # A file that was named for one split must not turn up in another through the root.
    taken = {os.path.realpath(path) for files in named.values() for path in files.values()}
    return {
        split: named.get(split, {n: p for n, p in files.items() if not taken or os.path.realpath(p) not in taken})
        for split, files in _split_root(settings.root, find).items()
    }
