"""What is known of one scan file, and how a file is prepared into that."""

import re
from dataclasses import dataclass, field

import numpy as np

from bjork.data.fitting import voxel_mm
from bjork.data.preprocess import Prepared, Usable, prepare_scan
from bjork.data.settings import Preparation
from bjork.errors import BjorkError
from bjork.formats.scan import LeftOut, Measurements, Scan
from bjork.settings import Geometry


@dataclass
class Record:
    """``fault`` is set if none of the file can be used. The lists from ``slices`` to ``cropped`` run side by side."""

    key: str = ""  # names the cache's entry
    identity: str = ""  # stands for the file's content in a checkpoint, in every release
    size: int = 0  # of the entry, in bytes
    slices: list[int] = field(default_factory=list)
    peaks: list[float] = field(default_factory=list)  # in the file's scale
    looks: list[int] = field(default_factory=list)
    cropped: list[float] = field(default_factory=list)
    skipped: dict[str, list[int]] = field(default_factory=dict)  # slices by cause
    doubts: dict[str, list[int]] = field(default_factory=dict)  # slices that are used all the same
    remarks: list[str] = field(default_factory=list)  # on the whole file
    fault: str = ""
    contrast: str = ""

    def add(self, index: int, outcome: Usable | str) -> None:
        if isinstance(outcome, str):
            self.skipped.setdefault(outcome, []).append(index)
            return
        self.slices.append(index)
        self.peaks.append(outcome.prepared.scale)
        self.looks.append(outcome.look)
        self.cropped.append(round(outcome.cropped, 3))
        for doubt in outcome.doubts:
            self.doubts.setdefault(doubt, []).append(index)


def contrast_of(name: str) -> str:
    """T1, T2, FLAIR or PD, if a protocol's or a file's name says so."""
    if "FLAIR" in name.upper():
        return "FLAIR"
    found = re.search(r"(?:^|[^A-Z]|AX|COR|SAG)(T1|T2|PD)", name.upper())
    return found[1] if found else ""


def _voxel_remarks(scan: Scan, geometry: Geometry, resample: bool) -> list[str]:
    voxel = voxel_mm(scan)
    wanted = "×".join(f"{size:.3g}" for size in geometry.voxel_mm)
    if voxel is None and resample:
        return ["the field of view is unknown, and is taken as the experiment's; data.fov_mm states it"]
    if voxel is None:
        return [f"the voxel size is unknown, and is taken as the experiment's {wanted} mm; data.fov_mm states it"]
    if resample or np.allclose(voxel, geometry.voxel_mm, rtol=0.02):
        return []
    found = "×".join(f"{size:.3g}" for size in voxel)
    return [f"the voxel size is {found} mm, and is taken as the experiment's {wanted} mm; data.resample=true resamples"]


def prepare_measurements(
    measurements: Measurements, maps: Scan | None, geometry: Geometry, settings: Preparation
) -> tuple[Record, dict[int, Prepared]]:
    """The slices are numbered through all usable measurements. Raises if there is none."""
    record, slices, first = Record(), {}, 0
    left_out = [one for one in measurements if isinstance(one, LeftOut)]
    for scan in (one for one in measurements if isinstance(one, Scan)):
        try:
            outcomes = list(prepare_scan(scan, geometry, settings, maps))
        except BjorkError as error:
            left_out.append(LeftOut(scan.name, str(error)))
            continue
        for index, outcome in enumerate(outcomes, first):
            record.add(index, outcome)
            if isinstance(outcome, Usable):
                slices[index] = outcome.prepared
        first += scan.count
        record.remarks += [*scan.remarks, *_voxel_remarks(scan, geometry, settings.resample)]
        record.contrast = record.contrast or contrast_of(scan.header.protocol)
    if not first:
        raise BjorkError(
            "; ".join(f"{one.name}: {one.cause}" for one in left_out) if left_out[1:] else left_out[0].cause
        )
    record.remarks += [f"{one.name} is left out, because {one.cause}" for one in left_out]
    return record, slices
