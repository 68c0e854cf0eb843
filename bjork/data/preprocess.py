"""From a scan's values to reference images and coarse coil maps on the experiment's grid."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bjork.coils.espirit import coarse_espirit
from bjork.data.centre import coil_power, rolled, shift_to_centre
from bjork.data.faults import domain_of, is_only_noise, require_fully_sampled, split_axes, value_fault
from bjork.data.fitting import Fit
from bjork.data.settings import Preparation
from bjork.errors import BjorkError
from bjork.formats.scan import Scan
from bjork.operators.grids import crop_or_pad, expand_maps, peak, to_image, to_kspace
from bjork.settings import Geometry

BRIGHT = 0.02  # of the peak's power, so 14% of its magnitude
ABOVE_NOISE = 4  # times the noise's power
NOTABLE_DROP = 0.005  # of the bright voxels
LOOK_CELLS, LOOK_LEVELS = 16, 64


@dataclass(frozen=True)
class Prepared:
    """A slice, cropped but not yet padded to the matrix. A single-coil slice has no maps and no support."""

    image: Tensor
    coarse_maps: Tensor | None = None
    support: Tensor | None = None
    scale: float = 1  # the peak that the image had in its file
    is_enlarged: bool = False  # whether it is to be scanned as a head that fills the field of view


@dataclass(frozen=True)
class Usable:
    """A prepared slice, and what was noticed on the way.

    Attributes:
        look: a hash of its thumbnail. A copy has the same one under any name, scale, format or echo position.
        cropped: the share of its bright signal that lies outside the experiment's grid.
        doubts: what may be wrong with it.
    """

    prepared: Prepared
    look: int
    cropped: float
    doubts: list[str]


def _look(power: Tensor) -> int:
    cells = [min(size, LOOK_CELLS) for size in power.shape]
    thumbnail = torch.nn.functional.interpolate(power[None, None], cells, mode="area").sqrt()
    return zlib.crc32((LOOK_LEVELS * thumbnail / thumbnail.max()).round().to(torch.uint8).numpy().tobytes())


def _power(images: Tensor) -> Tensor:
    return torch.view_as_real(images).square().sum((0, -1))


def _bright(power: Tensor, noise_to_mean: float) -> Tensor:
    return power > max(BRIGHT * power.max(), ABOVE_NOISE * noise_to_mean * power.mean())


def _mixed(scan: Scan, values: np.ndarray) -> np.ndarray:
    """Whitened, with a peak of about 1 whatever the file's scale."""
    values = (values / np.abs(values).max()).astype(np.complex64)
    return values if scan.whitening is None else np.tensordot(scan.whitening.astype(np.complex64), values, 1)


def _maps(images: Tensor, own: Tensor | None, settings: Preparation) -> tuple[Tensor, Tensor]:
    """Coarse maps, rounded as the cache keeps them, and their support."""
    if own is None:
        coarse, support = coarse_espirit(to_kspace(images, images.ndim - 1), **settings.espirit.model_dump())
    else:
        norm = _power(own).sqrt()
        support = norm > 1e-3 * norm.max()
        coarse = own * support / norm.clamp_min(1e-30)
    return torch.view_as_complex(torch.view_as_real(coarse.contiguous()).half().float()), support


def prepare_slice(
    values: np.ndarray, is_image: bool, scan: Scan, fit: Fit, settings: Preparation, own_maps: np.ndarray | None
) -> Usable | str:
    """The reference is ``Σ conj(maps) · coil image`` with a peak of 1. Returns the cause if the slice is unusable."""
    if fault := value_fault(values):
        return fault
    if own_maps is not None and (fault := value_fault(own_maps)):
        return f"its coil maps are unusable: {fault}"
    dims = len(scan.shape)
    kspace = _mixed(scan, values)
    kspace = to_kspace(torch.from_numpy(kspace), dims).numpy() if is_image else kspace
    kspace_power = coil_power(kspace)
    shift = shift_to_centre(kspace_power)
    if not is_image:
        require_fully_sampled(kspace_power, shift, scan.header.acquired_lines)
    if is_only_noise(rolled(kspace_power, shift)):
        return "it holds only noise"
    noise_to_mean = float(np.median(kspace_power[kspace_power > 0]) / kspace_power.mean())  # an upper bound

    images = to_image(torch.from_numpy(rolled(kspace, shift)), dims)
    if swapped := [axis + 1 for axis in settings.swap_halves if axis < dims]:
        images = torch.fft.fftshift(images, swapped)
    doubts = []
    if axes := split_axes(_power(images).numpy()):
        remedy = ",".join(map(str, sorted({*axes} ^ {*settings.swap_halves})))
        doubts.append(f"the object is split over the image's edges; 'data.swap_halves=[{remedy}]' joins it")
    images = crop_or_pad(images, fit.in_view)
    power = _power(images)
    signal = power.sqrt() * _bright(power, noise_to_mean)
    cropped = 1 - float(crop_or_pad(signal, fit.kept).sum() / signal.sum()) if signal.any() else 0

    images = fit.images(images)
    image, coarse, support = images[0], None, None
    if scan.coils > 1:
        own = None if own_maps is None else fit.maps(torch.from_numpy(_mixed(scan, own_maps)))
        coarse, support = _maps(images, own, settings)
        image = torch.linalg.vecdot(expand_maps(coarse, support, periodic=True), images, dim=0)
        bright = _bright(_power(images), noise_to_mean)
        dropped = bright & (_power(image[None]) < _power(images) / 2)
        if dropped.sum() > NOTABLE_DROP * bright.sum():
            remedy = "check data.maps" if own is not None else "try a lower data.espirit.crop, or data.maps"
            doubts.append(f"the coil maps drop bright signal, which raises the PSNR; {remedy}")
    if not image.any():
        return "it shows no object"
    scale = float(np.abs(values).max()) * float(peak(image))
    return Usable(Prepared(image / peak(image), coarse, support, scale), _look(power), cropped, doubts)


def prepare_scan(scan: Scan, geometry: Geometry, settings: Preparation, maps: Scan | None) -> Iterator[Usable | str]:
    """Each slice in turn. Raises for a fault of the whole scan."""
    if len(scan.shape) != geometry.dims:
        raise BjorkError(f"it is a {len(scan.shape)}D scan of {scan.shape}, and the experiment is {geometry.dims}D")
    if maps and (maps.coils != scan.coils or len(maps.shape) != geometry.dims or maps.count not in (1, scan.count)):
        sizes = (f"{one.count} slices of {one.coils} coils in {len(one.shape)}D" for one in (scan, maps))
        raise BjorkError("it has {}, and its coil maps have {}".format(*sizes))
    is_image = domain_of(scan, settings.domain) == "image"
    fit = Fit.of(scan, geometry, settings.resample)
    for index in range(scan.count):
        own_maps = maps.read(index % maps.count) if maps else None
        yield prepare_slice(scan.read(index), is_image, scan, fit, settings, own_maps)
