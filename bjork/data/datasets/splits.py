"""Shares the scan files among train, val and test."""

import functools
import os
import re
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path

from bjork.data.datasets.folders import Files, find_scans
from bjork.data.datasets.people import hashed, person_of, stated_person
from bjork.data.datasets.settings import Folders, Split
from bjork.data.formats import HDF5, TWIX, suffix_of

SPLITS: tuple[Split, ...] = ("train", "val", "test")
SEEN_BEFORE: dict[Split, tuple[Split, ...]] = {"val": ("train",), "test": ("train", "val")}
SPLIT_FOLDER = re.compile(r"(?:(?:multi|single)coil_)?(train|val|test)(?:idation|_full|_v2)?", re.IGNORECASE)


def _split_by_place(files: Files, places: Mapping[str, float]) -> dict[Split, Files]:
    """80, 10 and 10% by each file's place from 0 to 1, so it keeps its split as others come and go.

    Files with one place stay together. In a small folder an empty split takes those that came nearest to it.
    """
    order = sorted({places[name] for name in files})
    count = len(order)
    val_count = max(sum(place < 0.1 for place in order), count > 1)
    test_count = max(sum(place > 0.9 for place in order), count > 2)
    while order and val_count + test_count >= count:  # training keeps one at least
        if val_count > test_count:
            val_count -= 1
        else:
            test_count -= 1
    first_test = count - test_count
    train, val, test = map(set, (order[val_count:first_test], order[:val_count], order[first_test:]))
    shares = [{name: files[name] for name in sorted(files) if places[name] in part} for part in (train, val, test)]
    return dict(zip(SPLITS, shares))


def _split_by_name(files: Files) -> dict[Split, Files]:
    """Files that share their name go by their path."""
    bearers = Counter(path.name for path in files.values())
    places = {name: hashed(path.name if bearers[path.name] == 1 else name) for name, path in files.items()}
    return _split_by_place(files, places)


def _stated_people(files: Files) -> dict[str, float]:
    """By the names of the files that tell. There are none if too few people would leave a split empty."""
    people = {name: person for name, path in files.items() if (person := stated_person(path)) is not None}
    count = len(set(people.values())) + len(files) - len(people)
    return people if count >= len(SPLITS) else {}


def _split_loose(files: Files, by_person: bool) -> dict[Split, Files]:
    """Of those that go by name, HDF5 and twix files are split apart, so that another format's moves none of them."""
    people = _stated_people(files) if by_person else {}
    splits = _split_by_place({name: files[name] for name in people}, people)
    families: dict[tuple[str, ...], Files] = {HDF5: {}, (): {}, TWIX: {}}
    for name, path in files.items():
        if name not in people:
            family = next((family for family in families if suffix_of(path) in family), ())
            families[family][name] = path
    for family_files in families.values():
        for split, share in _split_by_name(family_files).items():
            splits[split] |= share
    return splits


def _split_root(root: Path, find: Callable[[Path], Files], by_person: bool) -> dict[Split, Files]:
    """By its folders, such as ``multicoil_train``, or else by a hash of each file's person or name."""
    folders: dict[str, list[Path]] = {}
    children = sorted(root.iterdir()) if root.is_dir() else []
    for child in children:
        match = SPLIT_FOLDER.fullmatch(child.name)
        if match and child.is_dir():
            folders.setdefault(match[1].lower(), []).append(child)
    if not folders:
        return _split_loose(find(root), by_person)
    splits: dict[Split, Files] = {split: {} for split in SPLITS}
    for split, files in splits.items():
        own_folders = folders.get(split, [])
        for folder in own_folders:
            prefix = f"{folder.name}/" if len(own_folders) > 1 else ""
            for name, path in find(folder).items():
                files[prefix + name] = path
    return splits


def _without(files: Files, real_paths: set[str]) -> Files:
    if not real_paths:
        return files
    return {name: path for name, path in files.items() if os.path.realpath(path) not in real_paths}


def find_splits(settings: Folders, ignored: Counter[str] | None = None) -> dict[Split, Files]:
    """Find the scan files of each split. The others are counted in ``ignored``, by their suffix."""
    counter = Counter() if ignored is None else ignored

    @functools.cache
    def find(folder: Path) -> Files:
        return find_scans(folder, settings, counter)

    named = {split: find(folder) for split in SPLITS if (folder := getattr(settings, split))}
    if settings.root is None:
        return {split: named.get(split, {}) for split in SPLITS}
    # A file that was named for one split must not turn up in another through the root.
    taken = {os.path.realpath(path) for files in named.values() for path in files.values()}
    from_root = _split_root(settings.root, find, by_person=settings.split_by == "person")
    return {split: _without(files, taken) for split, files in from_root.items()} | named


def with_test_from_val(val: Files, share: float) -> dict[Split, Files]:
    """Make a share of the validation people the test set. Each split gets one at least, if there are two."""
    people = {name: person_of(path, name) for name, path in val.items()}
    order = sorted(set(people.values()))
    count = min(max(round(share * len(order)), 1), len(order) - 1) if share else 0
    held_out = set(order[:count])
    return {
        "val": {name: path for name, path in val.items() if people[name] not in held_out},
        "test": {name: path for name, path in val.items() if people[name] in held_out},
    }
