"""What is known of one scan file, how a file is prepared into that, and what the user should hear of it."""

import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bjork.core.errors import BjorkError, counted
from bjork.core.notes import warn
from bjork.core.orientation import plane_mismatch
from bjork.core.settings import Geometry, slice_or_volume
from bjork.data.arrays.contents import CartesianScan, LeftOut, Measurements
from bjork.data.datasets import non_scans, preprocess
from bjork.data.datasets.contrasts import contrast_of
from bjork.data.datasets.non_scans import LabelLikeness
from bjork.data.datasets.preprocess import PreparedSlice, UsableSlice
from bjork.data.datasets.settings import DataSettings, Preparation

NAMED_FILES = 3
FIGURE = re.compile(r"(?<![\w\[,])\d[\d.×]*")  # but for those in a list, which are part of a remedy

NOTABLE_CROP = 0.005  # of a slice's bright signal
AIR = "it holds only air; data.screen=false uses it all the same"
FAINTEST = 0.08  # of its volume's peak: a fainter slice of a magnitude image is air


class Finding(NamedTuple):
    file: str  # its path if it is skipped, and else its name
    text: str
    is_skipped: bool = False
    slices: Sequence[int] = ()
    size: float = 0  # tells which of several findings is the gravest


def listed(names: list[str]) -> str:
    first = ", ".join(names[:NAMED_FILES])
    others = len(names) - NAMED_FILES
    return f"{first} and {others} more" if others > 0 else first


def _subject(findings: list[Finding], files: str, noun: str) -> str:
    first, *others = findings
    if not others:
        return f"{files}, {noun} {', '.join(map(str, first.slices))}" if first.slices else files
    slices = sum(len(finding.slices) for finding in findings)
    whole_files = f"{len(findings)} files ({files})"
    return f"{counted(slices, noun)} in {whole_files}" if slices else whole_files


def warn_of(findings: Iterable[Finding], dims: int) -> None:
    """Findings that differ only in their figures are of one kind."""
    kinds: dict[tuple[str, bool], list[Finding]] = {}
    for finding in sorted(findings, key=lambda finding: -finding.size):
        kinds.setdefault((FIGURE.sub("", finding.text), finding.is_skipped), []).append(finding)
    for alike in kinds.values():
        first = alike[0]
        files = listed([finding.file for finding in alike])
        line = f"{_subject(alike, files, slice_or_volume(dims))}: {first.text}."
        if any(finding.text != first.text for finding in alike):
            line += " The figures are the first file's."
        if first.is_skipped:
            warn(f"Skipped {line}", about="job", path=files)
        else:
            warn(line)


@dataclass
class FileRecord:
    """``fault`` is set if none of the file can be used. The lists from ``slices`` to ``cropped`` run side by side."""

    key: str = ""  # names the cache's entry
    identity: str = ""  # stands for the file's content in a checkpoint, in every release
    size: int = 0  # of the entry, in bytes
    slices: list[int] = field(default_factory=list)
    peaks: list[float] = field(default_factory=list)  # in the file's scale
    looks: list[int] = field(default_factory=list)
    cropped: list[float] = field(default_factory=list)
    skipped: dict[str, list[int]] = field(default_factory=dict)  # slices by cause
    warnings: dict[str, list[int]] = field(default_factory=dict)  # slices that are used all the same
    air: list[int] = field(default_factory=list)  # those of the slices that data.screen leaves out
    remarks: list[str] = field(default_factory=list)  # on the whole file
    fault: str = ""
    label_likeness: LabelLikeness = ""
    contrast: str = ""
    orientation: str = ""  # as in bjork.core.orientation

    def add(self, index: int, outcome: UsableSlice | str) -> None:
        """Note what became of a slice. ``outcome`` is the slice, or why it is skipped."""
        if isinstance(outcome, str):
            self.skipped.setdefault(outcome, []).append(index)
            return
        self.slices.append(index)
        self.peaks.append(outcome.prepared.scale)
        self.looks.append(outcome.look)
        self.cropped.append(round(outcome.cropped, 3))
        for warning in outcome.warnings:
            self.warnings.setdefault(warning, []).append(index)

    def used(self, selected: range, screen: bool) -> list[int]:
        return [number for number in self.slices if number in selected and not (screen and number in self.air)]


def _air(slices: Mapping[int, UsableSlice], scan: CartesianScan) -> list[int]:
    """The air of a real image is smoothed and holds ghosts, so only its faintness tells it from the head."""
    is_one_volume = scan.domain == "image" and len(scan.shape) == 2
    least_peak = FAINTEST * max((one.prepared.scale for one in slices.values()), default=0) if is_one_volume else 0
    return [index for index, one in slices.items() if one.is_noise or one.prepared.scale < least_peak]


def selected_slices(settings: DataSettings) -> range:
    return range(*settings.slices or [sys.maxsize])


def _size_text(sizes_mm: Iterable[float]) -> str:
    return "×".join(f"{size:.3g}" for size in sizes_mm)


def _voxel_remarks(scan: CartesianScan, geometry: Geometry, settings: Preparation) -> list[str]:
    resample = settings.resample
    voxel = preprocess.voxel_mm(scan, preprocess.turn_of(scan, settings))
    wanted = _size_text(geometry.voxel_mm)
    if voxel is None and resample:
        return ["the field of view is unknown, and is taken as the experiment's; data.fov_mm states it"]
    if voxel is None:
        return [f"the voxel size is unknown, and is taken as the experiment's {wanted} mm; data.fov_mm states it"]
    if resample or np.allclose(voxel, geometry.voxel_mm, rtol=0.02):
        return []
    found = _size_text(voxel)
    return [f"the voxel size is {found} mm, and is taken as the experiment's {wanted} mm; data.resample=true resamples"]


def _causes(left_out: list[LeftOut]) -> str:
    if len(left_out) == 1:
        return left_out[0].cause
    return "; ".join(f"{one.name}: {one.cause}" for one in left_out)


def prepare_measurements(
    measurements: Measurements,
    maps: CartesianScan | None,
    geometry: Geometry,
    settings: Preparation,
    t1: CartesianScan | None = None,
) -> tuple[FileRecord, dict[int, PreparedSlice]]:
    """Prepare a file's slices, which are numbered through all usable measurements. It is an error if there is none."""
    record = FileRecord()
    slices: dict[int, PreparedSlice] = {}
    slices_so_far = 0
    scans = [one for one in measurements if isinstance(one, CartesianScan)]
    left_out = [one for one in measurements if isinstance(one, LeftOut)]
    for scan in scans:
        try:
            outcomes = list(preprocess.prepare_scan(scan, geometry, settings, maps, t1))
        except BjorkError as error:
            left_out.append(LeftOut(scan.name, str(error)))
            continue
        usable = {}
        for index, outcome in enumerate(outcomes, slices_so_far):
            record.add(index, outcome)
            if isinstance(outcome, UsableSlice):
                usable[index] = outcome
        slices |= {index: one.prepared for index, one in usable.items()}
        record.air += _air(usable, scan)
        slices_so_far += scan.count
        record.remarks += scan.remarks
        record.remarks += filter(None, [plane_mismatch(scan.orientation, settings.orientation)])
        record.remarks += _voxel_remarks(scan, geometry, settings)
        if non_scans.looks_like_phase(scan):
            record.remarks.append(non_scans.LOOKS_LIKE_PHASE)
        elif non_scans.has_bright_air(scan):
            record.remarks.append(non_scans.AIR_IS_BRIGHT)
        record.label_likeness = non_scans.label_likeness(scan)
        record.contrast = record.contrast or contrast_of(scan.header.protocol)
    if not slices_so_far:
        raise BjorkError(_causes(left_out))
    if len({scan.orientation for scan in scans}) == 1:
        record.orientation = preprocess.turned_orientation(scans[0], settings)
    record.remarks += [f"{one.name} is left out, because {one.cause}" for one in left_out]
    return record, slices


def _crop_text(share: float, geometry: Geometry, resample: bool) -> str:
    remedy = "raise image.fov_mm" if resample else "set data.resample=true, or raise image.matrix"
    return f"the crop to {geometry} removes up to {share:.1%} of a {slice_or_volume(geometry.dims)}'s signal; {remedy}"


def with_phantoms(records: Mapping[str, FileRecord]) -> Mapping[str, FileRecord]:
    """Masks lie beside their images. Without those, flat images are used unless their names speak against it."""
    if not all(record.fault or record.label_likeness for record in records.values()):
        return records
    remark = "its values look like a mask's or a label map's"
    numbered = {name: record for name, record in records.items() if record.label_likeness == "numbered"}
    flat = {name: replace(one, label_likeness="flat", remarks=[*one.remarks, remark]) for name, one in numbered.items()}
    return {**records, **flat}


def skipped_in(path: str, record: FileRecord, selected: range, screen: bool) -> Iterator[Finding]:
    for cause, all_numbers in (record.skipped | ({AIR: record.air} if screen else {})).items():
        if numbers := [number for number in all_numbers if number in selected]:
            yield Finding(path, cause, is_skipped=True, slices=numbers)


def findings_in(
    name: str, record: FileRecord, used: list[int], geometry: Geometry, resample: bool
) -> Iterator[Finding]:
    cropped = max((share for number, share in zip(record.slices, record.cropped) if number in used), default=0)
    if cropped >= NOTABLE_CROP:
        yield Finding(name, _crop_text(cropped, geometry, resample), size=cropped)
    for remark in dict.fromkeys(record.remarks):
        yield Finding(name, remark)
    for warning, all_numbers in record.warnings.items():
        if numbers := [number for number in all_numbers if number in used]:
            yield Finding(name, warning, slices=numbers)
