"""Scans that a user hands over as arrays. They are prepared in memory, and never reach the disk."""

import hashlib
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bjork.data.faults import slice_fault
from bjork.data.preprocess import Prepared, prepare_slice
from bjork.data.settings import Split
from bjork.errors import BjorkError
from bjork.formats.header import Header
from bjork.formats.scan import Scan
from bjork.progress import tracked
from bjork.settings import Geometry

log = logging.getLogger(__name__)
VALIDATION_SHARE = 0.1


def as_kspace(values: Any) -> np.ndarray:
    """An array or a tensor as complex ``(slice, coil, *shape)``."""
    kspace = np.asarray(values.detach().cpu().resolve_conj() if hasattr(values, "detach") else values)
    if kspace.ndim not in (4, 5) or kspace.dtype.kind != "c":
        raise BjorkError(
            "scans must be a folder, or complex k-space (slice, coil, x, y) or (volume, coil, x, y, z), "
            f"not {kspace.dtype} {kspace.shape}"
        )
    return kspace


def held_out(kspace: np.ndarray) -> Mapping[Split, np.ndarray]:
    """Training slices, and an evenly spread tenth for validation, if there is more than one slice."""
    count = max(round(VALIDATION_SHARE * len(kspace)), len(kspace) > 1)
    val = [(2 * number + 1) * len(kspace) // (2 * count) for number in range(count)]
    return {"train": np.delete(kspace, val, 0), "val": kspace[val]}


@dataclass(frozen=True)
class ArrayScans:
    name: str
    numbers: list[int]
    slices: list[Prepared]
    content_hash: str

    def __len__(self) -> int:
        return len(self.slices)

    def label(self, index: int) -> tuple[str, int]:
        return self.name, self.numbers[index]

    def load(self, index: int) -> Prepared:
        return self.slices[index]

    def relative_peak(self, index: int) -> float:
        return self.slices[index].scale / max(prepared.scale for prepared in self.slices)

    def fingerprint(self) -> str:
        return self.content_hash


def prepare_array(kspace: np.ndarray, name: str, geometry: Geometry) -> ArrayScans:
    """The array covers the geometry's field of view, and is resampled to its matrix."""
    count, coils, *shape = kspace.shape
    if len(shape) != geometry.dims:
        raise BjorkError(f"the {name} is {len(shape)}D, and the matrix {geometry.matrix} is {geometry.dims}D")
    if count and any(size < wanted for size, wanted in zip(shape, geometry.matrix)):
        log.warning("The %s, of %s, holds less detail than the matrix %s.", name, tuple(shape), geometry.matrix)
    usable = {}
    for index in tracked(range(count), "Preparing scans", count):
        try:
            scan = Scan(count, coils, tuple(shape), Header(encoded_fov_mm=geometry.fov_mm), kspace.__getitem__)
            fault = slice_fault(kspace[index], scan.header)
        except BjorkError as error:
            raise BjorkError(f"cannot use the {name}: {error}") from error
        if not fault and (prepared := prepare_slice(kspace[index], scan, geometry, resample=True)):
            usable[index] = prepared
        else:
            log.warning("Skipped slice %d of the %s: %s.", index, name, fault or "it shows no object")
    content_hash = hashlib.sha256(np.ascontiguousarray(kspace).data).hexdigest()[:16]
    return ArrayScans(name, list(usable), list(usable.values()), content_hash)
