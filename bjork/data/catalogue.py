"""Lists the usable slices of a set of files, filling the cache on the way."""

import hashlib
import logging
import multiprocessing
import os
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from bjork.data.cache import Cache, Record, contrast_of
from bjork.data.folders import Files
from bjork.data.preprocess import Prepared
from bjork.data.settings import DataSettings
from bjork.errors import BjorkError, suggest
from bjork.files import default_cache_dir
from bjork.progress import tracked
from bjork.settings import Geometry

log = logging.getLogger(__name__)
CONTRASTS = ("T1", "T2", "FLAIR", "PD")


@dataclass(frozen=True)
class Catalogue:
    """``rows`` holds (file, slice) pairs in one array, which workers share without copying it."""

    cache: Cache
    names: list[str]
    keys: list[str]
    rows: np.ndarray
    peaks: np.ndarray
    skipped_files: int = 0
    skipped_slices: int = 0

    def __len__(self) -> int:
        return len(self.rows)

    def label(self, index: int) -> tuple[str, int]:
        return self.names[self.rows[index, 0]], int(self.rows[index, 1])

    def load(self, index: int) -> Prepared:
        return self.cache.load(self.keys[self.rows[index, 0]], int(self.rows[index, 1]))

    def relative_peak(self, index: int) -> float:
        return float(self.peaks[index])

    def fingerprint(self) -> str:
        """Changes when the slices or their order do."""
        return hashlib.sha256("".join(self.keys).encode() + self.rows.tobytes()).hexdigest()[:16]


def open_cache(settings: DataSettings, geometry: Geometry) -> Cache:
    """The cache for these settings, which may not lie inside the user's data."""
    folder = (settings.cache_dir or default_cache_dir()).resolve()
    for data in settings.folders:
        if folder.is_relative_to(data.resolve()):
            raise BjorkError(f"the cache {folder} lies inside the data folder {data}; set data.cache_dir")
    return Cache(folder, geometry, settings.resample)


def _prepare_all(paths: list[Path], cache: Cache, processes: int) -> Iterator[Record]:
    if processes == 1 or len(paths) < 2:
        yield from map(cache.prepare, paths)
        return
    threads = max(1, torch.get_num_threads() // processes)
    with ProcessPoolExecutor(
        processes, multiprocessing.get_context("spawn"), torch.set_num_threads, (threads,)
    ) as pool:
        yield from pool.map(cache.prepare, paths)


def _records(files: Files, cache: Cache, processes: int) -> dict[str, Record]:
    known = {name: record for name, path in files.items() if (record := cache.lookup(path))}
    if missing := [name for name in files if name not in known]:
        # Jobs that share a cache start at different files, so that they rarely wait for each other.
        start = os.getpid() * 7919 % len(missing)
        missing = missing[start:] + missing[:start]
        records = _prepare_all([files[name] for name in missing], cache, processes)
        known.update(tracked(zip(missing, records), "Preparing scans", len(missing)))
    return {name: known[name] for name in files}


def _warn_about_voxels(records: dict[str, Record], geometry: Geometry) -> None:
    by_size: dict[str, list[str]] = {}
    for name, record in records.items():
        if record.voxel_mm is None:
            by_size.setdefault("unknown", []).append(name)
        elif not np.allclose(record.voxel_mm, geometry.voxel_mm, rtol=0.02):
            by_size.setdefault("×".join(f"{v:.3g}" for v in record.voxel_mm) + " mm", []).append(name)
    for size, names in by_size.items():
        log.warning(
            "%s: the voxel size is %s, and is taken as the experiment's %s mm.%s",
            ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else ""),
            size,
            "×".join(f"{v:.3g}" for v in geometry.voxel_mm),
            "" if size == "unknown" else " data.resample=true resamples instead.",
        )


def catalogue(files: Files, settings: DataSettings, cache: Cache, processes: int = 1) -> Catalogue:
    """Prepare the files, select their slices, and log everything that is skipped with its cause."""
    wanted = [contrast.upper() for contrast in settings.contrasts or ()]
    if unknown := set(wanted) - set(CONTRASTS):
        word = min(unknown)
        raise BjorkError(f"data.contrasts: unknown contrast {word}. {suggest(word, CONTRASTS)}")
    low, high = settings.slices or (0, np.inf)
    used: dict[str, Record] = {}
    peaks: list[float] = []
    rows, bad_files, bad_slices = [np.empty((0, 2), np.int32)], 0, 0
    for name, record in _records(files, cache, processes).items():
        contrast = record.contrast or contrast_of(files[name].name)
        if record.fault or (wanted and not contrast):
            log.warning("Skipped %s: %s.", files[name], record.fault or "it does not state its contrast")
            bad_files += 1
            continue
        if wanted and contrast not in wanted:
            continue
        for cause, slices in record.skipped.items():
            if slices := [index for index in slices if low <= index < high]:
                log.warning("Skipped %s, slice %s: %s.", files[name], ", ".join(map(str, slices)), cause)
                bad_slices += len(slices)
        if selected := [(len(used), index) for index in record.slices if low <= index < high]:
            rows.append(np.array(selected, np.int32))
            peaks += [p / max(record.peaks) for i, p in zip(record.slices, record.peaks) if low <= i < high]
            used[name] = record
    if not settings.resample:
        _warn_about_voxels(used, cache.geometry)
    keys = [record.key for record in used.values()]
    return Catalogue(cache, list(used), keys, np.concatenate(rows), np.array(peaks), bad_files, bad_slices)
