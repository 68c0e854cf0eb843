"""NIfTI images, as single-coil scans and as results."""

import functools
import gzip
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from bjork.core.errors import BjorkError
from bjork.core.files import atomic
from bjork.core.orientation import OPPOSITE, orientation_of
from bjork.data.arrays import contents
from bjork.data.arrays.contents import CartesianScan, Header, ImageStack, Measurements, NamedArrays
from bjork.data.arrays.settings import ScanHints
from bjork.data.formats import sidecar_of

MILLIMETRES = {"meter": 1000, "micron": 1e-3}


def _slice_axis(shape: tuple[int, ...], voxel_mm: np.ndarray, stated: int | None, wanted: int | None) -> int:
    """A single plane is never cut across, and nor are thick slices. ``stated`` is the axis that the header names."""
    if 1 in shape:
        return shape.index(1)
    if voxel_mm.max() > 1.5 * np.median(voxel_mm):
        return int(voxel_mm.argmax()) if stated is None else stated
    return next(axis for axis in (wanted, stated, 2) if axis is not None)


def _axis_across(plane: str | None, orientation: str) -> int | None:
    """The axis of a volume that does not lie in the plane with these two letters."""
    if not plane or not orientation:
        return None
    return next(axis for axis, letter in enumerate(orientation) if {letter, OPPOSITE[letter]}.isdisjoint(plane))


def _load(path: Path, limit_bytes: int) -> Any:
    """gzip's checksum follows the last voxel, where a reader of voxels stops. So this goes on to it."""
    with contents.readable_errors():
        image: Any = nibabel.load(path)
        contents.require_size(math.prod(image.shape) * image.get_data_dtype().itemsize, limit_bytes)
        if path.suffix.lower() == ".gz":
            with gzip.open(path) as stream:
                stream.seek(0, os.SEEK_END)
    return image


def read_arrays(path: Path, limit_bytes: int) -> NamedArrays:
    """With the axes as they are stored."""
    with contents.readable_errors():
        return {"": np.asarray(_load(path, limit_bytes).dataobj)}


@contextmanager
def open_scans(path: Path, hints: ScanHints, dims: int) -> Iterator[Measurements]:
    """Each volume in 3D, and each of its slices in 2D."""
    with contents.readable_errors():
        image = _load(path, contents.MAX_SCAN_BYTES)
        unit = MILLIMETRES.get(image.header.get_xyzt_units()[0], 1)
    if image.get_data_dtype().kind not in "cfiu":
        raise BjorkError("it holds colours, and no intensities")
    shape = (*image.shape, 1, 1)[:3]
    volumes = image.shape[3:]
    is_placed = image.header["sform_code"] or image.header["qform_code"]
    orientation = orientation_of(image.affine[:3, :3]) if is_placed else ""
    # Tools that resample may renew the affine alone, so it overrules the header's own sizes.
    zooms = np.linalg.norm(image.affine[:3, :3], axis=0) if orientation else [*image.header.get_zooms(), 1, 1][:3]
    voxel_mm = unit * np.abs(zooms).astype(float)
    across = None  # the axis of the slices
    if dims == 2 or 1 in shape:
        _, _, stated_axis = image.header.get_dim_info()
        across = _slice_axis(shape, voxel_mm, stated_axis, _axis_across(hints.orientation, orientation))
    kept = [axis for axis in range(3) if axis != across]
    depth = 1 if across is None else shape[across]

    @functools.lru_cache(maxsize=1)  # a compressed file cannot be read from the middle
    def volume(number: int) -> np.ndarray:
        place = map(int, np.unravel_index(number, volumes, order="F")) if volumes else ()
        values = np.asarray(image.dataobj[(..., *place)]).reshape(shape)
        return np.where(np.isnan(values), 0, values)  # NaN marks what lies outside a mask

    def read(index: int) -> np.ndarray:
        values = volume(index // depth)
        if across is not None:
            values = values.take(index % depth, across)
        return values[None].astype(np.complex64)

    size = tuple(shape[axis] for axis in kept)
    fov_mm = voxel_mm[kept] * size
    has_fov = np.all((fov_mm > 0) & np.isfinite(fov_mm))
    header = Header(encoded_fov_mm=tuple(fov_mm.tolist()) if has_fov else None)
    orientation = orientation_of(image.affine[:3, kept]) if is_placed else ""
    yield [CartesianScan(depth * math.prod(volumes), 1, size, header, read, domain="image", orientation=orientation)]


def person_in(path: Path) -> list[str]:
    sidecar = sidecar_of(path)
    return [str(sidecar.get(name) or "") for name in ("PatientID", "PatientName")]


def write_images(path: Path, images: ImageStack) -> None:
    """Magnitudes, as (x, y, z or slice, volume). Slabs of a 3D scan are volumes too."""
    count, *matrix = images.values.shape
    if len(matrix) == 2:
        slices = images.counter("slice")
        _, volumes = np.unique(images.counters[:, : contents.SLICE], axis=0, return_inverse=True)
        places = np.stack([slices, volumes.ravel()], 1)
    else:
        places = np.arange(count)[:, None]
    array = np.zeros((*matrix, *places.max(0) + 1), np.float32, order="F")
    for image, place in zip(images.values, places):
        array[(..., *place)] = np.abs(image)
    if array.shape[3] == 1:
        array = array[..., 0]
    nifti: Any = nibabel.Nifti1Image(array, images.affine)
    for set_form in (nifti.set_sform, nifti.set_qform):
        set_form(images.affine, "scanner" if images.is_placed else "aligned")
    nifti.header.set_xyzt_units("mm")
    with atomic(path) as scratch, scratch.open("wb") as file:
        is_packed = path.suffix.lower() == ".gz"
        with gzip.GzipFile("", "wb", 1, file, mtime=0) if is_packed else nullcontext(file) as stream:
            nifti.to_stream(stream)
