"""From a scan's values to reference images and coarse sensitivity maps on the experiment's grid."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from bjork.core.errors import BjorkError
from bjork.core.orientation import Turn, plane_mismatch
from bjork.core.settings import Geometry, slice_or_volume
from bjork.data.arrays.contents import MAX_AXIS, CartesianScan
from bjork.data.coils.espirit import coarse_espirit
from bjork.data.datasets import scan_checks
from bjork.data.datasets.settings import Preparation
from bjork.operators.grids import crop_or_pad, expand_maps, interpolate_complex, peak, resize, to_image, to_kspace

BRIGHT = 0.02  # of the peak's power, so 14% of its magnitude
ABOVE_NOISE = 4  # times the noise's power
NOTABLE_DROP = 0.005  # of the bright voxels
THUMBNAIL_SIZE = 16
THUMBNAIL_LEVELS = 64
LEAST_MAP_NORM = 1e-3  # of the largest; a user's maps end there
MOST_FINER = 2  # than the grid. The coils' maps bring nothing from further out into its k-space.
LONGEST_T1_S = 20  # a map whose usual values are larger is in ms


def turned_orientation(scan: CartesianScan, settings: Preparation) -> str:
    """Give the set's, if the scan can be turned to it, and else its own."""
    if scan.orientation and settings.orientation and not plane_mismatch(scan.orientation, settings.orientation):
        return settings.orientation
    return scan.orientation


def turn_of(scan: CartesianScan, settings: Preparation) -> Turn:
    if not scan.orientation:
        return Turn(tuple(range(len(scan.shape))))
    return Turn.between(scan.orientation, turned_orientation(scan, settings))


def voxel_mm(scan: CartesianScan, turn: Turn) -> np.ndarray | None:
    """Give the voxel size on each turned axis, if the field of view is known."""
    fov_mm = scan.header.encoded_fov_mm
    if fov_mm is None:
        return None
    dims = len(scan.shape)
    return (np.array(fov_mm[:dims]) / scan.shape)[list(turn.sources)]


def _without_oversampling(scan: CartesianScan) -> np.ndarray:
    """The image's size once the readout is cut to the header's reconstructed field of view."""
    header = scan.header
    shape = np.array(scan.shape)
    readout = shape[0]
    if header.encoded_fov_mm and header.recon_fov_mm:
        readout = round(readout * header.recon_fov_mm[0] / header.encoded_fov_mm[0])
    elif header.recon_matrix:
        readout = header.recon_matrix[0]
    shape[0] = min(shape[0], readout)
    return np.maximum(shape, 1)


def _turned(images: Tensor, turn: Turn) -> Tensor:
    permuted = images.permute(0, *(1 + source for source in turn.sources))
    return permuted.flip([1 + axis for axis in turn.flips]).contiguous()


@dataclass(frozen=True)
class CropSteps:
    """The image's size after each step."""

    encoded: list[int]  # as the file has it
    in_view: list[int]  # without the readout's oversampling
    turn: Turn  # follows that step. The later sizes are on the turned axes.
    kept: list[int]  # cropped to the experiment's field of view, in the file's voxels
    resampled: list[int]  # in the experiment's voxels
    final: list[int]  # at most the matrix

    @classmethod
    def of(cls, scan: CartesianScan, geometry: Geometry, settings: Preparation) -> Self:
        """Plan the steps for a scan. Without ``resample``, its voxels are taken as the experiment's."""
        turn = turn_of(scan, settings)
        stored_view = _without_oversampling(scan)
        in_view = stored_view[list(turn.sources)]
        kept = resampled = np.minimum(in_view, geometry.matrix)
        if settings.resample:
            fov_mm = np.array(geometry.fov_mm)
            voxel = voxel_mm(scan, turn)
            if voxel is None:
                voxel = fov_mm / in_view
            voxels_in_fov = np.ceil(fov_mm / voxel - 1e-6)
            kept = np.minimum(in_view, voxels_in_fov).astype(int)
            resampled = np.round(kept * voxel / geometry.voxel_mm).astype(int)
            if resampled.min() < 2 or resampled.max() > MAX_AXIS:
                raise BjorkError(f"its voxels of {voxel.round(4).tolist()} mm are too far from the experiment's")
        final = np.minimum(resampled, geometry.matrix)
        return cls(list(scan.shape), stored_view.tolist(), turn, kept.tolist(), resampled.tolist(), final.tolist())

    def turned(self, images: Tensor) -> Tensor:
        """``images`` are ``(coil, *in_view)``."""
        return _turned(images, self.turn)

    def images(self, images: Tensor) -> Tensor:
        """Bring coil images to ``(coil, *final)``. ``images`` are in view, and turned."""
        kept = crop_or_pad(images, self.kept)
        resampled = resize(kept, self.resampled)
        return crop_or_pad(resampled, self.final)

    def fine_images(self, images: Tensor) -> Tensor | None:
        """Keep the resolution of coil images that are finer than the grid. They cover the ``resampled`` voxels."""
        shape = np.clip(self.kept, self.resampled, np.multiply(MOST_FINER, self.resampled)).tolist()
        return None if shape == self.resampled else resize(crop_or_pad(images, self.kept), shape)

    def maps(self, maps: Tensor) -> Tensor:
        """Bring a user's sensitivity maps or T1 map to ``(coil, *final)``.

        ``maps`` are ``(coil, *encoded)``, or else any size that covers what is in view.
        """
        if list(maps.shape[1:]) == self.encoded:
            in_view = crop_or_pad(maps, self.in_view)
        else:
            in_view = interpolate_complex(maps, self.in_view)
        kept = crop_or_pad(self.turned(in_view), self.kept)
        resampled = interpolate_complex(kept, self.resampled)
        return crop_or_pad(resampled, self.final)


class FineImage(NamedTuple):
    """A slice at its scan's own resolution, in any scale. It covers ``extent`` voxels about the grid's centre."""

    image: Tensor
    extent: tuple[int, ...]


@dataclass(frozen=True)
class PreparedSlice:
    """A slice, cropped but not yet padded to the matrix. A single-coil slice has no maps and no support."""

    image: Tensor
    coarse_maps: Tensor | None = None
    support: Tensor | None = None
    rss: Tensor | None = None  # the root sum of squares of the scan's coil images, in the image's scale
    scale: float = 1  # the peak that the image had in its file
    t1_s: Tensor | None = None  # the user's map
    fine: FineImage | None = None  # the cache keeps it, but reads it only when it is asked for


@dataclass(frozen=True)
class UsableSlice:
    """A prepared slice, and what was noticed on the way."""

    prepared: PreparedSlice
    look: int  # a hash of its thumbnail. A copy has the same one under any name, scale, format or echo position.
    cropped: float  # the share of its bright signal that lies outside the experiment's grid
    warnings: list[str]  # what may be wrong with it
    is_noise: bool  # whether it is the magnitude of noise alone


def _look(power: Tensor) -> int:
    cells = [min(size, THUMBNAIL_SIZE) for size in power.shape]
    coarse_power = torch.nn.functional.interpolate(power[None, None], cells, mode="area")
    thumbnail = coarse_power.sqrt()
    levels = (THUMBNAIL_LEVELS * thumbnail / thumbnail.max()).round()
    return zlib.crc32(levels.to(torch.uint8).numpy().tobytes())


def _power(images: Tensor) -> Tensor:
    """The sum of squares over the coils, ``(coil, *shape) -> (*shape)``."""
    return torch.view_as_real(images).square().sum((0, -1))


def _bright(power: Tensor, noise_to_mean: float) -> Tensor:
    above_noise = ABOVE_NOISE * noise_to_mean * power.mean()
    return power > max(BRIGHT * power.max(), above_noise)


def _unit_peak(values: np.ndarray) -> np.ndarray:
    return (values / np.abs(values).max()).astype(np.complex64)


def _whitened(scan: CartesianScan, values: np.ndarray) -> np.ndarray:
    """With a peak of about 1, whatever the file's scale."""
    scaled = _unit_peak(values)
    if scan.whitening is None:
        return scaled
    return np.tensordot(scan.whitening.astype(np.complex64), scaled, 1)


def _coarse_maps(images: Tensor, own: Tensor | None, settings: Preparation) -> tuple[Tensor, Tensor]:
    """The user's sensitivity maps or else ESPIRiT's, rounded as the cache keeps them, and their support."""
    if own is None:
        kspace = to_kspace(images, images.ndim - 1)
        coarse, support = coarse_espirit(kspace, **settings.espirit.model_dump())
    else:
        norm = _power(own).sqrt()
        support = norm > LEAST_MAP_NORM * norm.max()
        coarse = own * support / norm.clamp_min(1e-30)
    rounded = torch.view_as_real(coarse.contiguous()).half()
    return torch.view_as_complex(rounded.float()), support


def _split_object_warnings(images: Tensor, settings: Preparation) -> list[str]:
    axes = scan_checks.split_axes(_power(images).numpy())
    if not axes:
        return []
    to_swap = set(axes) ^ set(settings.swap_halves)
    remedy = ",".join(map(str, sorted(to_swap)))
    return [f"the object is split over the image's edges; 'data.swap_halves=[{remedy}]' joins it"]


def _cropped_share(power: Tensor, kept_shape: list[int], noise_to_mean: float) -> float:
    """How much of the bright signal lies outside the experiment's field of view."""
    signal = power.sqrt() * _bright(power, noise_to_mean)
    if not signal.any():
        return 0
    kept = crop_or_pad(signal, kept_shape)
    return 1 - float(kept.sum() / signal.sum())


def _drops_signal(combined: Tensor, images: Tensor, noise_to_mean: float) -> bool:
    """Whether combining the coils loses half the power in many bright voxels."""
    power = _power(images)
    bright = _bright(power, noise_to_mean)
    dropped = bright & (_power(combined[None]) < power / 2)
    return bool(dropped.sum() > NOTABLE_DROP * bright.sum())


def prepare_slice(
    values: np.ndarray,
    is_image: bool,
    scan: CartesianScan,
    crop: CropSteps,
    settings: Preparation,
    own_maps: np.ndarray | None,
    t1_s: Tensor | None = None,
) -> UsableSlice | str:
    """Make the reference ``Σ conj(maps) · coil image`` with a peak of 1, or say why the slice is unusable.

    ``values`` are ``(coil, *shape)`` as the file has them. Without ``own_maps``, the maps come from ESPIRiT.
    """
    if fault := scan_checks.value_fault(values):
        return fault
    if own_maps is not None and (fault := scan_checks.value_fault(own_maps)):
        return f"its coil maps are unusable: {fault}"
    dims = len(scan.shape)
    kspace = _whitened(scan, values)
    if is_image:
        kspace = to_kspace(torch.from_numpy(kspace), dims).numpy()
    kspace_power = scan_checks.coil_power(kspace)
    shift = scan_checks.shift_to_centre(kspace_power)
    if not is_image:
        scan_checks.require_fully_sampled(kspace_power, shift, scan.header.acquired_lines)
    centred_power = scan_checks.rolled(kspace_power, shift)
    if scan_checks.is_only_noise(centred_power):
        return "it holds only noise"
    noise_power = np.median(kspace_power[kspace_power > 0])  # an upper bound
    noise_to_mean = float(noise_power / kspace_power.mean())

    centred = torch.from_numpy(scan_checks.rolled(kspace, shift))
    images = to_image(centred, dims)
    swapped_axes = [axis + 1 for axis in settings.swap_halves if axis < dims]
    if swapped_axes:
        images = torch.fft.fftshift(images, swapped_axes)
    warnings = _split_object_warnings(images, settings)
    images = crop.turned(crop_or_pad(images, crop.in_view))
    power = _power(images)
    cropped = _cropped_share(power, crop.kept, noise_to_mean)
    fine_images = crop.fine_images(images)
    images = crop.images(images)

    image = images[0]
    fine_image = None if fine_images is None else fine_images[0]
    coarse_maps = support = rss = None
    if scan.coils == 1 and own_maps is not None and len(own_maps) > 1:  # a combined image, to be scanned with those
        coarse_maps, support = _coarse_maps(images, crop.maps(torch.from_numpy(_unit_peak(own_maps))), settings)
        if _drops_signal(image * support, images, noise_to_mean):
            warnings.append("the coil maps leave out bright signal, which raises the PSNR; check data.maps")
        image = image * support
    elif scan.coils > 1:
        own = None if own_maps is None else crop.maps(torch.from_numpy(_whitened(scan, own_maps)))
        coarse_maps, support = _coarse_maps(images, own, settings)
        maps = expand_maps(coarse_maps, support, periodic=True)
        image = torch.linalg.vecdot(maps, images, dim=0)
        if fine_images is not None:
            fine_maps = interpolate_complex(crop_or_pad(maps, crop.resampled), fine_images.shape[1:])
            fine_image = torch.linalg.vecdot(fine_maps, fine_images, dim=0)
        rss = _power(images).sqrt()
        if _drops_signal(image, images, noise_to_mean):
            remedy = "try a lower data.espirit.crop, or data.maps" if own is None else "check data.maps"
            warnings.append(f"the coil maps drop bright signal, which raises the PSNR; {remedy}")
    if not image.any():
        return "it shows no object"
    image_peak = peak(image)
    scale = float(np.abs(values).max()) * float(image_peak)
    rss = None if rss is None else rss / image_peak
    fine = None if fine_image is None else FineImage(fine_image, tuple(crop.resampled))
    prepared = PreparedSlice(image / image_peak, coarse_maps, support, rss, scale, t1_s, fine)
    is_noise = is_image and scan.coils == 1 and scan_checks.is_noise_about_a_mean(centred_power)
    return UsableSlice(prepared, _look(power), cropped, warnings, is_noise)


def _size_text(scan: CartesianScan) -> str:
    return f"{scan.count} {slice_or_volume(len(scan.shape))}s of {scan.coils} coils in {len(scan.shape)}D"


def _require_matching_maps(scan: CartesianScan, maps: CartesianScan) -> None:
    """One set of maps may serve all slices, and an image without coils takes any number."""
    has_same_coils = scan.coils in (1, maps.coils)
    has_same_dims = len(maps.shape) == len(scan.shape)
    covers_the_slices = maps.count in (1, scan.count)
    if not (has_same_coils and has_same_dims and covers_the_slices):
        raise BjorkError(f"it has {_size_text(scan)}, and its coil maps have {_size_text(maps)}")


def _t1_s(t1: CartesianScan, index: int, scan: CartesianScan, crop: CropSteps) -> Tensor:
    """One slice of a user's T1 map, which covers what its scan has in view, cropped and turned as that is."""
    if t1.coils != 1 or len(t1.shape) != len(scan.shape) or t1.count not in (1, scan.count):
        raise BjorkError(f"it has {_size_text(scan)}, and its T1 map has {_size_text(t1)}")
    values = torch.from_numpy(t1.read(index % t1.count)).real.nan_to_num(0, 0, 0).clamp_min(0).float()
    if not values.any():
        raise BjorkError("its T1 map holds no positive value")
    if values[values > 0].median() > LONGEST_T1_S:
        values = values / 1e3
    if t1.orientation and scan.orientation:
        turn = Turn.between(t1.orientation, scan.orientation)
        values = _turned(values, turn)
        own_mm, scans_mm = t1.header.fov_mm, scan.header.fov_mm
        if own_mm and scans_mm and not np.allclose(np.take(own_mm, turn.sources), scans_mm, rtol=0.02):
            raise BjorkError("its T1 map has another field of view; resample the map to the scan")
    return crop.maps(values.to(torch.complex64))[0].real.contiguous()


def prepare_scan(
    scan: CartesianScan,
    geometry: Geometry,
    settings: Preparation,
    maps: CartesianScan | None,
    t1: CartesianScan | None = None,
) -> Iterator[UsableSlice | str]:
    """Prepare each slice in turn, or say why it is unusable. A fault of the whole scan raises an error."""
    dims = len(scan.shape)
    if dims != geometry.dims:
        raise BjorkError(f"it is a {dims}D scan of {scan.shape}, and the experiment is {geometry.dims}D")
    if scan.domain == "image" and (mismatch := plane_mismatch(scan.orientation, settings.orientation)):
        raise BjorkError(f"{mismatch}; data.orientation=stored mixes them")
    if maps:
        _require_matching_maps(scan, maps)
    is_image = scan_checks.domain_of(scan, settings.domain) == "image"
    crop = CropSteps.of(scan, geometry, settings)
    for index in range(scan.count):
        own_maps = maps.read(index % maps.count) if maps else None
        t1_s = _t1_s(t1, index, scan, crop) if t1 and dims == 3 else None
        yield prepare_slice(scan.read(index), is_image, scan, crop, settings, own_maps, t1_s)
