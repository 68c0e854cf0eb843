"""Measured gradient responses (GIRFs)."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import fft

from bjork.core.errors import BjorkError, naming
from bjork.core.files import atomic
from bjork.core.notes import remark
from bjork.data.arrays.contents import MAX_TRAJECTORY_BYTES, NamedArrays
from bjork.data.arrays.settings import GradientErrors
from bjork.data.formats import named_arrays
from bjork.scanner.girf import Girf

VERSION = 1
OWN_ARRAYS = {"frequency_hz", "response"}
AXES = "xyz"
SIZES_BESIDE = ({3}, {3, 4})  # beside the long axis. Of four outputs, the first is B0.
LEAST_LENGTH = 5
SLOW_HZ = 300  # any gradient system follows this
SLOW_TOLERANCE = 0.3
LEAST_REACH_HZ = 1000
LONGEST_DELAY_S = 200e-6  # from time 0 to the peak of an impulse response
FREQUENCY_NAME = re.compile(r"(^|\.)f(_?k?hz)?$|freq", re.IGNORECASE)
AXIS_IN_NAME = re.compile(r"(?:^|[^a-z]|girf|gstf|g)([xyz])(?![a-z])", re.IGNORECASE)


class _Spectrum(NamedTuple):
    """``response`` is ``(axis, n)`` for ``(n,)`` frequencies in any order. ``axes`` is empty if it is not stated."""

    frequency_hz: np.ndarray
    response: np.ndarray
    axes: str = AXES


def _has_three_axes(array: np.ndarray) -> bool:
    *short, long = sorted(array.squeeze().shape or (1,))
    has_axes = len(short) <= 2 and set(short) in SIZES_BESIDE
    return array.dtype.kind in "cf" and long >= LEAST_LENGTH and has_axes


def _is_row(array: np.ndarray) -> bool:
    return array.dtype.kind in "cfiu" and array.squeeze().ndim == 1 and array.size >= LEAST_LENGTH


def _is_scale(array: np.ndarray) -> bool:
    """Whether it lists frequencies or times."""
    return _is_row(array) and array.dtype.kind != "c" and bool((np.diff(array.squeeze()) > 0).all())


def _own_axes(array: np.ndarray) -> np.ndarray:
    """``(axis, n)``: what each axis makes of its own input."""
    array = np.atleast_2d(array.squeeze())
    array = np.moveaxis(array, int(np.argmax(array.shape)), -1)
    if array.ndim == 2:
        return array
    without_b0 = array[-3:, -3:]
    return np.stack([without_b0[axis, axis] for axis in range(3)])


def _stated(arrays: NamedArrays) -> _Spectrum:
    """A row for each axis, or for those that ``axes`` names. A row of NaN is an axis that was not measured."""
    if np.any(arrays.get("format_version", VERSION) != VERSION):
        raise BjorkError("it was written by a later release of Bjork")
    frequency_hz, response = arrays["frequency_hz"].squeeze(), np.atleast_2d(arrays["response"])
    is_numeric = frequency_hz.dtype.kind in "fiu" and response.dtype.kind in "cfiu"
    if not is_numeric or frequency_hz.ndim != 1 or response.shape[1:] != frequency_hz.shape or len(response) > 3:
        shapes = f"{frequency_hz.shape} and {response.shape}"
        raise BjorkError(f"frequency_hz must be real (n,) and response complex (3, n), not {shapes}")
    axes = {1: "", 2: "xy", 3: AXES}[len(response)]
    if "axes" in arrays and len(response) < 3:
        axes = "".join(np.ravel(arrays["axes"]).astype(str)).lower()
        if len(set(axes) & set(AXES)) != len(axes) or len(axes) != len(response):
            raise BjorkError(f"axes must name {len(response)} of x, y and z, one for each row of response")
    is_measured = ~np.isnan(response).all(1)
    if is_measured.any() and not is_measured.all():
        return _Spectrum(frequency_hz, response[is_measured], "".join(np.array(list(axes))[is_measured]))
    return _Spectrum(frequency_hz, response, axes)


def _candidates(arrays: NamedArrays) -> list[np.ndarray]:
    """Toolboxes keep the impulse response beside the spectrum, and then the spectrum is taken."""
    found = [array for array in arrays.values() if _has_three_axes(array)]
    found = found or [array for array in arrays.values() if _is_row(array) and not _is_scale(array)]
    return [array for array in found if np.iscomplexobj(array)] or found


def _listed_frequencies_hz(arrays: NamedArrays, length: int) -> np.ndarray | None:
    for name, array in arrays.items():
        if FREQUENCY_NAME.search(name) and _is_scale(array) and array.size == length:
            frequencies = array.squeeze().astype(float)
            if frequencies.max() >= LEAST_REACH_HZ:
                return frequencies
            remark(f"The GIRF's frequencies end at {frequencies.max():g}, so they are taken as kHz.")
            return 1e3 * frequencies
    return None


def _from_time_zero(impulses: np.ndarray, raster_s: float) -> np.ndarray:
    """Time 0 lies in the middle or at the start, whichever the peak is near."""
    length = impulses.shape[1]
    peak = int(np.abs(impulses).sum(0).argmax())
    from_middle, from_start = abs(peak - length // 2), min(peak, length - peak)
    if min(from_middle, from_start) * raster_s > LONGEST_DELAY_S:
        raise BjorkError(f"its impulse response peaks at index {peak} of {length}; time 0 must be its centre or start")
    if from_middle <= from_start:
        return fft.ifftshift(impulses, 1)
    remark("The GIRF's impulse response is taken to start at time 0.")
    return impulses


def _bare(array: np.ndarray, arrays: NamedArrays, raster_us: float | None) -> _Spectrum:
    """A complex array is a spectrum, with 0 Hz at ``n // 2`` unless it is listed. A real one is an impulse response."""
    values = _own_axes(array)
    axes = AXES if len(values) == 3 else ""
    is_spectrum = np.iscomplexobj(values)
    if is_spectrum and (listed_hz := _listed_frequencies_hz(arrays, values.shape[1])) is not None:
        return _Spectrum(listed_hz, values, axes)
    if raster_us is None:
        raise BjorkError("it does not state its axis; set girf_raster_us to its time step, which is 1 / its bandwidth")
    frequency_hz = fft.fftfreq(values.shape[1], raster_us * 1e-6)
    response = fft.ifftshift(values, 1) if is_spectrum else fft.fft(_from_time_zero(values, raster_us * 1e-6))
    return _Spectrum(frequency_hz, response, axes)


def _checked(spectrum: _Spectrum) -> _Spectrum:
    """From 0 Hz up. A real system's response to negative frequencies mirrors that."""
    frequency_hz, response, axes = spectrum
    if not (np.isfinite(frequency_hz).all() and np.isfinite(response).all()):
        raise BjorkError("it holds NaN or infinite values")
    if frequency_hz.max() < LEAST_REACH_HZ:
        raise BjorkError(f"its frequencies end at {frequency_hz.max():g} Hz; check their unit")
    order = np.argsort(frequency_hz)
    order = order[frequency_hz[order] >= 0]
    frequency_hz, response = frequency_hz[order].astype(float), response[:, order]
    if frequency_hz[0] > 0:
        frequency_hz = np.r_[0, frequency_hz]
        response = np.c_[np.abs(response[:, 0]), response]
    slow = response[:, frequency_hz <= SLOW_HZ]
    if np.abs(slow - 1).max() > SLOW_TOLERANCE:
        worst = slow.flat[np.abs(slow - 1).argmax()]
        raise BjorkError(f"its response to slow gradients is {worst:.2g}, not about 1; check its scale and its centre")
    return _Spectrum(frequency_hz, response, axes)


def _only_response(arrays: NamedArrays, raster_us: float | None) -> _Spectrum:
    """Of several arrays, such as a response and its B0 term, the one that follows slow gradients."""
    spectra, refusals = [], []
    for array in _candidates(arrays):
        try:
            spectra.append(_checked(_bare(array, arrays, raster_us)))
        except BjorkError as error:
            refusals.append(error)
    if refusals and not spectra:
        raise refusals[0]
    if len(spectra) != 1:
        raise BjorkError(
            f"it has {len(spectra)} arrays of a response's shape: (n,), (3, n), (3, 3, n) or (3, 4, n), in any order. "
            "An .npz file with frequency_hz and response needs no guess"
        )
    return spectra[0]


def _read_spectrum(path: Path, raster_us: float | None) -> _Spectrum:
    with naming(path):
        arrays = named_arrays(path, MAX_TRAJECTORY_BYTES)
        return _checked(_stated(arrays)) if arrays.keys() >= OWN_ARRAYS else _only_response(arrays, raster_us)


def files_of_axes(path: Path) -> dict[str, Path]:
    """Find the files whose names differ from this one's only in an axis, as ``GIRF_X`` and ``GIRF_Y`` do."""
    places = [match.start(1) for match in AXIS_IN_NAME.finditer(path.stem)]
    if not places:
        return {}
    before, letter, after = path.name[: places[-1]], path.name[places[-1]], path.name[places[-1] + 1 :]
    paths = {axis: path.with_name(before + (axis.upper() if letter.isupper() else axis) + after) for axis in AXES}
    return {axis: twin for axis, twin in paths.items() if twin.is_file()}


def _spectra_by_axis(path: Path, raster_us: float | None) -> dict[str, _Spectrum]:
    """Each has one row."""
    spectrum = _read_spectrum(path, raster_us)
    if spectrum.axes:
        return {axis: spectrum._replace(response=row[None]) for axis, row in zip(spectrum.axes, spectrum.response)}
    spectra = {axis: _read_spectrum(twin, raster_us) for axis, twin in files_of_axes(path).items()}
    if not spectra or any(len(other.response) > 1 for other in spectra.values()):
        remedy = "name the files like GIRF_X and GIRF_Y, or add an array axes"
        raise BjorkError(f"{path} holds one axis's response, and does not say which; {remedy}")
    if len(spectra) > 1:
        remark(f"The GIRFs of {', '.join(spectra)} are taken from the files whose names differ in that letter.")
    return spectra


def read_girf(path: Path, raster_us: float | None) -> Girf:
    """Read a measured GIRF, with errors that name its file. An axis that it lacks is taken as perfect.

    ``raster_us`` is the time step of a file that states no frequencies.
    """
    spectra = _spectra_by_axis(path, raster_us)
    frequency_hz = np.unique(np.concatenate([spectrum.frequency_hz for spectrum in spectra.values()]))
    response = np.ones((3, len(frequency_hz)), complex)
    for axis, spectrum in spectra.items():
        response[AXES.index(axis)] = Girf(spectrum.frequency_hz, spectrum.response.repeat(3, 0)).at(frequency_hz)[:, 0]
    if missing := [axis for axis in AXES if axis not in spectra]:
        remark(f"The GIRF has no response for {' or '.join(missing)}, so the gradients are taken as perfect there.")
    return Girf(frequency_hz, response)


def write_girf(path: Path, frequency_hz: np.ndarray, response: np.ndarray, noise: np.ndarray, axes: str) -> None:
    """The response and its standard error are ``(axis, frequency)``. ``axes`` names the rows, as in ``xy``."""
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.savez(file, format_version=VERSION, frequency_hz=frequency_hz, response=response, noise=noise, axes=axes)


def girf_of(errors: GradientErrors) -> Girf:
    measured = Girf() if errors.girf is None else read_girf(errors.girf, errors.girf_raster_us)
    return measured.delayed(np.array(errors.delays_us) * 1e-6)
