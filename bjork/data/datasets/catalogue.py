"""Lists the usable slices of a set of files in one orientation, filling the cache on the way."""

import functools
import hashlib
import multiprocessing
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import torch

from bjork.core.errors import BjorkError
from bjork.core.files import default_cache_dir
from bjork.core.notes import warn
from bjork.core.orientation import plane_of
from bjork.core.progress import tracked
from bjork.core.settings import Geometry
from bjork.data.arrays.settings import AS_STORED
from bjork.data.datasets.cache import Cache
from bjork.data.datasets.contrasts import contrast_of, selected_contrasts
from bjork.data.datasets.folders import Files, companion, own_names
from bjork.data.datasets.non_scans import label_map_cause, phase_image_cause
from bjork.data.datasets.people import person_of
from bjork.data.datasets.preprocess import FineImage, PreparedSlice
from bjork.data.datasets.record import (
    FileRecord,
    Finding,
    findings_in,
    listed,
    selected_slices,
    skipped_in,
    with_phantoms,
)
from bjork.data.datasets.scanfile import ScanFile, can_state_axes
from bjork.data.datasets.settings import DataSettings, Split
from bjork.data.formats import suffix_of, suffixes

LARGE_PRIME = 7919  # takes neighbouring process numbers far apart
ROW = np.dtype([("file", np.int32), ("slice", np.int32), ("peak", float), ("look", np.uint32), ("copy", np.int32)])


class Origin(NamedTuple):
    """Where a slice is from. ``person`` only tells people apart, and is never stored or shown."""

    person: float = 0
    contrast: str = ""


class SliceSource(Protocol):
    """Slices, or volumes in 3D, from the cache, from memory or from the demo volume. They count from 0."""

    def __len__(self) -> int: ...

    def label(self, index: int) -> tuple[str, int]:
        """Give the name of the slice's file, and its number in there."""

    def load(self, index: int) -> PreparedSlice:
        """Give the slice's image, and its sensitivity maps if it was scanned with several coils."""

    def fine(self, index: int) -> FineImage | None:
        """Give the slice at its scan's own resolution, if that is finer than the grid."""
        return self.load(index).fine

    def fingerprint(self) -> str:
        """Give a text that changes when the slices or their order do."""

    def seed(self, index: int) -> tuple[int, ...]:
        """Give the seed of the slice's coils, B0 map and noise. Its first number follows the picture alone."""

    def companion(self, index: int, given: Path, suffix: str) -> Path:
        """Find the slice's file with that suffix, in the user's folder of B0 maps."""
        name, _ = self.label(index)
        return companion(given, Path(name), name, [suffix])

    def orientation(self, index: int) -> str:
        """Give the way that each of the slice's axes points in the patient, as in ``bjork.core.orientation``."""
        return ""

    def origin(self, index: int) -> Origin:
        """Give the slice's person and its contrast."""
        return Origin()

    def relative_peak(self, index: int) -> float:
        """Give the peak of the slice over that of its volume, before both were scaled."""
        return 1.0


class CatalogueFile(NamedTuple):
    name: str  # below the folder that the user gave
    path: Path
    own_name: str  # the shortest end of its path that no other scan has
    key: str  # of its entry in the cache
    identity: str  # stands for its content in a checkpoint
    orientation: str
    contrast: str


def copy_numbers(looks: Iterable[int]) -> list[int]:
    """Count, for each slice, how many before it look the same. ``looks`` has the hash of each slice's thumbnail."""
    seen: Counter[int] = Counter()
    numbers = []
    for look in looks:
        numbers.append(seen[look])
        seen[look] += 1
    return numbers


@dataclass(frozen=True)
class Catalogue(SliceSource):
    """Scans in files. ``rows`` has a ``ROW`` for each slice in one array, which workers share without copying it."""

    cache: Cache
    members: list[CatalogueFile]
    rows: np.ndarray
    findings: list[Finding]
    turned_files: int

    def __len__(self) -> int:
        return len(self.rows)

    def _member(self, index: int) -> CatalogueFile:
        return self.members[self.rows["file"][index]]

    def _number_in_file(self, index: int) -> int:
        return int(self.rows["slice"][index])

    def label(self, index: int) -> tuple[str, int]:
        return self._member(index).name, self._number_in_file(index)

    def load(self, index: int) -> PreparedSlice:
        key = self._member(index).key
        return self.cache.load(key, self._number_in_file(index))

    def fine(self, index: int) -> FineImage | None:
        return self.cache.fine(self._member(index).key, self._number_in_file(index))

    def seed(self, index: int) -> tuple[int, ...]:
        row = self.rows[index]
        return int(row["look"]), int(row["copy"])

    def companion(self, index: int, given: Path, suffix: str) -> Path:
        member = self._member(index)
        return companion(given, member.path, member.own_name, [suffix])

    def orientation(self, index: int) -> str:
        return self._member(index).orientation

    def origin(self, index: int) -> Origin:
        member = self._member(index)
        return Origin(person_of(member.path, member.name), member.contrast)

    @property
    def files(self) -> Files:
        return {member.name: member.path for member in self.members}

    def relative_peak(self, index: int) -> float:
        return float(self.rows["peak"][index])

    def fingerprint(self) -> str:
        identities = "".join(member.identity for member in self.members)
        order = np.stack([self.rows["file"], self.rows["slice"]], 1)
        content = identities.encode() + order.tobytes()
        return hashlib.sha256(content).hexdigest()[:16]


def open_cache(settings: DataSettings, geometry: Geometry) -> Cache:
    """Give the cache for these settings, which may not lie inside the user's data."""
    folder = (settings.cache_dir or default_cache_dir()).resolve()
    for data in settings.folders:
        if folder.is_relative_to(data.resolve()):
            raise BjorkError(f"the cache {folder} lies inside the data folder {data}; set data.cache_dir")
    return Cache(folder, geometry, settings.preparation)


def _prepare_all(files: list[ScanFile], cache: Cache, processes: int) -> Iterator[FileRecord]:
    if processes == 1 or len(files) < 2:
        yield from map(cache.prepare, files)
        return
    threads = max(1, torch.get_num_threads() // processes)
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(processes, context, torch.set_num_threads, (threads,)) as pool:
        yield from pool.map(cache.prepare, files)


def _records(files: Mapping[str, ScanFile], cache: Cache, processes: int) -> dict[str, FileRecord]:
    """Each file's record, from the cache or else by preparing it."""
    known = {}
    missing = []
    for name, file in files.items():
        if record := cache.lookup(file):
            known[name] = record
        else:
            missing.append(name)
    if missing:
        # Jobs that share a cache start at different files, so that they rarely wait for each other.
        start = os.getpid() * LARGE_PRIME % len(missing)
        missing = missing[start:] + missing[:start]
        records = _prepare_all([files[name] for name in missing], cache, processes)
        known.update(tracked(zip(missing, records), "Preparing scans", len(missing)))
    return {name: known[name] for name in files}


def _scan_file(path: Path, own_name: str, settings: DataSettings) -> ScanFile:
    """Its sensitivity maps and its T1 map may be in any format, and the scan's own is tried first."""
    tried = [suffix_of(path), *suffixes("scans")]
    maps, t1 = (given and companion(given, path, own_name, tried) for given in (settings.maps, settings.t1_maps))
    return ScanFile(path, maps, t1)


def _rows(records: Iterable[tuple[FileRecord, list[int]]]) -> np.ndarray:
    """Each record comes with the numbers of its slices that are used."""
    found = []
    for file, (record, used) in enumerate(records):
        volume_peak = max(record.peaks)
        for number, peak, look in zip(record.slices, record.peaks, record.looks):
            if number in used:
                found.append((file, number, peak / volume_peak, look, 0))
    rows = np.array(found, ROW)
    rows["copy"] = copy_numbers(rows["look"].tolist())
    return rows


@dataclass(frozen=True)
class Cataloguer:
    splits: Mapping[Split, Files]  # all the set's files, also those of splits that are not needed
    settings: DataSettings
    cache: Cache
    processes: int  # how many files are prepared at once

    @functools.cached_property
    def _own_names(self) -> dict[Path, str]:
        return own_names(path for files in self.splits.values() for path in files.values())

    def _records(self, files: Files, cache: Cache) -> dict[str, FileRecord]:
        scan_files = {name: _scan_file(path, self._own_names[path], self.settings) for name, path in files.items()}
        return _records(scan_files, cache, self.processes)

    def _fault(self, path: Path, record: FileRecord) -> str:
        if record.fault:
            return record.fault
        if not self.settings.phase_images and (cause := phase_image_cause(path, record.remarks)):
            return f"{cause}; data.phase_images=true uses it all the same"
        if self.settings.screen and (cause := label_map_cause(path, record.label_likeness)):
            return f"{cause}; data.screen=false uses it all the same"
        return ""

    @functools.cached_property
    def _orientation(self) -> str:
        """The user's, or else that of the set's first scan that states one."""
        dims = self.cache.geometry.dims
        if letters := self.settings.orientation:
            if len(letters) < dims:
                raise BjorkError(f"data.orientation={letters} needs a letter for each of the {dims} axes")
            return letters[:dims]
        for files in self.splits.values():
            for name, path in files.items():
                if not can_state_axes(path):  # such a file need not be prepared for this
                    continue
                record = self._records({name: path}, self.cache)[name]
                if record.orientation and not self._fault(path, record):
                    return record.orientation
        return ""

    def _turned(self, files: Files, records: Mapping[str, FileRecord]) -> dict[str, FileRecord]:
        """New records for the scans that lie otherwise. A split with none in the set's plane follows its own first."""
        usable = {name: one for name, one in with_phantoms(records).items() if not self._fault(files[name], one)}
        stated = {name: record.orientation for name, record in usable.items() if record.orientation}
        if not stated or self.settings.orientation == AS_STORED:
            return {}
        for wanted in filter(None, [self._orientation, *stated.values()]):
            others = {name: files[name] for name, letters in stated.items() if letters != wanted}
            turned = self._records(others, self.cache.turning_to(wanted))
            if sum(bool(record.fault) for record in turned.values()) < len(stated):
                break
        if self._orientation and wanted != self._orientation:
            planes = f"{plane_of(wanted)}, and cannot be turned to the set's {plane_of(self._orientation)} plane"
            warn(f"The slices of {listed(list(stated))} are {planes}.", about="scores")
        return turned

    def catalogue(self, files: Files) -> Catalogue:
        settings = self.settings
        wanted = selected_contrasts(settings.contrasts or ())
        selected = selected_slices(settings)
        records = self._records(files, self.cache)
        turned = self._turned(files, records)
        members, with_slices, findings = [], [], []
        for name, record in with_phantoms(records | turned).items():
            path = files[name]
            contrast = record.contrast or contrast_of(path.name)
            fault = self._fault(path, record)
            if fault or (wanted and not contrast):
                findings.append(Finding(str(path), fault or "it does not state its contrast", is_skipped=True))
                continue
            if wanted and contrast not in wanted:
                continue
            findings += skipped_in(str(path), record, selected, settings.screen)
            if used := record.used(selected, settings.screen):
                findings += findings_in(name, record, used, self.cache.geometry, settings.resample)
                is_turned = record.orientation != records[name].orientation
                identity = record.identity + (record.orientation if is_turned else "")
                own_name = self._own_names[path]
                members.append(CatalogueFile(name, path, own_name, record.key, identity, record.orientation, contrast))
                with_slices.append((record, used))
        turned_files = sum(member.orientation != records[member.name].orientation for member in members)
        return Catalogue(self.cache, members, _rows(with_slices), findings, turned_files)
