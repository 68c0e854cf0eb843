"""Converts trajectories between formats. Units come from the user or the format, never from the values."""

import logging
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import scipy.io
from pydantic import BeforeValidator, Field

from bjork.errors import BjorkError
from bjork.files import atomic, write_csv
from bjork.formats.arrays import read_array
from bjork.formats.bart import read_cfl, write_cfl
from bjork.hardware.scanner import GAMMA_HZ_PER_T, Scanner
from bjork.sequence.read import read_sequence, sampled_positions
from bjork.settings import DwellMicroseconds, Geometry, Millimetres, Settings, UserPath, Voxels
from bjork.trajectory.file import FORMAT_VERSION, Trajectory, read_trajectory, write_trajectory

log = logging.getLogger(__name__)
Units = Literal["per_m", "rad_per_voxel", "cycles_per_voxel", "cycles_per_fov"]
PerAxis = BeforeValidator(lambda value: (value,) if isinstance(value, int | float) else value)
INPUTS = (".h5", ".npy", ".npz", ".mat", ".cfl", ".hdr", ".seq")
OUTPUTS = (".h5", ".npy", ".mat", ".cfl", ".csv")
USUAL_EXTENT = (0.6, 1.25)  # of the Nyquist edge; a wrong unit is off by a factor of 2 or more


class Conversion(Settings):
    """docs/formats.md describes each key."""

    input: UserPath
    output: UserPath
    units: Units | None = None
    output_units: Units | None = None
    fov_mm: Annotated[tuple[Millimetres, ...], PerAxis] | None = None
    matrix: Annotated[tuple[Voxels, ...], PerAxis] | None = None
    dwell_us: DwellMicroseconds | None = None
    variable: str | None = None
    samples: Annotated[int, Field(ge=3)] | None = None
    coordinate_axis: Annotated[int, Field(ge=-3, le=2)] | None = None
    order: Literal["shots_first", "samples_first"] | None = None


@dataclass(frozen=True)
class Content:
    """Coordinates as ``(shots, samples, dims)``, with whatever else their file states."""

    k: np.ndarray
    layout: str
    units: Units | None = None
    dwell_us: float | None = None
    fov_mm: tuple[float, ...] | None = None
    matrix: tuple[int, ...] | None = None


def per_m(units: Units, geometry: Geometry) -> np.ndarray:
    """One of ``units`` in 1/m, on each axis."""
    edge = geometry.nyquist_per_m
    scales = {"rad_per_voxel": edge / math.pi, "cycles_per_voxel": 2 * edge, "cycles_per_fov": 1 / geometry.fov_m}
    return scales.get(units, np.ones(geometry.dims))


def _stated_dims(settings: Conversion) -> int | None:
    return next((len(v) for v in (settings.matrix, settings.fov_mm) if v and len(v) > 1), None)


def _coordinate_axis(shape: tuple[int, ...], settings: Conversion) -> int:
    if settings.coordinate_axis is not None:
        axes = [settings.coordinate_axis % len(shape)]
    else:
        axes = [axis for axis, size in enumerate(shape) if size in (2, 3)]
        axes = [axis for axis in axes if shape[axis] == _stated_dims(settings)] or axes
    if len(axes) > 1:
        raise BjorkError(f"axis {axes[0]} or {axes[-1]} of {shape} may hold the coordinates; set coordinate_axis")
    if not axes or shape[axes[0]] not in (2, 3):
        raise BjorkError(f"its real array {shape} has no axis of 2 or 3 coordinates")
    return axes[0]


def _bending(k: np.ndarray, axis: int) -> float:
    return float(np.abs(np.diff(k.astype(float), 2, axis)).mean())


def _arrange(array: np.ndarray, settings: Conversion) -> Content:
    shape, array = array.shape, array.squeeze()
    if array.dtype.kind not in "cfiu" or array.size < 3:
        raise BjorkError(f"its array is {array.dtype} {shape}, which holds no coordinates")
    if array.dtype.kind == "c" and array.imag.any():
        k, layout = np.stack([array.real, array.imag], -1), "complex, with the real part on axis 0"
    else:
        axis = _coordinate_axis(array.shape, settings)
        k, layout = np.moveaxis(array.real, axis, -1), f"coordinates along axis {axis}"
    if k.ndim not in (2, 3):
        raise BjorkError(f"its array {shape} is not shots × samples, complex or with an axis of coordinates")
    if k.ndim == 2:
        return Content(k[None], f"{shape}, {layout}, one shot")
    if settings.order is None and k.shape[0] == k.shape[1]:
        raise BjorkError(f"its array {shape} has as many shots as samples; set order=shots_first or samples_first")
    order = settings.order or ("samples_first" if k.shape[0] > k.shape[1] else "shots_first")
    k = k.swapaxes(0, 1) if order == "samples_first" else k
    if settings.order is None and len(k) > 2 and 10 * _bending(k, 0) < _bending(k, 1):
        log.warning(
            "%s: the longer axis is taken as the samples, but the path is far smoother along the other. "
            "If it has %d shots of %d samples, add order=%s.",
            settings.input,
            k.shape[1],
            len(k),
            "shots_first" if order == "samples_first" else "samples_first",
        )
    return Content(k, f"{shape}, {layout}, {order}")


def _read_bart(settings: Conversion) -> Content:
    array = read_cfl(settings.input)
    if array.ndim < 2 or len(array) not in (2, 3) or array.imag.any():
        return _arrange(array, settings)
    k = array.real.reshape(*array.shape[:2], -1, order="F").T
    k = k.swapaxes(0, 1) if settings.order == "shots_first" else k
    return Content(k, f"{array.squeeze().shape}, in BART's order", settings.units or "cycles_per_fov")


def _read_pulseq(path: Path, samples: int | None) -> Content:
    sequence = read_sequence(path, Scanner())
    k, dwell_s = sampled_positions(sequence, samples)
    fov, matrix = (np.ravel(sequence.definitions.get(key, [])) for key in ("FOV", "Matrix"))
    stated_fov = tuple(fov * 1000) if fov.dtype.kind == "f" and len(fov) and fov.max() <= 2 else None
    stated_matrix = tuple(map(int, matrix)) if matrix.dtype.kind == "f" and len(matrix) else None
    return Content(k, "Pulseq, one shot per excitation", "per_m", dwell_s * 1e6, stated_fov, stated_matrix)


def _read(settings: Conversion) -> Content:
    path, suffix = settings.input, settings.input.suffix.lower()
    if not path.exists():
        raise BjorkError("it does not exist")
    if suffix == ".h5" or path.is_dir():
        stored = read_trajectory(path)
        geometry = stored.geometry
        return Content(stored.k, "trajectory.h5", "per_m", stored.dwell_s * 1e6, geometry.fov_mm, geometry.matrix)
    if suffix not in INPUTS:
        raise BjorkError(f"its format is not one of {', '.join(INPUTS)}")
    if suffix == ".seq":
        return _read_pulseq(path, settings.samples)
    if suffix in (".cfl", ".hdr"):
        return _read_bart(settings)
    array, name = read_array(path, settings.variable)
    content = _arrange(array, settings)
    return Content(content.k, f"{name} {content.layout}" if name else content.layout)


def _settle(name: str, given: object, stated: object, count: int) -> tuple:
    """The user's value, or else the file's, ``count`` times."""
    if given is None and stated is None:
        raise BjorkError(f"it does not state {name}; set {name}=…")
    own = None if stated is None else np.ravel(np.array(stated))[:count]
    values = np.ravel(np.array(own if given is None else given))
    if len(values) not in (1, count):
        raise BjorkError(f"{name} has {len(values)} values, but the trajectory has {count} axes")
    if own is not None and not np.allclose(values[: len(own)], own, rtol=1e-4):
        log.warning("%s=%s replaces the file's %s.", name, values.tolist(), own.tolist())
    return tuple(np.broadcast_to(values, count).tolist())


def _interpret(content: Content, settings: Conversion) -> tuple[Trajectory, Units]:
    k = content.k.astype(np.float64)
    dims = _stated_dims(settings) or len(content.matrix or ())
    if k.shape[2] == 3 and dims != 3 and np.abs(k[..., 2]).max() <= 2e-3 * np.abs(k).max():
        k = k[..., :2]  # BART and Pulseq give a 2D trajectory a third axis of zeros
    if (units := content.units or settings.units) is None:
        raise BjorkError("it does not state its units; set units=per_m|rad_per_voxel|cycles_per_voxel|cycles_per_fov")
    fov_mm = _settle("fov_mm", settings.fov_mm, content.fov_mm, k.shape[2])
    geometry = Geometry(matrix=_settle("matrix", settings.matrix, content.matrix, k.shape[2]), fov_mm=fov_mm)
    (dwell_us,) = _settle("dwell_us", settings.dwell_us, content.dwell_us, 1)
    return Trajectory(k * per_m(units, geometry), dwell_us / 1e6, geometry), units


def _output_units(settings: Conversion, input_units: Units, input_states_them: bool) -> Units:
    """Where the input's format fixes its units, ``units`` can only mean the output's."""
    wanted = settings.output_units
    if input_states_them and settings.units != input_units:
        wanted = wanted or settings.units
    suffix = settings.output.suffix.lower()
    if suffix in (".h5", ".csv") and wanted not in (None, "per_m"):
        raise BjorkError(f"{wanted} fits neither {settings.input} ({input_units}) nor a {suffix} file")
    if input_states_them and suffix in (".npy", ".mat", ".cfl"):
        wanted = wanted or settings.units
    return wanted or ("cycles_per_fov" if suffix == ".cfl" else "per_m")


def _write(path: Path, trajectory: Trajectory, units: Units) -> str:
    geometry, suffix = trajectory.geometry, path.suffix.lower()
    k = trajectory.k / per_m(units, geometry)
    if suffix == ".csv":
        gradient = np.diff(k, axis=1) / trajectory.dwell_s / GAMMA_HZ_PER_T * 1e3
        rows = (
            [s, (n + 0.5) * trajectory.dwell_s, *gradient[s, n].tolist()] for s, n in np.ndindex(gradient.shape[:2])
        )
        write_csv(path, ["shot", "time_s", *(f"g{axis}_mT_per_m" for axis in "xyz"[: geometry.dims])], rows)
        return "gradients in mT/m between the samples"
    if suffix == ".cfl":
        write_cfl(path, np.pad(k, [(0, 0), (0, 0), (0, 3 - geometry.dims)]).T)
        return f"(3, samples, shots) in {units}"
    if suffix == ".h5":
        write_trajectory(path, trajectory)
    else:
        with atomic(path) as scratch, scratch.open("wb") as file:
            if suffix == ".npy":
                np.save(file, k)
            else:
                facts = {"dwell_s": trajectory.dwell_s, "fov_m": geometry.fov_m, "matrix": geometry.matrix}
                scipy.io.savemat(file, {"k": k, "units": units, "format_version": FORMAT_VERSION, **facts})
    return f"(shots, samples, dims) in {units}"


def convert(settings: Conversion) -> str:
    """Convert the file, and say what was understood and what was written."""
    source, target = settings.input, settings.output
    if target.suffix.lower() not in OUTPUTS:
        raise BjorkError(f"cannot write {target}: the formats are {', '.join(OUTPUTS)}; bjork export writes .seq")
    sources = (source, source / "trajectory.h5", source.with_suffix(".cfl") if source.suffix == ".hdr" else source)
    if target.resolve() in [path.resolve() for path in sources]:
        raise BjorkError(f"{target} is the input; choose another output")
    try:
        content = _read(settings)
        trajectory, units = _interpret(content, settings)
    except BjorkError as error:
        raise BjorkError(str(error) if str(source) in str(error) else f"{source}: {error}") from error
    extent = float((np.abs(trajectory.k) / trajectory.geometry.nyquist_per_m).max())
    if not USUAL_EXTENT[0] <= extent <= USUAL_EXTENT[1]:
        log.warning("%s reaches %.3g times the Nyquist edge. Check units, fov_mm and matrix.", source, extent)
    written = _write(target, trajectory, _output_units(settings, units, content.dwell_us is not None))
    shots, samples, dims = trajectory.k.shape
    return (
        f"Read {source}: {content.layout}, in {units}.\n"
        f"{shots} shots × {samples} samples in {dims}D at {trajectory.dwell_s * 1e6:g} µs, for {trajectory.geometry}; "
        f"it reaches {extent:.1%} of the Nyquist edge.\nWrote {target}: {written}."
    )
