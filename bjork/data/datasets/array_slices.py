"""Scans that a user hands over as arrays. They are prepared in memory, and never reach the disk."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from bjork.core.errors import BjorkError
from bjork.core.notes import warn
from bjork.core.progress import progress
from bjork.core.settings import Geometry, slice_or_volume
from bjork.data.arrays.array_scans import with_fov
from bjork.data.arrays.contents import OTHER_ORDER, CartesianScan, Header
from bjork.data.datasets.catalogue import SliceSource
from bjork.data.datasets.preprocess import PreparedSlice
from bjork.data.datasets.record import FileRecord, findings_in, prepare_measurements, warn_of
from bjork.data.datasets.settings import Preparation, Split

VALIDATION_SHARE = 0.1


def as_kspace(values: Any) -> np.ndarray:
    """Give a user's values as complex ``(slice, coil, *shape)``, or refuse them."""
    if hasattr(values, "detach"):
        values = values.detach().cpu().resolve_conj()
    kspace = np.asarray(values)
    if kspace.ndim not in (4, 5) or kspace.dtype.kind != "c":
        raise BjorkError(
            "scans must be a folder, or complex k-space (slice, coil, x, y) or (volume, coil, x, y, z), "
            f"not {kspace.dtype} {kspace.shape}"
        )
    return kspace


class HeldOut(dict[Split, np.ndarray]):
    """One ``(slice, coil, *shape)`` array, with an evenly spread tenth held out for validation if it has two slices."""

    def __init__(self, whole: np.ndarray) -> None:
        total = len(whole)
        count = max(round(VALIDATION_SHARE * total), total > 1)
        val = [(2 * number + 1) * total // (2 * count) for number in range(count)]
        super().__init__({"train": np.delete(whole, val, 0), "val": whole[val]})
        self.whole = whole


@dataclass(frozen=True)
class ArrayScans(SliceSource):
    name: str
    record: FileRecord
    slices: dict[int, PreparedSlice]
    first: int = 0  # the number in the array of the first slice that was selected

    def __len__(self) -> int:
        return len(self.slices)

    def label(self, index: int) -> tuple[str, int]:
        return self.name, self.first + self.record.slices[index]

    def load(self, index: int) -> PreparedSlice:
        return self.slices[self.record.slices[index]]

    def seed(self, index: int) -> tuple[int, ...]:
        looks = self.record.looks
        return looks[index], looks[:index].count(looks[index])

    def relative_peak(self, index: int) -> float:
        return self.record.peaks[index] / max(self.record.peaks)

    def fingerprint(self) -> str:
        return self.record.identity


def prepare_array(
    kspace: np.ndarray, name: str, geometry: Geometry, settings: Preparation, selected: range
) -> ArrayScans:
    """Prepare centred k-space that covers the experiment's field of view, and resample it to the matrix."""
    kspace = kspace[selected.start : selected.stop]
    count, coils, *shape = kspace.shape
    if len(shape) != geometry.dims:
        raise BjorkError(f"the {name} is {len(shape)}D, and the matrix {geometry.matrix} is {geometry.dims}D")
    if not count:
        return ArrayScans(name, FileRecord(), {})
    if any(size < wanted for size, wanted in zip(shape, geometry.matrix)):
        warn(f"The {name}, of {tuple(shape)}, holds less detail than the matrix {geometry.matrix}.")
    header = with_fov(Header(), settings.fov_mm or geometry.fov_mm, geometry.dims)
    resampling = settings.model_copy(update={"resample": True})
    try:
        with progress("Preparing scans", None) as advance:

            def read(index: int) -> np.ndarray:
                advance("")
                return kspace[index]

            scan = CartesianScan(count, coils, tuple(shape), header, read)
            record, slices = prepare_measurements([scan], None, geometry, resampling)
    except BjorkError as error:
        cause = str(error).replace(OTHER_ORDER, "the axes must be (slice, coil, *shape)")
        raise BjorkError(f"cannot use the {name}: {cause}") from error
    noun = slice_or_volume(geometry.dims)
    for cause, numbers in record.skipped.items():
        in_array = ", ".join(str(selected.start + number) for number in numbers)
        warn(f"Skipped {noun} {in_array} of the {name}: {cause}.", about="job")
    content = np.ascontiguousarray(kspace).data
    record.identity = hashlib.sha256(content).hexdigest()[:16]
    warn_of(findings_in(name, record, record.slices, geometry, resample=True), geometry.dims)
    return ArrayScans(name, record, slices, selected.start)
