"""Opens the slices of each split: from folders, from arrays or from the demo volume."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bjork.core.errors import BjorkError, counted
from bjork.core.notes import remark
from bjork.core.settings import Geometry, slice_or_volume
from bjork.data.datasets.array_slices import HeldOut, prepare_array
from bjork.data.datasets.catalogue import Catalogue, Cataloguer, SliceSource, open_cache
from bjork.data.datasets.demo import DemoScans
from bjork.data.datasets.folders import wanted_suffixes
from bjork.data.datasets.people import warn_of_shared_people
from bjork.data.datasets.record import Finding, selected_slices, warn_of
from bjork.data.datasets.settings import DataSettings, Split
from bjork.data.datasets.splits import SEEN_BEFORE, SPLITS, find_splits, with_test_from_val

log = logging.getLogger(__name__)
KspaceBySplit = Mapping[Split, np.ndarray]  # centred k-space (slice, coil, *shape)


def _log_summary(found: Mapping[Split, Catalogue], findings: list[Finding], noun: str) -> None:
    sizes = []
    for split, one in found.items():
        slices = counted(len(one), noun)
        files = counted(len(one.members), "file")
        sizes.append(f"{split} {slices} in {files}")
    skips = [finding for finding in findings if finding.is_skipped]
    skipped_files = sum(not finding.slices for finding in skips)
    skipped_slices = sum(len(finding.slices) for finding in skips)
    skipped = f"{counted(skipped_files, 'file')} and {counted(skipped_slices, noun)}"
    log.info("Data: %s. Skipped %s.", "; ".join(sizes), skipped)


def _log_ignored(ignored: Counter[str], settings: DataSettings) -> None:
    counts = [f"{count} {suffix or 'without a suffix'}" for suffix, count in ignored.most_common()]
    wanted = wanted_suffixes(settings)
    log.info("Ignored files: %s. Scans end in %s.", ", ".join(counts), ", ".join(wanted))


def _open_folders(
    splits: Sequence[Split], settings: DataSettings, geometry: Geometry, processes: int
) -> Mapping[Split, SliceSource]:
    for key, given in (("maps", settings.maps), ("t1_maps", settings.t1_maps)):
        if given and not given.exists():
            raise BjorkError(f"data.{key}={given} does not exist")
    ignored: Counter[str] = Counter()
    files = find_splits(settings, ignored)
    cataloguer = Cataloguer(files, settings, open_cache(settings, geometry), processes)
    found: dict[Split, Catalogue] = {}
    findings: list[Finding] = []
    if settings.test_from_val and set(splits) & {"val", "test"}:
        test = cataloguer.catalogue(files["test"])
        if len(test):
            found["test"] = test
        else:
            findings += test.findings
            files = files | with_test_from_val(files["val"], settings.test_from_val)
    found = {split: found.get(split) or cataloguer.catalogue(files[split]) for split in splits}

    findings += [finding for one in found.values() for finding in one.findings]
    warn_of(findings, geometry.dims)
    if turned := sum(one.turned_files for one in found.values()):
        remark(f"{counted(turned, 'file')} lay otherwise than the set, and had the axes turned.")
    in_use = files | {split: one.files for split, one in found.items()}
    for split in splits:
        for other in SEEN_BEFORE.get(split, ()):
            warn_of_shared_people(in_use[split], split, in_use[other].values(), other)
    _log_summary(found, findings, slice_or_volume(geometry.dims))
    if ignored:
        _log_ignored(ignored, settings)
    return found


def _open_arrays(
    splits: Sequence[Split], settings: DataSettings, geometry: Geometry, arrays: KspaceBySplit
) -> Mapping[Split, SliceSource]:
    if settings.maps or settings.maps_variable:
        raise BjorkError("data.maps serves scans in files; for arrays, the maps come from ESPIRiT")
    if settings.t1_maps:
        raise BjorkError("data.t1_maps serves scans in files; for arrays, T1 comes from the intensity")
    selected = selected_slices(settings)
    if isinstance(arrays, HeldOut):
        arrays = HeldOut(arrays.whole[selected.start : selected.stop])
        selected = range(len(arrays.whole))
    no_slices = next(iter(arrays.values()))[:0]
    sources = {}
    for split in splits:
        kspace = arrays.get(split, no_slices)
        sources[split] = prepare_array(kspace, f"{split} array", geometry, settings.preparation, selected)
    return sources


def open_sources(
    splits: Sequence[Split], settings: DataSettings, geometry: Geometry, processes: int, arrays: KspaceBySplit | None
) -> Mapping[Split, SliceSource]:
    """Find and prepare the splits. One may come back empty, since only the caller knows which it needs."""
    if arrays:
        return _open_arrays(splits, settings, geometry, arrays)
    if settings.folders:
        return _open_folders(splits, settings, geometry, processes)
    if not settings.demo:
        raise BjorkError("no scans are given; set data.root=DIR, or data.train, data.val and data.test")
    log.info("Data: Colin27, with simulated coils and phase.")
    return {split: DemoScans(split, geometry) for split in splits}


@dataclass(frozen=True)
class PreparedScans:
    """The result of ``bjork.prepare``. Printing it gives the last line of the command.

    Attributes:
        slices: the number of usable slices, or of volumes in 3D, in each of ``train``, ``val`` and ``test``.
        cache: the folder that holds them.
        dims: their number of axes.
    """

    slices: dict[str, int]
    cache: Path
    dims: int = 2

    def __str__(self) -> str:
        return f"Ready: {counted(sum(self.slices.values()), slice_or_volume(self.dims))}. Cache: {self.cache}"


def fill_cache(settings: DataSettings, geometry: Geometry, processes: int) -> PreparedScans:
    """Prepare all splits, and log the files that are skipped. It is an error if none can be used."""
    sources = open_sources(SPLITS, settings, geometry, processes, arrays=None)
    counts: dict[str, int] = {split: len(source) for split, source in sources.items()}
    if not any(counts.values()):
        raise BjorkError(f"no usable scans in {', '.join(map(str, settings.folders))}")
    return PreparedScans(counts, open_cache(settings, geometry).folder, geometry.dims)
