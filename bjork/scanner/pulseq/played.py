"""What a Pulseq sequence really plays: one time line, with each jump of a gradient as a scanner would play it.

pypulseq's own ``waveforms`` joins an event's end to the next one's start with a straight line, which hides a gradient
that stops dead. It knows no rotations either.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from bjork.core.errors import BjorkError
from bjork.core.kspace.clock import SampleClock, shot_batches
from bjork.scanner.pulseq import events
from bjork.scanner.pulseq.file import USES, Extension, PulseqFile, numbered_rows
from bjork.scanner.pulseq.integrity import LONGEST_S
from bjork.scanner.scanner import Scanner
from bjork.scanner.timeline import Activity, Timeline
from bjork.scanner.waveform import Waveform

# A jump between two events that is no more than the rounding of their values in a file
ROUNDING_HZ_PER_M, ROUNDING_SHARE = 10, 1e-4

TRAPEZOID_CORNERS = 4


class Corners(NamedTuple):
    """The ``(..., corner, 3)`` gradient just before and just after each corner. They differ at a jump."""

    times_s: np.ndarray
    before: np.ndarray
    after: np.ndarray


def _at_times(times_s: np.ndarray, own_times_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolates ``(gradient, corner)`` values."""
    places = np.interp(times_s, own_times_s, np.arange(len(own_times_s)))
    left = places.astype(int).clip(max=len(own_times_s) - 2)
    share = places - left
    return (1 - share) * values[:, left] + share * values[:, left + 1]


def block_corners(file: PulseqFile, rows: np.ndarray, duration_s: float, rotations: np.ndarray | None) -> Corners:
    """Lay out blocks that have one timing on each axis. ``rows`` are ``(block, 3)``, in the table of gradients."""
    by_axis = {axis: events.gradient_corners(file, rows[:, axis]) for axis in range(3) if rows[0, axis]}
    ends_s = np.array([0, duration_s])
    times_s = np.unique(np.concatenate([ends_s, *(axis_times_s for axis_times_s, _ in by_axis.values())]))

    before, after = np.zeros((2, len(rows), len(times_s), 3))
    for axis, (axis_times_s, values) in by_axis.items():
        first, last = times_s.searchsorted(axis_times_s[[0, -1]]).tolist()
        if last - first + 1 != len(axis_times_s):  # another axis has corners in between
            values = _at_times(times_s[first : last + 1], axis_times_s, values)
        before[:, first + 1 : last + 1, axis] = values[:, 1:]
        after[:, first:last, axis] = values[:, :-1]
    if rotations is None:
        return Corners(times_s, before, after)
    transposed = rotations.swapaxes(1, 2)
    return Corners(times_s, before @ transposed, after @ transposed)


def joined(groups: Sequence[tuple[np.ndarray, Corners]], starts_s: np.ndarray) -> Corners:
    """Put blocks one after another, from rest to rest. A group has the numbers of the blocks of one timing."""
    own_corners = np.zeros(len(starts_s), int)
    for blocks, corners in groups:
        own_corners[blocks] = len(corners.times_s) - 1
    firsts = own_corners.cumsum() - own_corners
    total = own_corners.sum() + 1
    times_s = np.full(total, starts_s[0])
    before, after = np.zeros((2, total, 3))
    for blocks, corners in groups:
        places = firsts[blocks, None] + np.arange(len(corners.times_s))
        times_s[places[:, 1:]] = starts_s[blocks, None] + corners.times_s[1:]
        before[places[:, 1:]] = corners.before[:, 1:]
        after[places[:, :-1]] = corners.after[:, :-1]
    return Corners(times_s.round(events.DIGITS), before, after)


def with_jumps_played(corners: Corners, raster_s: float) -> Waveform:
    """A scanner plays one value in each raster step. So a jump runs from the middle of one step to the next's."""
    outside_s = corners.times_s[[0, -1]] + [-raster_s, raster_s]
    corners_s = np.concatenate([outside_s[:1], corners.times_s, outside_s[1:]]).round(events.DIGITS)
    at_rest_on_both_sides = [(1, 1), (0, 0)]
    before = np.pad(corners.before, at_rest_on_both_sides)
    after = np.pad(corners.after, at_rest_on_both_sides)
    values = (before + after) / 2

    differing = np.unique(np.flatnonzero(after != before) // 3)
    rounding = ROUNDING_HZ_PER_M + ROUNDING_SHARE * np.abs(after[differing]).max(1, keepdims=True)
    is_jump = np.abs(after[differing] - before[differing]) > rounding
    has_jump = is_jump.any(1)
    jumps = differing[has_jump]
    if not len(jumps):
        return Waveform(corners_s, values)

    def as_stated(times_s: np.ndarray) -> np.ndarray:
        left = np.searchsorted(corners_s, times_s, "right") - 1
        right = left + 1
        share = (times_s - corners_s[left]) / (corners_s[right] - corners_s[left])
        return after[left] + share[:, None] * (before[right] - after[left])

    earlier_s = (corners_s[jumps] - raster_s / 2).round(events.DIGITS)
    later_s = (corners_s[jumps] + raster_s / 2).round(events.DIGITS)
    earlier, later = as_stated(earlier_s), as_stated(later_s)
    values[jumps] = np.where(is_jump[has_jump], (earlier + later) / 2, values[jumps])
    times_s, kept = np.unique(np.concatenate([corners_s, earlier_s, later_s]), return_index=True)
    return Waveform(times_s, np.concatenate([values, earlier, later])[kept])


class Pulse(NamedTuple):
    """An RF pulse: the time of its centre, Pulseq's word for its use, and its frequency."""

    centre_s: float
    use: str
    offset_hz: float


class Adc(NamedTuple):
    """An ADC event, with the labels that have been set so far."""

    start_s: float
    dwell_s: float
    samples: int
    labels: Mapping[str, int]

    @property
    def clock(self) -> SampleClock:
        return SampleClock(self.samples, self.dwell_s)

    @property
    def times_s(self) -> np.ndarray:
        """Each sample is taken in the middle of its dwell time."""
        return self.start_s + (np.arange(self.samples) + 0.5) * self.dwell_s


def _relabelled(labels: Mapping[str, int], entries: list[Extension]) -> Mapping[str, int]:
    """Within a block, a label is set before it is raised."""
    changed = dict(labels)
    for kind in ("LABELSET", "LABELINC"):
        for entry in entries:
            if entry.name == kind:
                value, label = entry.values
                changed[label] = value + changed.get(label, 0) * (kind == "LABELINC")
    return changed


def _grouped(numbers: np.ndarray) -> list[np.ndarray]:
    """The places at which each number stands."""
    order = np.argsort(numbers, kind="stable")
    cuts = np.flatnonzero(np.diff(numbers[order])) + 1
    return np.split(order, cuts) if len(order) else []


def _durations_s(file: PulseqFile, scanner: Scanner) -> np.ndarray:
    """Of each block, with the pause that GE's interpreter adds after a segment's last one."""
    gradient_ends_s = file.gradients["delay_s"] + events.gradient_lengths_s(file)
    durations_s = np.maximum(file.blocks["duration_s"], gradient_ends_s[file.blocks["gradients"]].max(1))
    if scanner.segment_pause_steps:
        starts_segment = file.from_extensions(events.segment_number) >= 0
        ends_segment = np.append(starts_segment[1:], True)
        durations_s += ends_segment * scanner.segment_pause_steps * scanner.raster_s
    return durations_s.round(events.DIGITS)


class PlayedSequence(Timeline):
    """A file's blocks in time, laid out on demand. ``rotations`` has the distinct ones, or is None without any."""

    def __init__(self, file: PulseqFile, scanner: Scanner) -> None:
        self.file = file
        self.durations_s = _durations_s(file, scanner)
        if not self.durations_s.sum() < LONGEST_S:
            raise BjorkError(f"it lasts {self.durations_s.sum():g} s")

        self.rotations = None
        self.rotation_of_block = np.zeros(len(file.blocks), int)
        if file.has_extension("ROTATIONS"):
            quaternions = file.from_extensions(events.quaternion_of)
            self.rotation_of_block, firsts = numbered_rows(quaternions.T)
            self.rotations = Rotation.from_quat(np.roll(quaternions[firsts], -1, 1)).as_matrix()

    @cached_property
    def starts_s(self) -> np.ndarray:
        durations_ns = (self.durations_s * 1e9).round().astype(np.int64)
        return np.concatenate([[0], durations_ns.cumsum()]) / 1e9

    @cached_property
    def kinds(self) -> np.ndarray:
        columns = [*self.file.blocks["gradients"].T, self.durations_s, self.rotation_of_block]
        return numbered_rows(columns)[0]

    @cached_property
    def corner_counts(self) -> np.ndarray:
        shapes = self.file.gradients["shape"]
        of_gradient = np.where(shapes > 0, self.file.shape_summaries["samples"][shapes], TRAPEZOID_CORNERS)
        return of_gradient[self.file.blocks["gradients"]].max(1)

    @cached_property
    def _timings(self) -> np.ndarray:
        """Blocks with the same number have their corners at the same times, and are laid out together."""
        of_gradients = events.gradient_timings(self.file)[self.file.blocks["gradients"]]
        return numbered_rows([*of_gradients.T, self.durations_s])[0]

    def _corners(self, blocks: np.ndarray) -> Corners:
        """For blocks of one timing."""
        rotations = None if self.rotations is None else self.rotations[self.rotation_of_block[blocks]]
        rows = self.file.blocks["gradients"][blocks]
        return block_corners(self.file, rows, float(self.durations_s[blocks[0]]), rotations)

    def waveform_of(self, first: int, end: int) -> Waveform:
        groups = [(blocks, self._corners(first + blocks)) for blocks in _grouped(self._timings[first:end])]
        corners = joined(groups, self.starts_s[first:end])
        return with_jumps_played(corners, self.file.rasters.gradient_s)

    def readouts(self) -> Iterator[tuple[Waveform, SampleClock]]:
        blocks = np.flatnonzero(self.file.blocks["adc"])
        adcs = self.file.adcs[self.file.blocks["adc"][blocks]]
        timings, _ = numbered_rows([self._timings[blocks], adcs["samples"], adcs["dwell_s"], adcs["delay_s"]])
        for alike in _grouped(timings):
            samples, dwell_s, delay_s, *_ = adcs[alike[0]].item()
            clock = SampleClock(samples, dwell_s)
            first_s = delay_s + dwell_s / 2
            _, firsts = np.unique(self.kinds[blocks[alike]], return_index=True)
            distinct = blocks[alike[firsts]]
            for batch in shot_batches(len(distinct), int(self.corner_counts[distinct[0]])):
                times_s, before, after = self._corners(distinct[batch])
                stronger = np.where(np.abs(before) > np.abs(after), before, after)
                yield Waveform(times_s, stronger).between(first_s, first_s + clock.duration_s), clock

    def activity(self, first_s: float, last_s: float) -> Activity:
        file = self.file
        activity = Activity([], [])
        for block in range(*self.pieces_between(first_s, last_s)):
            start_s = self.starts_s[block]
            if row := file.blocks["rf"][block]:
                pulse, envelope = file.pulses[row], events.envelope_of(file, row)
                times_s = start_s + pulse["delay_s"] + envelope.times_s
                activity.pulses.append((times_s, np.abs(pulse["amplitude_hz"] * envelope.magnitude)))
            if row := file.blocks["adc"][block]:
                adc = file.adcs[row]
                opening_s = start_s + adc["delay_s"]
                activity.adc_windows_s.append((opening_s, opening_s + adc["samples"] * adc["dwell_s"]))
        return activity

    @cached_property
    def pulses(self) -> list[Pulse]:
        """All that are played, in order."""
        blocks = np.flatnonzero(self.file.blocks["rf"])
        pulses = self.file.pulses[self.file.blocks["rf"][blocks]]
        centres_s = self.starts_s[blocks] + pulses["delay_s"] + pulses["centre_s"]
        uses = [USES[letter] for letter in pulses["use"].tolist()]
        return list(map(Pulse, centres_s.tolist(), uses, pulses["offset_hz"].tolist()))

    def iterate_adcs(self) -> Iterator[Adc]:
        blocks = self.file.blocks
        labels: Mapping[str, int] = {}
        for block in np.flatnonzero(blocks["adc"] | blocks["extensions"]).tolist():
            labels = _relabelled(labels, self.file.extensions_of(block))
            if row := blocks["adc"][block]:
                samples, dwell_s, delay_s, *_ = self.file.adcs[row].item()
                yield Adc(float(self.starts_s[block]) + delay_s, dwell_s, samples, labels)
