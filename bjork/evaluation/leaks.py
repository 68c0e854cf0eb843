"""Finds scans that are scored as unseen, and were seen."""

import filecmp
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from bjork.data.catalogue import Catalogue, open_cache
from bjork.data.dataset import Source
from bjork.data.folders import find_splits
from bjork.data.notices import listed
from bjork.data.scanfile import ScanFile
from bjork.data.settings import DataSettings, Split
from bjork.errors import BjorkError, counted
from bjork.settings import Geometry

SEEN_BEFORE: dict[Split, tuple[Split, ...]] = {"val": ("train",), "test": ("train", "val")}


def _looks(source: Source) -> list[int]:
    return [source.seed(index)[0] for index in range(len(source))]


def _note(source: Source, split: Split, other: Split, shared: list[int]) -> list[str]:
    if not shared:
        return []
    files = listed(list(dict.fromkeys(source.label(index)[0] for index in shared)))
    amount = f"{counted(len(shared), 'slice')} of {len(source)}"
    return [f"In both {other} and {split}: {files} ({amount}). The {split} scores are not those of unseen scans."]


def shared_slices(sources: Mapping[Split, Source]) -> list[str]:
    """A note for each pair of splits that hold the same picture, under any name or format."""
    notes = []
    for split, earlier in SEEN_BEFORE.items():
        for other in (other for other in earlier if other in sources and split in sources):
            seen = set(_looks(sources[other]))
            shared = [index for index, look in enumerate(_looks(sources[split])) if look in seen]
            notes += _note(sources[split], split, other, shared)
    return notes


def _shared_with_files(test: Catalogue, paths: Iterable[Path], settings: DataSettings, geometry: Geometry) -> set[int]:
    """Nothing is prepared for this: a file is known from the cache, or compared byte by byte."""
    cache = open_cache(settings, geometry)
    by_size: dict[int, list[int]] = {}
    for number, member in enumerate(test.members):
        by_size.setdefault(member.path.stat().st_size, []).append(number)
    seen: set[int] = set()
    copies: set[int] = set()
    for path in paths:
        if record := cache.lookup(ScanFile(path)):
            seen.update(record.looks)
            continue
        same_size = by_size.get(path.stat().st_size, [])
        copies.update(number for number in same_size if filecmp.cmp(path, test.members[number].path, shallow=False))
    return {index for index, row in enumerate(test.rows) if row["look"] in seen or row["file"] in copies}


def seen_in_training(test: Source, trained_with: Iterable[DataSettings], geometry: Geometry) -> list[str]:
    """Notes on test slices that lie in the train or val folders of these settings, if those are still there."""
    if not isinstance(test, Catalogue):
        return []
    shared: dict[Split, set[int]] = {other: set() for other in SEEN_BEFORE["test"]}
    for settings in dict.fromkeys(trained_with):
        with suppress(BjorkError, OSError):
            files = find_splits(settings)
            for other, indices in shared.items():
                indices |= _shared_with_files(test, files[other].values(), settings, geometry)
    return [note for other, indices in shared.items() for note in _note(test, "test", other, sorted(indices))]
