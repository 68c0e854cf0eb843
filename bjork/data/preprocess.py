"""From a scan file to reference images and coarse coil maps on the experiment's grid."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from bjork.coils.espirit import coarse_espirit
from bjork.errors import BjorkError
from bjork.formats import fastmri
from bjork.formats.scan import MAX_AXIS, Scan
from bjork.formats.table import format_of
from bjork.operators.grids import crop_or_pad, expand_maps, peak, resize, to_image, to_kspace
from bjork.settings import Geometry


@dataclass(frozen=True)
class Prepared:
    """A slice, cropped but not yet padded to the matrix. A single-coil slice has no maps and no support."""

    image: Tensor
    coarse_maps: Tensor | None = None
    support: Tensor | None = None
    scale: float = 1  # the peak that the image had in its file


@contextmanager
def open_scan(path: Path, dims: int) -> Iterator[Scan]:
    """Recognise the file's format."""
    reader = format_of(path, "scans") or fastmri  # a file that the user names may have any suffix
    with reader.open_scan(path) as scan:
        if len(scan.shape) != dims:
            raise BjorkError(f"it is a {len(scan.shape)}D scan, and the experiment is {dims}D")
        yield scan


def voxel_mm(scan: Scan) -> np.ndarray | None:
    """The voxel size, if the file states its field of view."""
    fov_mm = scan.header.encoded_fov_mm
    return None if fov_mm is None else np.array(fov_mm[: len(scan.shape)]) / scan.shape


def _without_oversampling(scan: Scan) -> np.ndarray:
    """The image's size once the readout is cut to the header's reconstructed field of view."""
    header, shape = scan.header, np.array(scan.shape)
    if header.encoded_fov_mm and header.recon_fov_mm:
        shape[0] = min(shape[0], round(shape[0] * header.recon_fov_mm[0] / header.encoded_fov_mm[0]))
    elif header.recon_matrix:
        shape[0] = min(shape[0], header.recon_matrix[0])
    return np.maximum(shape, 1)


def _coil_images(kspace: np.ndarray, scan: Scan, geometry: Geometry, resample: bool) -> Tensor:
    shape = _without_oversampling(scan)
    images = crop_or_pad(to_image(torch.from_numpy(kspace), geometry.dims), shape.tolist())
    if resample:
        if (voxel := voxel_mm(scan)) is None:
            raise BjorkError("it states no field of view, so it cannot be resampled")
        shape = np.minimum(shape, np.ceil(np.array(geometry.fov_mm) / voxel - 1e-6)).astype(int)
        resampled = np.round(shape * voxel / geometry.voxel_mm).astype(int)
        if resampled.min() < 2 or resampled.max() > MAX_AXIS:
            raise BjorkError(f"its voxels of {voxel.round(4).tolist()} mm are too far from the experiment's")
        images = resize(crop_or_pad(images, shape.tolist()), resampled.tolist())
    return crop_or_pad(images, np.minimum(images.shape[1:], geometry.matrix).tolist())


def prepare_slice(kspace: np.ndarray, scan: Scan, geometry: Geometry, resample: bool) -> Prepared | None:
    """The reference is ``Σ conj(maps) · coil image`` with a peak of 1. None if no object is in view."""
    largest = float(np.abs(kspace).max())
    images = _coil_images((kspace / largest).astype(np.complex64), scan, geometry, resample)
    image, coarse, support = images[0], None, None
    if scan.coils > 1:
        coarse, support = coarse_espirit(to_kspace(images, geometry.dims))
        coarse = torch.view_as_complex(torch.view_as_real(coarse.contiguous()).half().float())  # as cached
        image = torch.linalg.vecdot(expand_maps(coarse, support, periodic=True), images, dim=0)
    return Prepared(image / peak(image), coarse, support, largest * float(peak(image))) if image.any() else None
