"""Opens the slices of each split: from folders, from arrays or from the demo volume."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from bjork.data.catalogue import catalogue, open_cache
from bjork.data.demo import DemoScans
from bjork.data.folders import SPLITS, find_splits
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

    def __len__(self) -> int: ...
    def label(self, index: int) -> tuple[str, int]: ...
    def load(self, index: int) -> Prepared: ...
    def fingerprint(self) -> str: ...
    def relative_peak(self, index: int) -> float:
        """The peak of the slice over that of its volume, before both were scaled."""


def open_sources(
    splits: Sequence[Split], settings: DataSettings, geometry: Geometry, processes: int, arrays: Arrays | None
) -> Mapping[Split, Source]:
    """Find and prepare the splits. One may come back empty; the caller knows which it needs."""
    if arrays:
        nothing = next(iter(arrays.values()))[:0]
        return {split: prepare_array(arrays.get(split, nothing), f"{split} array", geometry) for split in splits}
    if not settings.folders:
        if not settings.demo:
            raise BjorkError("no scans are given; set data.root=DIR, or data.train, data.val and data.test")
        log.info("Data: Colin27, with simulated coils and phase.")
        return {split: DemoScans(split, geometry) for split in splits}
    files, cache = find_splits(settings), open_cache(settings, geometry)
    found = {split: catalogue(files[split], settings, cache, processes) for split in splits}
    log.info(
        "Data: %s. Skipped %s and %s.",
        "; ".join(
            f"{split} {counted(len(c), 'slice')} in {counted(len(c.names), 'file')}" for split, c in found.items()
        ),
        counted(sum(c.skipped_files for c in found.values()), "file"),
        counted(sum(c.skipped_slices for c in found.values()), "slice"),
    )
    return found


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
