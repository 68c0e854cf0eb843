"""The tests that a scan and its slices must pass."""

import numpy as np
import torch

from bjork.data.centre import coil_power, rolled
from bjork.errors import BjorkError
from bjork.formats.scan import OTHER_ORDER, Scan
from bjork.formats.settings import Domain
from bjork.operators.grids import to_image

MIN_CENTRE_TO_EDGE_POWER = 3  # noise gives 1; anatomy gives hundreds
LEAST_PARTIAL_FOURIER = 0.52  # of the lines that the header lists
WIDER = 2.5  # an axis whose power spreads this much wider than its transform's is not in k-space


def _acquired_box(acquired: np.ndarray, listed_lines: int | None) -> tuple[slice, ...]:
    """The part of k-space inside the zero padding. Gaps in there mean that the scan is undersampled."""
    box = []
    for axis in range(acquired.ndim):
        lines = np.flatnonzero(np.moveaxis(acquired, axis, 0).reshape(acquired.shape[axis], -1).any(1))
        span = lines[-1] + 1 - lines[0]
        box.append(slice(lines[0], lines[-1] + 1))
        listed = min(listed_lines or 0, acquired.shape[1]) if axis == 1 else 0
        if span < LEAST_PARTIAL_FOURIER * listed:
            span = listed
        if span - len(lines) > max(2, 0.02 * span):
            raise BjorkError(f"it is undersampled ({len(lines)} of {span} lines), so it has no ground truth")
    inside = acquired[tuple(box)]
    # Elliptical scanning leaves out the corners, and loses no more than resolution.
    radius = sum(axis**2 for axis in np.meshgrid(*(np.linspace(-1, 1, n) for n in inside.shape), indexing="ij"))
    zeros = np.count_nonzero(~inside & (radius <= 1)) / max(int(np.count_nonzero(radius <= 1)), 1)
    if zeros > 0.1:
        raise BjorkError(f"it is undersampled ({1 - acquired.mean():.1%} zeros), so it has no ground truth")
    return tuple(box)


def require_fully_sampled(power: np.ndarray, shift: tuple[int, ...], listed_lines: int | None) -> None:
    """The zero padding may lie at the edges as the file has them, or as they are after centring."""
    try:
        _acquired_box(power > 0, listed_lines)
    except BjorkError:
        _acquired_box(rolled(power > 0, shift), listed_lines)


def value_fault(values: np.ndarray) -> str | None:
    if not np.isfinite(values).all():
        return "it holds non-finite values (NaN or infinity)"
    return None if values.any() else "it is empty (all zeros)"


def is_only_noise(centred_power: np.ndarray) -> bool:
    centre = centred_power[tuple(slice(n // 2 - min(8, n // 8), n // 2 + min(8, n // 8)) for n in centred_power.shape)]
    return bool(centre.mean() < MIN_CENTRE_TO_EDGE_POWER * np.median(centred_power[centred_power > 0]))


def _profiles(power: np.ndarray) -> list[np.ndarray]:
    return [np.moveaxis(power, axis, 0).reshape(size, -1).sum(1) for axis, size in enumerate(power.shape)]


def _width(profile: np.ndarray) -> float:
    """How many entries share the power: a few in k-space, and most of them in an image."""
    return float(profile.sum() ** 2 / np.square(profile).sum())


def _typical_slice(scan: Scan) -> np.ndarray | None:
    """The usable one nearest to the middle, with a peak of 1."""
    for index in sorted(range(scan.count), key=lambda index: abs(index - scan.count // 2)):
        if value_fault(values := scan.read(index)) is None:
            return (values / np.abs(values).max()).astype(np.complex64)
    return None


def domain_of(scan: Scan, stated: Domain) -> Domain:
    """Whether the scan holds k-space or images. Unless the user has said so, values that are neither are refused."""
    if scan.domain == "image" or stated != "auto":
        return "image" if scan.domain == "image" else stated
    if (values := _typical_slice(scan)) is None:
        return "kspace"
    transformed = to_image(torch.from_numpy(values), len(scan.shape)).numpy()
    here, there = (np.array([_width(p) for p in _profiles(coil_power(x))]) for x in (values, transformed))
    by_coil = np.square(np.abs(values)).reshape(scan.coils, -1).sum(1)
    coils_peak_like_kspace = (
        _width(by_coil) < scan.coils / 4 and abs(by_coil.argmax() - scan.coils / 2) < scan.coils / 4
    )
    axes = f"(coil, {', '.join('xyz'[: len(scan.shape)])}) = {values.shape}"
    if coils_peak_like_kspace and (here > np.array(scan.shape) / 4).any():
        raise BjorkError(f"taken as {axes}, its coil axis looks like k-space and another does not; {OTHER_ORDER}")
    if (here > there).all() and (here > 1.5 * there).any():
        if scan.domain == "auto":
            return "image"
        raise BjorkError("it looks like images, not k-space; set data.domain=image, or else data.domain=kspace")
    if len(odd := np.flatnonzero(here > WIDER * there)):
        raise BjorkError(
            f"taken as {axes}, {'xyz'[odd[0]]} does not look like k-space; transform that axis, "
            f"or insist with data.domain=kspace; {OTHER_ORDER}"
        )
    return "kspace"


def split_axes(image_power: np.ndarray) -> list[int]:
    """The axes on which the image is dark in the middle and bright at the edges, as after a missing ``ifftshift``."""
    found = []
    for axis, profile in enumerate(_profiles(image_power)):
        band = np.arange(-(len(profile) // 40) - 1, len(profile) // 40 + 1)
        if profile[band + len(profile) // 2].min() < 0.2 * profile[band].min() > 0.05 * profile.mean():
            found.append(axis)
    return found
