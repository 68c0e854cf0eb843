"""Opens the raw data together with the source of their positions."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from bjork.core.errors import BjorkError, naming
from bjork.core.files import BART_SUFFIXES
from bjork.core.kspace.file import TrajectoryFields
from bjork.core.kspace.trajectory import Trajectory
from bjork.core.memory import total_bytes
from bjork.data.arrays.contents import pick
from bjork.data.arrays.coordinates import could_be_coordinates, settled_geometry
from bjork.data.arrays.settings import Hints
from bjork.data.formats import format_of, named_arrays, native, pulseq, suffixes
from bjork.data.formats.trajectories import read_any_trajectory
from bjork.data.raw.data import RawData, chosen_measurement
from bjork.data.raw.from_array import array_raw, bart_raw
from bjork.data.raw.readout_positions import ReadoutPositions
from bjork.data.raw.sampling import PositionSource, Sampling
from bjork.data.raw.sequence_positions import SequencePositions
from bjork.data.raw.trajectory_positions import TrajectoryPositions
from bjork.measured.settings import ReconstructSettings

ANY_DWELL_US = 10  # a Trajectory needs one, even where none is known or used
LARGEST_MAPPED_BYTES = 2**50
FOR_TRAJECTORY_FILE = ("trajectory_variable", "order", "samples", "coordinate_axis")


def _trajectory_positions(given: Path | Trajectory, hints: Hints, raw_dwell_s: float | None) -> TrajectoryPositions:
    if isinstance(given, Trajectory):
        own = given.geometry
        geometry = settled_geometry(hints, own.fov_mm, own.matrix, own.dims)
        dwell_s = hints.dwell_us / 1e6 if hints.dwell_us else given.dwell_s
        trajectory = Trajectory.without_copy(TrajectoryFields.of(given)._replace(geometry=geometry, dwell_s=dwell_s))
        return TrajectoryPositions(trajectory, "the trajectory", has_dwell=True, is_for_pulseq=True)
    usual_dwell_us = 1e6 * raw_dwell_s if raw_dwell_s else ANY_DWELL_US
    try:
        read = read_any_trajectory(given, hints, usual_dwell_us)
    except BjorkError as error:  # here, that key is for the raw data
        raise BjorkError(str(error).replace(" variable=", " trajectory_variable=")) from error
    has_dwell = read.has_dwell or bool(raw_dwell_s)
    is_for_pulseq = given.is_dir() or format_of(given, "reads") in (native, pulseq)
    return TrajectoryPositions(read.trajectory, str(given), has_dwell, is_for_pulseq)


def _hints_for_trajectory(
    given: Path | np.ndarray, trajectory: Path | Trajectory, settings: ReconstructSettings
) -> Hints:
    """If one file holds the samples and the positions, and only one other array could be the latter, it is."""
    hints = settings.hints
    is_one_file = isinstance(given, Path) and isinstance(trajectory, Path) and given.resolve() == trajectory.resolve()
    if not is_one_file or hints.variable or not settings.variable:
        return hints
    assert isinstance(trajectory, Path)
    if format_of(trajectory, "arrays") is None:
        return hints
    with naming(trajectory):
        arrays = named_arrays(trajectory, int(total_bytes()))
    others = [name for name, array in arrays.items() if name != settings.variable and could_be_coordinates(array)]
    return hints.model_copy(update={"variable": others[0]}) if len(others) == 1 else hints


def _array(given: Path | np.ndarray, variable: str | None) -> np.ndarray:
    if isinstance(given, np.ndarray):
        return given
    if format_of(given, "arrays") is None:
        known = (*suffixes("raw"), *suffixes("arrays"))
        raise BjorkError(f"its format is not one of {', '.join(known)}")
    limit_bytes = LARGEST_MAPPED_BYTES
    if given.suffix.lower() not in (".npy", *BART_SUFFIXES):  # the others are read into memory
        limit_bytes = int(min(total_bytes(), limit_bytes))
    arrays = named_arrays(given, limit_bytes)
    return arrays[pick(arrays, variable, np.iscomplexobj, "variable")]


def input_name(given: Path | np.ndarray) -> str:
    return str(given) if isinstance(given, Path) else "the input"


@contextmanager
def open_samples(given: Path | np.ndarray, variable: str | None) -> Iterator[RawData | np.ndarray]:
    """Open raw data. A bare array stays one, since only what was played can tell its axes apart."""
    with ExitStack() as stack:
        with naming(input_name(given)):
            if isinstance(given, Path) and not given.is_file():
                raise BjorkError("it is a folder" if given.is_dir() else "it does not exist")
            reader = format_of(given, "raw") if isinstance(given, Path) else None
            opened: RawData | np.ndarray
            if reader is None:
                opened = _array(given, variable)
            else:
                _, opened = chosen_measurement(stack.enter_context(reader.open_raw(given)), variable)
        yield opened


@contextmanager
def open_input(
    given: Path | np.ndarray, sequence: Path | None, trajectory: Path | Trajectory | None, settings: ReconstructSettings
) -> Iterator[tuple[RawData, Sampling]]:
    """Open raw data, and pair their readouts with positions. Without a source of those, the data give them."""
    if sequence is not None and trajectory is not None:
        raise BjorkError("the positions come from sequence or from trajectory; set only one of them")
    if trajectory is None or isinstance(trajectory, Trajectory):
        for name in FOR_TRAJECTORY_FILE:
            if getattr(settings, name) is not None:
                raise BjorkError(f"{name} describes a trajectory's file, and none is given")
    with open_samples(given, settings.variable) as raw:
        source: PositionSource = ReadoutPositions(settings.hints)
        if sequence is not None:
            source = SequencePositions(sequence, settings.hints)
        elif trajectory is not None:
            hints = _hints_for_trajectory(given, trajectory, settings)
            source = _trajectory_positions(trajectory, hints, raw.dwell_s if isinstance(raw, RawData) else None)
        with naming(input_name(given)):
            if not isinstance(raw, RawData):
                expected = source.expected(raw.shape)
                is_barts = isinstance(given, Path) and given.suffix.lower() in BART_SUFFIXES and not settings.axes
                raw = (is_barts and bart_raw(raw, expected)) or array_raw(raw, settings.axes, expected)
            sampling = source.sampling(raw)
        yield raw, sampling
