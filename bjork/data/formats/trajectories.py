"""Reads and writes a trajectory in any format."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bjork.core.errors import BjorkError, naming
from bjork.core.kspace.file import TrajectoryFields
from bjork.core.kspace.trajectory import Trajectory
from bjork.core.notes import warn
from bjork.core.settings import size_fault
from bjork.data.arrays.contents import MAX_TRAJECTORY_BYTES
from bjork.data.arrays.coordinates import (
    NO_UNITS,
    USUAL_EXTENT,
    Coordinates,
    OwnGrid,
    settled,
    settled_geometry,
    stated_dims,
    without_flat_axis,
)
from bjork.data.arrays.masks import lines_of_mask, mask_among, mask_of
from bjork.data.arrays.settings import Hints, MaskHints, Units
from bjork.data.formats import format_of, named_arrays, native, reader_for, writer_for


@dataclass(frozen=True)
class ReadTrajectory:
    trajectory: Trajectory
    layout: str
    units: Units
    fixed_units: bool
    has_dwell: bool  # from the file or the hints, and not the usual one

    @property
    def extent(self) -> float:
        """How far it reaches, as a share of the Nyquist edge."""
        shares = np.abs(self.trajectory.k) / self.trajectory.geometry.nyquist_per_m
        return float(shares.max())


def _interpret(coordinates: Coordinates, hints: Hints, usual_dwell_us: float | None) -> ReadTrajectory:
    shots, samples, _ = coordinates.k.shape
    if hints.samples not in (None, samples):
        raise BjorkError(f"its shots have {samples} samples, not samples={hints.samples}")
    if fault := size_fault(shots, samples):
        raise BjorkError(fault)
    dims = stated_dims(hints) or sum(size > 1 for size in coordinates.matrix or ())
    coordinates = without_flat_axis(replace(coordinates, k=np.array(coordinates.k, np.float64)), dims)
    k = coordinates.k
    if (units := coordinates.units or hints.units) is None:
        raise BjorkError(NO_UNITS)
    geometry = settled_geometry(hints, coordinates.fov_mm, coordinates.matrix, k.shape[2])
    given_dwell_us = hints.dwell_us or (None if coordinates.dwell_us else usual_dwell_us)
    (dwell_us,) = settled("dwell_us", given_dwell_us, coordinates.dwell_us, 1)
    own_grid = coordinates.units_grid or OwnGrid(coordinates.fov_mm, coordinates.matrix)
    k_per_m = k * own_grid.unit_per_m(units, geometry)
    fields = TrajectoryFields(k_per_m, dwell_us / 1e6, geometry, None, coordinates.learned_for)
    trajectory = Trajectory.without_copy(fields._replace(played_oversampling=coordinates.played_oversampling))
    has_dwell = bool(hints.dwell_us or coordinates.dwell_us)
    return ReadTrajectory(trajectory, coordinates.layout, units, coordinates.fixed_units, has_dwell)


def _coordinates(path: Path, hints: Hints) -> tuple[Coordinates, Hints]:
    """Those that a file holds, or those of its sampling mask, with the hints that are left to apply."""
    reader = native if path.is_dir() else reader_for(path, "reads")
    readout_axis = hints.readout_axis if isinstance(hints, MaskHints) else None
    if not path.is_dir() and format_of(path, "arrays"):
        mask = mask_among(named_arrays(path, MAX_TRAJECTORY_BYTES), hints.variable)
        if mask is not None:
            return lines_of_mask(mask, hints, readout_axis)
    if readout_axis is not None:
        raise BjorkError("readout_axis is for a sampling mask, and this holds no array of 0 and 1 alone")
    return reader.read_trajectory(path, hints), hints


def read_any_trajectory(path: Path, hints: Hints, usual_dwell_us: float | None = None) -> ReadTrajectory:
    """Read a file or a run folder, with errors that name it. The usual dwell time applies if none is stated."""
    try:
        read = _interpret(*_coordinates(path, hints), usual_dwell_us)
    except BjorkError as error:
        raise BjorkError(str(error) if str(path) in str(error) else f"{path}: {error}") from error
    if not USUAL_EXTENT[0] <= read.extent <= USUAL_EXTENT[1]:
        reach = f"{path} reaches {read.extent:.3g} times the Nyquist edge."
        warn(f"{reach} Check units, fov_mm and matrix.", about="job", path=path)
    return read


def write_any_trajectory(path: Path, trajectory: Trajectory, units: Units | None) -> str:
    """Write a trajectory, by default in the format's usual units, and say what was written."""
    writer = writer_for(path, "writes")
    if units not in (None, *writer.UNITS):
        raise BjorkError(f"cannot write {path} in {units}: it takes {', '.join(dict.fromkeys(writer.UNITS))}")
    return writer.write_trajectory(path, trajectory, units or writer.UNITS[0])


def write_mask(path: Path, trajectory: Trajectory) -> str:
    writer = writer_for(path, "masks")
    with naming(f"cannot write {path}"):
        mask = mask_of(trajectory)
    writer.write_mask(path, mask)
    return f"a sampling mask {mask.squeeze().shape} of {mask.sum():,} lines along axis {trajectory.readout_axis}"
