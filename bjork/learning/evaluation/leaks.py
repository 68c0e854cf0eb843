"""Finds scans that are scored as unseen, and were seen."""

import filecmp
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from bjork.core.errors import BjorkError, counted
from bjork.core.notes import warn
from bjork.core.settings import Geometry, slice_or_volume
from bjork.data.datasets.catalogue import Catalogue, SliceSource, open_cache
from bjork.data.datasets.people import NOT_UNSEEN, warn_of_shared_people
from bjork.data.datasets.record import listed
from bjork.data.datasets.scanfile import ScanFile
from bjork.data.datasets.settings import DataSettings, Split
from bjork.data.datasets.splits import SEEN_BEFORE, find_splits, with_test_from_val
from bjork.data.formats.checkpoint import read_checkpoint

Seen = Mapping[str, Sequence[int]]  # the looks of a run's slices, by split


def looks_of(source: SliceSource) -> list[int]:
    return [source.seed(index)[0] for index in range(len(source))]


def _warn_of(source: SliceSource, split: Split, other: Split, shared: list[int], dims: int) -> None:
    if not shared:
        return
    names = dict.fromkeys(source.label(index)[0] for index in shared)
    files = listed(list(names))
    amount = f"{counted(len(shared), slice_or_volume(dims))} of {len(source)}"
    where = f"In both {other} and {split}: {files} ({amount})."
    warn(f"{where} {NOT_UNSEEN.format(split=split)} scans.", about="scores")


def warn_of_shared_slices(sources: Mapping[Split, SliceSource], dims: int) -> None:
    """Warn of each pair of splits that hold the same picture, under any name or format."""
    for split, earlier in SEEN_BEFORE.items():
        for other in earlier:
            if split not in sources or other not in sources:
                continue
            seen = set(looks_of(sources[other]))
            looks = looks_of(sources[split])
            shared = [index for index, look in enumerate(looks) if look in seen]
            _warn_of(sources[split], split, other, shared, dims)


def _shared_with_files(test: Catalogue, paths: Iterable[Path], settings: DataSettings, geometry: Geometry) -> set[int]:
    """Nothing is prepared for this: a file is known from the cache, or compared byte by byte."""
    cache = open_cache(settings, geometry)
    by_size: dict[int, list[int]] = {}
    for number, member in enumerate(test.members):
        size = member.path.stat().st_size
        by_size.setdefault(size, []).append(number)
    seen_looks: set[int] = set()
    copied_files: set[int] = set()
    for path in paths:
        if record := cache.lookup(ScanFile(path)):
            seen_looks.update(record.looks)
            continue
        for number in by_size.get(path.stat().st_size, []):
            if filecmp.cmp(path, test.members[number].path, shallow=False):
                copied_files.add(number)
    is_seen = np.isin(test.rows["look"], list(seen_looks))
    is_copied = np.isin(test.rows["file"], list(copied_files))
    return set(np.flatnonzero(is_seen | is_copied).tolist())


def warn_if_seen_in_training(
    test: SliceSource, trained_with: Iterable[DataSettings], seen: Iterable[Seen], geometry: Geometry
) -> None:
    """Warn of test slices that a run or the tuning has seen, or that lie in the runs' train or val folders."""
    shared: dict[Split, set[int]] = {other: set() for other in SEEN_BEFORE["test"]}
    looks = looks_of(test)
    for of_run in seen:
        for other, indices in shared.items():
            indices.update(np.flatnonzero(np.isin(looks, of_run.get(other, []))).tolist())
    if isinstance(test, Catalogue):
        for settings in dict.fromkeys(trained_with):
            with suppress(BjorkError, OSError):
                files = find_splits(settings)
                files |= with_test_from_val(files["val"], settings.test_from_val)
                for other, indices in shared.items():
                    indices |= _shared_with_files(test, files[other].values(), settings, geometry)
                    warn_of_shared_people(test.files, "test", files[other].values(), other)
    for other, indices in shared.items():
        _warn_of(test, "test", other, sorted(indices), geometry.dims)


def seen_by(checkpoints: Iterable[Path]) -> list[Seen]:
    """Read what some runs have recorded of their slices. Checkpoints that cannot be read are passed over."""
    seen: list[Seen] = []
    for path in checkpoints:
        with suppress(BjorkError):
            seen.append({split: looks.tolist() for split, looks in read_checkpoint(path).seen.items()})
    return seen
