"""Positions from a Pulseq file."""

import functools
from pathlib import Path

import numpy as np

from bjork.core.errors import BjorkError
from bjork.core.notes import remark, warn
from bjork.core.settings import MAX_TOTAL_SAMPLES, Geometry
from bjork.data.arrays.contents import COUNTERS, ECHO, REPETITION, SLICE
from bjork.data.arrays.coordinates import in_plane, settled_geometry, stated_dims
from bjork.data.arrays.settings import Hints
from bjork.data.raw import sampling
from bjork.data.raw.data import RawData, Role, grouped
from bjork.data.raw.event_matching import AdcEvents, Plays, matched, ways_to_store
from bjork.data.raw.sampling import ExpectedReadouts, ImageReadouts, SamplePositions, Sampling, SliceFrame
from bjork.data.raw.shot_order import echo_numbers
from bjork.data.raw.slice_frames import SliceOffsets, plane_axes
from bjork.scanner.girf import Girf
from bjork.scanner.pulseq import definitions
from bjork.scanner.pulseq.read import read_sequence
from bjork.scanner.scanner import Scanner

LABELS = ("REP", "SET", "PHS", "ECO", "SLC")  # side by side with COUNTERS
PLANE_PROBES = 7  # the events that give the plane of each further slice


class SequencePositions:
    """A ``PositionSource``. ``usual_fov_mm`` is the field of view, if neither the file nor the user states one."""

    def __init__(self, path: Path, hints: Hints, usual_fov_mm: tuple[float, ...] | None = None) -> None:
        self.path = path
        self.hints = hints
        self.table = AdcEvents(read_sequence(path, Scanner()))
        self.file = self.table.played.file
        stated_fov_mm, self.matrix = definitions.stated_grid(self.file)
        self.fov_mm = stated_fov_mm or usual_fov_mm
        if not self.table.is_excited.any():
            raise BjorkError(f"{path} samples nothing after an excitation")
        longest = self.table.lengths.max()
        if longest > MAX_TOTAL_SAMPLES:
            raise BjorkError(f"{path} has an ADC event of {longest:,} samples")
        self.offsets = SliceOffsets(self.table)

    @property
    def _largest_fov_m(self) -> float:
        fov_mm = self.hints.fov_mm or self.fov_mm
        if fov_mm is None:
            raise BjorkError(f"{self.path} does not state its field of view; set fov_mm=…")
        return max(fov_mm) / 1e3

    @functools.cached_property
    def _labelled_roles(self) -> np.ndarray:
        """Of each event."""
        table = self.table
        roles = np.full(len(table), Role.IMAGING)
        roles[(table.label("REF") != 0) & (table.label("IMA") == 0)] = Role.ACS
        roles[(table.label("NAV") != 0) | ~table.is_excited | table.is_calibration] = Role.OTHER
        return roles

    def _counters(self, events: np.ndarray, of_raw_data: np.ndarray) -> np.ndarray:
        """By the sequence's labels, or else the raw data's counters. What neither counts follows from the physics."""
        table = self.table
        counters = of_raw_data.astype(int)
        if any(name in adc.labels for adc in table.adcs for name in LABELS):
            counters = np.stack([table.label(name)[events] for name in LABELS], 1)

        centres_mm, slices = np.unique(self.offsets.selected_mm[events], axis=0, return_inverse=True)
        if not np.ptp(counters[:, SLICE]) and len(centres_mm) > 1:
            remark(f"The {len(centres_mm)} slices are told apart by their pulses' frequencies.")
            counters[:, SLICE] = slices.ravel()
        if not np.ptp(counters[:, ECHO]):
            distinct, of_play = np.unique(events, return_inverse=True)
            counters[:, ECHO] = echo_numbers(table, distinct, self._largest_fov_m)[of_play]
        return counters

    @functools.cached_property
    def _images_of_sequence(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The counters and the events of each image, as far as the sequence alone tells."""
        events = np.flatnonzero(self._labelled_roles == Role.IMAGING)
        if not len(events):
            raise BjorkError(f"{self.path} has no imaging readouts")
        counters, groups = grouped(self._counters(events, np.zeros((len(events), len(COUNTERS)))))
        return counters, [events[group] for group in groups]

    def expected(self, shape: tuple[int, ...]) -> ExpectedReadouts:
        table = self.table
        centres = {}
        if table.is_excited[0]:  # otherwise a readout's number depends on how the array is stored
            probes = np.flatnonzero(table.is_excited)[: sampling.CENTRE_PROBES]
            for event, path in zip(probes.tolist(), table.paths(probes)):
                centres[event] = int(np.linalg.norm(path, axis=1).argmin())
        _, images = self._images_of_sequence
        are_alike = all(np.array_equal(table.lengths[events], table.lengths[images[0]]) for events in images)
        of_one_image = [lengths[images[0]] for lengths in (table.lengths, table.unpadded)]
        lengths = [lengths[events] for events, lengths in ways_to_store(table)]
        return ExpectedReadouts(lengths, centres, (len(images), of_one_image if are_alike else ()))

    def _plays_of_array(self, raw: RawData) -> tuple[Plays, np.ndarray] | None:
        """With their counters, if an array has an axis for the sequence's images."""
        counters, images = self._images_of_sequence
        events = np.concatenate(images)
        if len(images) == 1 or (len(images), len(events)) != (np.prod(raw.counters[-1] + 1), len(raw.lengths)):
            return None
        remark("The array's images are taken in the order of their counters, with the slice changing fastest.")
        plays = Plays(events, np.zeros_like(events), list(np.arange(len(events))[:, None]))
        return plays, np.repeat(counters, list(map(len, images)), axis=0)

    def _roles(self, raw: RawData, plays: Plays) -> np.ndarray:
        """Of each play. The sequence's labels overrule the raw data's flags."""
        labelled = self._labelled_roles[plays.events]
        return np.where(labelled == Role.IMAGING, raw.roles[plays.first_readouts], labelled)

    def _counters_of_plays(self, raw: RawData, plays: Plays) -> np.ndarray:
        """The runs of a sequence are repetitions, unless the raw data count them as something else."""
        firsts = plays.first_readouts
        is_used = np.isin(self._roles(raw, plays), [Role.IMAGING, Role.ACS])
        counters = np.zeros((len(firsts), len(COUNTERS)), int)
        if not is_used.any():
            return counters
        of_raw_data = raw.counters[firsts]
        if raw.encoding is None:  # a bare array's images may be anything
            of_raw_data[:, SLICE] = 0
        counters[is_used] = self._counters(plays.events[is_used], of_raw_data[is_used])
        runs = int(plays.runs.max()) + 1
        if runs == 1:
            return counters

        last = np.flatnonzero(is_used)[-1]
        alike = np.flatnonzero(plays.events == plays.events[last])
        if raw.encoding and np.ptp(raw.encoding.repeats[firsts[alike], 0]):
            remark(f"The sequence was played {runs} times, as averages.")
            return counters
        is_counted = np.ptp(raw.counters[firsts[alike]], axis=0).any() or raw.signature is not None
        (remark if is_counted else warn)(f"The readouts are taken as {runs} runs of the sequence.")
        if not np.ptp(counters[alike], axis=0).any():
            counters[:, REPETITION] += plays.runs * (counters[:, REPETITION].max() + 1)
        return counters

    def _locate(
        self, events: np.ndarray, lengths: list[int], girf: Girf, to_magnet: np.ndarray | None
    ) -> SamplePositions:
        """For events with these lengths in the raw data."""
        table = self.table
        times_s = np.concatenate([table.adcs[event].times_s[:length] for event, length in zip(events, lengths)])
        is_wanted = [np.arange(length) < table.unpadded[event] for event, length in zip(events, lengths)]
        return SamplePositions(
            k=table.spins.positions(times_s),
            error=table.spins.errors(times_s, girf, to_magnet),
            times_s=table.spins.dephasing_s(times_s),
            is_wanted=np.concatenate(is_wanted),
        )

    def _located(self, raw: RawData, plays: Plays, chosen: np.ndarray) -> ImageReadouts:
        readouts = [plays.readouts[play] for play in chosen]
        lengths = [int(raw.lengths[numbers].sum()) for numbers in readouts]
        return ImageReadouts(np.concatenate(readouts), functools.partial(self._locate, plays.events[chosen], lengths))

    def _grid(self, events: np.ndarray) -> tuple[Geometry, np.ndarray, float | None]:
        """The grid of an image with these events, its axes, and the thickness of its slice in mm."""
        k = np.concatenate(self.table.paths(events))
        wanted_dims = stated_dims(self.hints) or sum(size > 1 for size in self.matrix or ())
        fov_mm, matrix = self.fov_mm, self.matrix
        axes = None if wanted_dims == 3 else plane_axes(k)
        if axes is None:
            axes, dims = np.eye(3), 3
        else:
            normal = int(np.abs(axes[:, 2]).argmax())
            fov_mm, matrix, dims = in_plane(fov_mm, normal), in_plane(matrix, normal), 2
        sides_mm = self.hints.fov_mm or fov_mm
        if matrix is None and self.hints.matrix is None and sides_mm:
            sizes = definitions.stated_sizes(self.file)
            matrix = sampling.matrix_for(k @ axes[:, :dims], np.resize(sides_mm, dims), sizes)

        thickness_mm = fov_mm[-1] if fov_mm else None
        stated_m = definitions.stated_numbers(self.file, "SliceThickness")
        if stated_m and 0 < stated_m[-1] <= definitions.LARGEST_FOV_M:
            thickness_mm = 1e3 * stated_m[-1]
        return settled_geometry(self.hints, fov_mm, matrix, dims), axes, thickness_mm

    def _frame(self, events: np.ndarray, geometry: Geometry, first_axes: np.ndarray) -> SliceFrame:
        """That of an image with these events. A slab stays where its receiver puts it, whatever its pulse excites."""
        if geometry.dims == 3:
            return SliceFrame(first_axes, self.offsets.received_mm(events, geometry.fov_m))
        probes = events[np.unique(np.linspace(0, len(events) - 1, PLANE_PROBES).astype(int))]
        axes = plane_axes(np.concatenate(self.table.paths(probes)))
        if axes is None or abs(axes[:, 2] @ first_axes[:, 2]) > 1 - 1e-6:
            axes = first_axes
        fov_m = np.abs(axes[:, :2]) @ geometry.fov_m
        return SliceFrame(axes, self.offsets.selected_mm[events[0]] + self.offsets.received_mm(events, fov_m))

    def _calibrations(self, raw: RawData, plays: Plays) -> dict[int, list[ImageReadouts]]:
        """The echoes of each slice."""
        chosen = np.flatnonzero(self.table.is_calibration[plays.events] & (plays.runs == 0))
        slices_and_echoes = np.stack([self.table.label("SLC"), self.table.label("ECO")], 1)
        calibrations: dict[int, list[ImageReadouts]] = {}
        for (slice_number, _), group in zip(*grouped(slices_and_echoes[plays.events[chosen]])):
            calibrations.setdefault(int(slice_number), []).append(self._located(raw, plays, chosen[group]))
        return calibrations

    def sampling(self, raw: RawData) -> Sampling:
        if raw.encoding is None and (of_array := self._plays_of_array(raw)):
            plays, counters = of_array
        else:
            plays = matched(raw, self.table, self.path)
            counters = self._counters_of_plays(raw, plays)
        roles = self._roles(raw, plays)
        imaging, acs = np.flatnonzero(roles == Role.IMAGING), np.flatnonzero(roles == Role.ACS)
        if not len(imaging):
            raise BjorkError("it has no imaging readouts")
        image_counters, groups = grouped(counters[imaging])
        images = [imaging[group] for group in groups]
        acs_slices, acs_groups = grouped(counters[acs, SLICE])

        geometry, axes, thickness_mm = self._grid(plays.events[images[0]])
        slices, first_images = np.unique(image_counters[:, SLICE], return_index=True)
        frames = [self._frame(plays.events[images[number]], geometry, axes) for number in first_images]
        noise = None
        if len(quiet := np.flatnonzero(~self.table.is_excited[plays.events])):
            noise = self._located(raw, plays, quiet).readouts, self.table.adcs[plays.events[quiet[0]]].dwell_s
        return Sampling(
            geometry=geometry,
            counters=image_counters,
            images=[self._located(raw, plays, image) for image in images],
            dwell_s=self.table.adcs[plays.events[imaging[0]]].dwell_s,
            calibrations=self._calibrations(raw, plays),
            calibration_matrix=self.table.calibration_matrix,
            acs={int(number): self._located(raw, plays, acs[group]) for number, group in zip(acs_slices, acs_groups)},
            frames=dict(zip(slices.tolist(), frames)),
            thickness_mm=thickness_mm,
            noise=noise,
            oversampling=definitions.stated_count(self.file, definitions.OVERSAMPLING) or 1,
            follows_pulseq=True,
            orientation_mapping=str(self.file.definitions.get("OrientationMapping", "")).upper(),
            duration_s=self.table.played.duration_s * (int(plays.runs.max()) + 1),
            timing=definitions.stated_timing(self.file),
        )
