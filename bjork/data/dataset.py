"""Opens the slices of each split: from folders, from arrays or from the demo volume."""

import logging
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from bjork.data.catalogue import catalogue, open_cache
from bjork.data.companions import own_names
from bjork.data.demo import DemoScans
from bjork.data.folders import SPLITS, find_splits, wanted_suffixes
from bjork.data.memory import as_kspace, prepare_array
from bjork.data.preprocess import Prepared
from bjork.data.settings import DataSettings, Split
from bjork.errors import BjorkError, counted, suggest
from bjork.settings import Geometry, is_single

log = logging.getLogger(__name__)
Arrays = Mapping[Split, np.ndarray]  # centred k-space (slice, coil, *shape)
Scans = Any  # a folder, an array or a tensor, a mapping of splits to those, or None


class Source(Protocol):
    """Numbered slices, from the cache, from memory or from the demo volume."""

    @property
    def notices(self) -> Sequence[str]:
        """What may be wrong with the scans that are used."""

    def __len__(self) -> int: ...
    def label(self, index: int) -> tuple[str, int]: ...
    def load(self, index: int) -> Prepared: ...
    def fingerprint(self) -> str: ...
    def seed(self, index: int) -> tuple[int, ...]:
        """Draws the slice's coils, field and noise. The first number follows its picture, and tells copies."""

    def companion(self, index: int, given: Path, suffix: str) -> Path:
        """The slice's file in a folder of field maps."""

    def relative_peak(self, index: int) -> float:
        """The peak of the slice over that of its volume, before both were scaled."""


def _open_folders(
    splits: Sequence[Split], settings: DataSettings, geometry: Geometry, processes: int
) -> Mapping[Split, Source]:
    if settings.maps and not settings.maps.exists():
        raise BjorkError(f"data.maps={settings.maps} does not exist")
    ignored: Counter[str] = Counter()
    files = find_splits(settings, ignored)
    names = own_names(path for split in files.values() for path in split.values())
    cache = open_cache(settings, geometry)
    found = {split: catalogue(files[split], names, settings, cache, processes) for split in splits}
    sizes = (f"{split} {counted(len(c), 'slice')} in {counted(len(c.members), 'file')}" for split, c in found.items())
    skipped_files = counted(sum(c.skipped_files for c in found.values()), "file")
    skipped_slices = counted(sum(c.skipped_slices for c in found.values()), "slice")
    log.info("Data: %s. Skipped %s and %s.", "; ".join(sizes), skipped_files, skipped_slices)
    if ignored:
        counts = ", ".join(f"{count} {suffix or 'without a suffix'}" for suffix, count in ignored.most_common())
        log.info("Ignored files: %s. Scans end in %s.", counts, ", ".join(wanted_suffixes(settings)))
    return found


def open_sources(
    splits: Sequence[Split], settings: DataSettings, geometry: Geometry, processes: int, arrays: Arrays | None
) -> Mapping[Split, Source]:
    """Find and prepare the splits. One may come back empty; the caller knows which it needs."""
    sources: Mapping[Split, Source]
    if arrays:
        if settings.maps or settings.maps_variable:
            raise BjorkError("data.maps serves scans in files; for arrays, the maps come from ESPIRiT")
        nothing = next(iter(arrays.values()))[:0]
        kspaces = {split: arrays.get(split, nothing) for split in splits}
        sources = {
            s: prepare_array(kspace, f"{s} array", geometry, settings.preparation) for s, kspace in kspaces.items()
        }
    elif settings.folders:
        sources = _open_folders(splits, settings, geometry, processes)
    elif settings.demo:
        log.info("Data: Colin27, with simulated coils and phase.")
        sources = {split: DemoScans(split, geometry) for split in splits}
    else:
        raise BjorkError("no scans are given; set data.root=DIR, or data.train, data.val and data.test")
    for source in sources.values():
        for notice in source.notices:
            log.warning("%s", notice)
    return sources


def scan_values(scans: Scans, split_array: Callable[[np.ndarray], Arrays]) -> tuple[dict[str, Any], Arrays]:
    """The ``scans`` of a Python call as keys of the data group, or else as arrays."""
    if scans is None:
        return {}, {}
    unset = dict.fromkeys(("root", *SPLITS))  # these scans replace any that a run was trained on
    if isinstance(scans, str | os.PathLike):
        return {**unset, "root": os.fspath(scans)}, {}
    if not isinstance(scans, Mapping):
        return unset, split_array(as_kspace(scans))
    for split in scans:
        if split not in SPLITS:
            raise BjorkError(f"scans has the unknown split {split}. {suggest(str(split), SPLITS)}")
    if all(isinstance(value, str | os.PathLike) for value in scans.values()):
        return unset | {split: os.fspath(folder) for split, folder in scans.items()}, {}
    return unset, {split: as_kspace(values) for split, values in scans.items()}


def image_values(image: Mapping[str, Any], arrays: Arrays) -> Mapping[str, Any]:
    """Where ``matrix`` and ``fov_mm`` are single values, the arrays say how many axes they serve."""
    if not arrays or not all(map(is_single, image.values())):
        return image
    dims = next(iter(arrays.values())).ndim - 2
    return {name: (value,) * dims for name, value in image.items()}
