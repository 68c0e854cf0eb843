"""Positions from the raw data themselves: the trajectory that they store, or the counters of a Cartesian scan."""

import functools
from collections import Counter
from collections.abc import Callable

import numpy as np

from bjork.core.errors import BjorkError
from bjork.core.notes import remark, warn
from bjork.core.settings import Geometry, size_fault
from bjork.data.arrays.contents import CARTESIAN, COUNTERS, SLICE, UNSTATED, Header
from bjork.data.arrays.coordinates import NO_UNITS, Coordinates, OwnGrid, per_m, settled_geometry, stated_dims
from bjork.data.arrays.settings import Hints, Units
from bjork.data.raw.counter_grid import NO_POSITIONS, CounterGrid
from bjork.data.raw.data import RawData, Role, grouped
from bjork.data.raw.event_matching import with_parts_joined
from bjork.data.raw.sampling import ExpectedReadouts, ImageReadouts, SamplePositions, Sampling
from bjork.data.raw.shot_order import has_echo_trains, starts_in_train_s
from bjork.scanner.girf import Girf
from bjork.scanner.gradient_errors import position_errors
from bjork.scanner.waveform import in_three_axes

TURNING = ("radial", "goldenangle", "spiral")  # ISMRMRD's trajectories whose readouts have no one direction

SMOOTH = 0.3  # of a step: how much the next one may differ where a readout goes on in another
PositionReader = Callable[[int], np.ndarray]  # gives a readout's (sample, 3) positions in 1/m


def _unit_sizes(units: Units, grid: OwnGrid) -> np.ndarray:
    assert grid.fov_mm and grid.matrix
    return per_m(units, Geometry.model_construct(matrix=grid.matrix[:2], fov_mm=grid.fov_mm[:2]))


def grid_of_units(header: Header, units: Units | None) -> OwnGrid:
    """Give the encoded space, unless that cannot be what the positions count in.

    Converters put a readout's oversampling on x, and the number of spokes on y. If readouts turn, that is no grid.
    """
    encoded = OwnGrid(header.encoded_fov_mm, header.encoded_matrix)
    of_image = OwnGrid(header.fov_mm, header.matrix)
    if units is None or not all(encoded):
        return of_image
    ratio_x, ratio_y = _unit_sizes(units, encoded) / _unit_sizes(units, of_image)
    if header.trajectory in TURNING and not np.isclose(ratio_x, ratio_y, rtol=1e-2):
        remark(f"{units} is taken to refer to the reconSpace, since the encodedSpace has other proportions.")
        return of_image
    if not np.allclose([ratio_x, ratio_y], 1, rtol=1e-2):
        remark(f"{units} is taken to refer to the encodedSpace, and not to the reconSpace.")
    return encoded


def _shots(grid: CounterGrid, numbers: np.ndarray, wanted_samples: int | None) -> np.ndarray:
    """The numbers of the first image's readouts, each average's once, that have one length: by default the longest."""
    raw = grid.raw
    _, (first, *others) = raw.images(numbers)
    if others:
        message = f"It holds {1 + len(others)} slices, echoes or repetitions; the first one's trajectory is taken."
        warn(message, about="job")
    averages = grid.encoding.repeats[first, 0]
    first = first[averages == averages.min()]

    lengths = raw.lengths[first] - raw.discards[first].sum(1)
    counts = Counter(lengths.tolist())
    samples = wanted_samples or int(lengths.max())
    if samples not in counts:
        raise BjorkError(f"it has no readouts of {samples} samples, but of {', '.join(map(str, counts))}")
    if len(counts) > 1:
        warn(f"The readouts differ in samples. Those of {samples} are taken; samples=N picks others.", about="job")
    if fault := size_fault(counts[samples], samples):
        raise BjorkError(fault)
    return first[lengths == samples]


def stored_trajectory(raw: RawData, hints: Hints) -> Coordinates:
    """Give the coordinates of the first image, with one shot for each readout."""
    grid = CounterGrid(raw)
    read_stored = grid.encoding.read_stored
    numbers = grid.imaging[grid.encoding.stored_axes[grid.imaging] >= 2]
    if read_stored is None or not len(numbers):
        raise BjorkError(f"it is {raw.described_as} whose readouts hold no trajectory")
    shots = _shots(grid, numbers, hints.samples)
    k = np.stack([read_stored(number)[raw.kept(number)] for number in shots])

    # In 2D, a third column holds weights. Without a matrix, the values tell whether there is a third axis.
    matrix = grid.header.matrix
    dims = stated_dims(hints) or (3 if matrix is None else grid.dims)
    if dims == 3 and grid.has_partitions and not grid.stores_kz:
        raise BjorkError("it is a stack, whose partitions have no positions in its trajectory")
    return Coordinates(
        k[..., :dims],
        layout="one shot per readout",
        dwell_us=round(raw.dwell_s * 1e6, 6) if raw.dwell_s else None,
        fov_mm=grid.header.fov_mm,
        matrix=None if matrix is None else tuple(map(int, matrix)),
        units_grid=grid_of_units(grid.header, hints.units),
    )


def _goes_on(earlier: np.ndarray, later: np.ndarray) -> bool:
    if len(earlier) < 2:
        return False
    last_step = earlier[-1] - earlier[-2]
    next_step = later[0] - earlier[-1]
    return bool(np.linalg.norm(next_step - last_step) < SMOOTH * np.linalg.norm(last_step))


def _locate(
    positions_of: PositionReader,
    numbers: np.ndarray,
    starts_s: np.ndarray,
    dwell_s: float,
    girf: Girf,
    to_magnet: np.ndarray | None,
) -> SamplePositions:
    """The segments of a split readout are one shot. ``starts_s`` counts from the start of a readout's echo train."""
    shots: list[np.ndarray] = []
    shot_starts_s = []
    for k, start_s in zip(map(positions_of, numbers), starts_s):
        if shots and _goes_on(shots[-1], k):
            shots[-1] = np.concatenate([shots[-1], k])
        else:
            shots.append(k)
            shot_starts_s.append(start_s)
    k = np.concatenate(shots)
    if not np.isfinite(k).all():
        raise BjorkError("its trajectory holds NaN or infinite values")

    lengths = np.array([len(shot) for shot in shots])
    error = np.zeros_like(k)
    for length in np.unique(lengths[lengths > 1]):
        has_this_length = np.repeat(lengths == length, lengths)
        alike = k[has_this_length].reshape(-1, length, 3)
        error[has_this_length] = position_errors(alike, dwell_s, girf, to_magnet).reshape(-1, 3)
    times_s = [start_s + np.arange(length) * dwell_s for start_s, length in zip(shot_starts_s, lengths)]
    return SamplePositions(k, error, np.concatenate(times_s), is_wanted=np.ones(len(k), bool))


def _warn_if_stopped(grid: CounterGrid) -> None:
    """An undersampled scan may end as far before its last line as its lines are apart."""
    header = grid.header
    stated = {"line": header.last_line, "partition": header.last_partition}
    if grid.has_stored_positions and header.matrix and header.last_line == header.matrix[1] - 1:
        stated["line"] = None  # some writers give the image's lines, and not the shots
    for (name, last), steps in zip(stated.items(), grid.encoding.steps[grid.imaging].T):
        distinct = np.unique(steps)
        if last is not None and len(distinct) > 1 and last - distinct[-1] > np.diff(distinct).max():
            warn(f"The scan looks incomplete: its last {name} is {distinct[-1]}, and its header expects {last}.")
    for name, count, counter in zip(COUNTERS, header.image_counts, grid.raw.counters[grid.imaging].T):
        if count and (found := len(np.unique(counter))) < count:
            warn(f"The scan looks incomplete: its {name} counter takes {found} of the {count} values in its header.")


class ReadoutPositions:
    """A ``PositionSource``."""

    def __init__(self, hints: Hints) -> None:
        self.hints = hints

    def expected(self, shape: tuple[int, ...]) -> ExpectedReadouts:
        """Only a bare array asks, and that has no positions of its own."""
        raise BjorkError(NO_POSITIONS)

    def _stored_positions(self, grid: CounterGrid, geometry: Geometry) -> PositionReader:
        """In a stack, the partition's counter gives kz, unless that is stored."""
        if self.hints.units is None:
            raise BjorkError(NO_UNITS)
        own_grid = grid_of_units(grid.header, self.hints.units)
        unit_per_m = in_three_axes(own_grid.unit_per_m(self.hints.units, geometry))
        has_counted_kz = geometry.dims == 3 and grid.has_partitions and not grid.stores_kz
        if has_counted_kz:
            remark("The partitions' counter gives kz, since the stored trajectory does not.")
        read_stored = grid.encoding.read_stored
        assert read_stored is not None

        def positions_of(number: int) -> np.ndarray:
            stored = read_stored(number)[:, : geometry.dims].astype(float)
            k = in_three_axes(stored) * unit_per_m
            if has_counted_kz:
                k[:, 2] = grid.positions(number)[:, 2]
            return k

        return positions_of

    def sampling(self, raw: RawData) -> Sampling:
        raw, _ = with_parts_joined(raw)
        grid = CounterGrid(raw)
        header, hints = grid.header, self.hints
        if header.trajectory == UNSTATED:
            raise BjorkError(NO_POSITIONS)
        geometry = settled_geometry(hints, header.fov_mm, header.matrix, stated_dims(hints) or grid.dims)
        dwell_s = hints.dwell_us / 1e6 if hints.dwell_us else raw.dwell_s
        positions_of: PositionReader = grid.positions
        if grid.has_stored_positions:
            positions_of = self._stored_positions(grid, geometry)
        elif header.trajectory != CARTESIAN:
            raise BjorkError("its readouts hold no trajectory; set sequence=FILE or trajectory=FILE")
        _warn_if_stopped(grid)
        counters, images = raw.images(grid.imaging)
        is_epi = has_echo_trains(raw, images[0])

        def located(numbers: np.ndarray) -> ImageReadouts:
            starts_s = starts_in_train_s(raw, numbers) if is_epi else None
            starts_s = np.zeros(len(numbers)) if starts_s is None else starts_s
            return ImageReadouts(numbers, functools.partial(_locate, positions_of, numbers, starts_s, dwell_s or 1))

        acs = raw.numbers(Role.ACS)
        acs_slices, acs_groups = grouped(raw.counters[acs, SLICE])
        return Sampling(
            geometry,
            counters,
            images=[located(numbers) for numbers in images],
            dwell_s=dwell_s,
            acs={int(number): located(acs[group]) for number, group in zip(acs_slices, acs_groups)},
            thickness_mm=header.fov_mm[2] if header.fov_mm else None,
            follows_pulseq=grid.has_stored_positions and bool(raw.is_pulseq),
            lacks_train_times=is_epi and header.echo_spacing_ms is None,
        )
