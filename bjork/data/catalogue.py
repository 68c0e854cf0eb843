"""Lists the usable slices of a set of files, filling the cache on the way."""

import hashlib
import itertools
import logging
import multiprocessing
import os
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from bjork.data.cache import Cache
from bjork.data.companions import companion
from bjork.data.folders import Files
from bjork.data.notices import notices, slices_named
from bjork.data.preprocess import Prepared
from bjork.data.record import Record, contrast_of
from bjork.data.scanfile import ScanFile
from bjork.data.settings import DataSettings
from bjork.errors import BjorkError, suggest
from bjork.files import default_cache_dir
from bjork.formats.table import suffix_of, suffixes
from bjork.progress import tracked
from bjork.settings import Geometry

log = logging.getLogger(__name__)
CONTRASTS = ("T1", "T2", "FLAIR", "PD")
ROW = np.dtype([("file", np.int32), ("slice", np.int32), ("peak", float), ("look", np.uint32), ("copy", np.int32)])


class Member(NamedTuple):
    """A file in a catalogue. ``name`` is below the folder that the user gave, and ``own_name`` is unique."""

    name: str
    path: Path
    own_name: str
    key: str
    identity: str


def copy_numbers(looks: Iterable[int]) -> list[int]:
    """For each slice, how many before it look the same."""
    seen: defaultdict[int, Iterator[int]] = defaultdict(itertools.count)
    return [next(seen[look]) for look in looks]


@dataclass(frozen=True)
class Catalogue:
    """``rows`` holds a ``ROW`` for each slice in one array, which workers share without copying it."""

    cache: Cache
    members: list[Member]
    rows: np.ndarray
    notices: list[str]
    skipped_files: int = 0
    skipped_slices: int = 0

    def __len__(self) -> int:
        return len(self.rows)

    def member(self, index: int) -> Member:
        return self.members[self.rows["file"][index]]

    def label(self, index: int) -> tuple[str, int]:
        return self.member(index).name, int(self.rows["slice"][index])

    def load(self, index: int) -> Prepared:
        return self.cache.load(self.member(index).key, int(self.rows["slice"][index]))

    def seed(self, index: int) -> tuple[int, ...]:
        return int(self.rows["look"][index]), int(self.rows["copy"][index])

    def companion(self, index: int, given: Path, suffix: str) -> Path:
        return companion(given, self.member(index).path, self.member(index).own_name, [suffix])

    def relative_peak(self, index: int) -> float:
        return float(self.rows["peak"][index])

    def fingerprint(self) -> str:
        """Changes when the slices or their order do."""
        content = "".join(member.identity for member in self.members).encode()
        return hashlib.sha256(content + np.stack([self.rows["file"], self.rows["slice"]], 1).tobytes()).hexdigest()[:16]


def open_cache(settings: DataSettings, geometry: Geometry) -> Cache:
    """The cache for these settings, which may not lie inside the user's data."""
    folder = (settings.cache_dir or default_cache_dir()).resolve()
    for data in settings.folders:
        if folder.is_relative_to(data.resolve()):
            raise BjorkError(f"the cache {folder} lies inside the data folder {data}; set data.cache_dir")
    return Cache(folder, geometry, settings.preparation)


def _prepare_all(files: list[ScanFile], cache: Cache, processes: int) -> Iterator[Record]:
    if processes == 1 or len(files) < 2:
        yield from map(cache.prepare, files)
        return
    threads = max(1, torch.get_num_threads() // processes)
    with ProcessPoolExecutor(
        processes, multiprocessing.get_context("spawn"), torch.set_num_threads, (threads,)
    ) as pool:
        yield from pool.map(cache.prepare, files)


def _records(files: Mapping[str, ScanFile], cache: Cache, processes: int) -> dict[str, Record]:
    known = {name: record for name, file in files.items() if (record := cache.lookup(file))}
    if missing := [name for name in files if name not in known]:
        # Jobs that share a cache start at different files, so that they rarely wait for each other.
        start = os.getpid() * 7919 % len(missing)
        missing = missing[start:] + missing[:start]
        records = _prepare_all([files[name] for name in missing], cache, processes)
        known.update(tracked(zip(missing, records), "Preparing scans", len(missing)))
    return {name: known[name] for name in files}


def scan_file(path: Path, own_name: str, maps: Path | None) -> ScanFile:
    return ScanFile(path, maps and companion(maps, path, own_name, [suffix_of(path), *suffixes("scans")]))


def _wanted_contrasts(settings: DataSettings) -> list[str]:
    wanted = [contrast.upper() for contrast in settings.contrasts or ()]
    if unknown := set(wanted) - set(CONTRASTS):
        word = min(unknown)
        raise BjorkError(f"data.contrasts: unknown contrast {word}. {suggest(word, CONTRASTS)}")
    return wanted


def _rows(records: Iterable[Record], is_selected: Callable[[int], bool]) -> np.ndarray:
    found = (
        (file, number, peak / max(record.peaks), look, 0)
        for file, record in enumerate(records)
        for number, peak, look in zip(record.slices, record.peaks, record.looks)
        if is_selected(number)
    )
    rows = np.fromiter(found, ROW)
    rows["copy"] = copy_numbers(rows["look"].tolist())
    return rows


def catalogue(
    files: Files, own_names: Mapping[Path, str], settings: DataSettings, cache: Cache, processes: int
) -> Catalogue:
    """Prepare the files, select their slices, and log everything that is skipped with its cause."""
    wanted = _wanted_contrasts(settings)
    is_selected = range(*(settings.slices or (0, sys.maxsize))).__contains__
    scan_files = {name: scan_file(path, own_names[path], settings.maps) for name, path in files.items()}
    used: dict[str, Record] = {}
    bad_files = bad_slices = 0
    for name, record in _records(scan_files, cache, processes).items():
        contrast = record.contrast or contrast_of(files[name].name)
        if record.fault or (wanted and not contrast):
            log.warning("Skipped %s: %s.", files[name], record.fault or "it does not state its contrast")
            bad_files += 1
            continue
        if wanted and contrast not in wanted:
            continue
        for cause, numbers in record.skipped.items():
            if numbers := list(filter(is_selected, numbers)):
                log.warning("Skipped %s, %s: %s.", files[name], slices_named(numbers), cause)
                bad_slices += len(numbers)
        if any(map(is_selected, record.slices)):
            used[name] = record
    members = [Member(n, files[n], own_names[files[n]], record.key, record.identity) for n, record in used.items()]
    lines = notices(used, is_selected, cache.geometry, settings.resample)
    return Catalogue(cache, members, _rows(used.values(), is_selected), lines, bad_files, bad_slices)
