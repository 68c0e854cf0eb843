"""Brings a scan's images from its own grid to the experiment's."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from bjork.errors import BjorkError
from bjork.formats.scan import MAX_AXIS, Scan
from bjork.operators.grids import crop_or_pad, interpolate, resize
from bjork.settings import Geometry


def voxel_mm(scan: Scan) -> np.ndarray | None:
    """The voxel size, if the field of view is known."""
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


def _interpolated(maps: Tensor, shape: list[int]) -> Tensor:
    if list(maps.shape[1:]) == shape:
        return maps
    return torch.complex(interpolate(maps.real, shape), interpolate(maps.imag, shape))


@dataclass(frozen=True)
class Fit:
    """The image's size after each step.

    Attributes:
        encoded: as the file has it.
        in_view: without the readout's oversampling.
        kept: cropped to the experiment's field of view, in the file's voxels.
        resampled: in the experiment's voxels.
        final: at most the matrix.
    """

    encoded: list[int]
    in_view: list[int]
    kept: list[int]
    resampled: list[int]
    final: list[int]

    @classmethod
    def of(cls, scan: Scan, geometry: Geometry, resample: bool) -> Self:
        """Without ``resample``, the scan's voxels are taken as the experiment's."""
        in_view = _without_oversampling(scan)
        kept = resampled = np.minimum(in_view, geometry.matrix)
        if resample:
            voxel = voxel_mm(scan)
            voxel = np.array(geometry.fov_mm) / in_view if voxel is None else voxel
            kept = np.minimum(in_view, np.ceil(np.array(geometry.fov_mm) / voxel - 1e-6)).astype(int)
            resampled = np.round(kept * voxel / geometry.voxel_mm).astype(int)
            if resampled.min() < 2 or resampled.max() > MAX_AXIS:
                raise BjorkError(f"its voxels of {voxel.round(4).tolist()} mm are too far from the experiment's")
        final = np.minimum(resampled, geometry.matrix)
        return cls(list(scan.shape), in_view.tolist(), kept.tolist(), resampled.tolist(), final.tolist())

    def images(self, images: Tensor) -> Tensor:
        """``(coil, *in_view) -> (coil, *final)``."""
        return crop_or_pad(resize(crop_or_pad(images, self.kept), self.resampled), self.final)

    def maps(self, maps: Tensor) -> Tensor:
        """A user's maps have the scan's own size, or else any size that covers what is in view."""
        is_encoded = list(maps.shape[1:]) == self.encoded
        maps = crop_or_pad(maps, self.in_view) if is_encoded else _interpolated(maps, self.in_view)
        return crop_or_pad(_interpolated(crop_or_pad(maps, self.kept), self.resampled), self.final)
