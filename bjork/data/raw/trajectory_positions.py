"""Positions from a trajectory, which every image follows.

An export may have sampled it more finely, padded each ADC event at its end, and split it into segments. The raw data do
not say so, and the scanner's rules are not known here, so all three follow from the readouts' lengths.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bjork.core.errors import BjorkError
from bjork.core.kspace.trajectory import Trajectory
from bjork.core.notes import remark, warn
from bjork.data.arrays.contents import REPETITION
from bjork.data.raw.data import RawData, Role, grouped
from bjork.data.raw.event_matching import listing, paired, with_parts_joined
from bjork.data.raw.sampling import CENTRE_PROBES, ExpectedReadouts, ImageReadouts, SamplePositions, Sampling
from bjork.data.raw.shot_order import has_echo_trains, shot_numbers
from bjork.scanner.girf import Girf
from bjork.scanner.gradient_errors import position_errors
from bjork.scanner.sequence.settings import MAX_OVERSAMPLING
from bjork.scanner.waveform import in_three_axes

LARGEST_DIVISOR = 64  # that a scanner may ask of an ADC event's samples
USUAL_DIVISOR = 4
SHORTEST_SPLIT_EVENT = 128
MOST_SPLIT_PADDING = 0.15  # of a split event, whose segments must each end on the gradient raster
DWELL_GRID_S = 10e-9  # no ADC has a finer raster


class Layout(NamedTuple):
    """How a shot lies in the raw data. ``skip`` samples come before it, and ``length`` counts all padding."""

    oversampling: int
    skip: int
    length: int


def _may_be_padded(wanted: int, length: int) -> bool:
    """Whether some scanner's rules could make an ADC event of this length out of that many samples."""
    divisors = range(1, LARGEST_DIVISOR + 1)
    is_rounded_up = any(math.ceil(wanted / divisor) * divisor == length for divisor in divisors)
    is_split_up = wanted > SHORTEST_SPLIT_EVENT and 0 <= length - wanted <= MOST_SPLIT_PADDING * wanted
    return is_rounded_up or is_split_up


class TrajectoryPositions:
    """A ``PositionSource``."""

    def __init__(self, trajectory: Trajectory, name: str, has_dwell: bool, is_for_pulseq: bool) -> None:
        self.is_for_pulseq = is_for_pulseq
        self.trajectory = trajectory
        self.name = name
        self.has_dwell = has_dwell
        self.shots, self.samples, _ = trajectory.k.shape

    def _oversamplings(self, raw_dwell_s: float | None) -> list[int]:
        """Those that an ADC can play. Where the raw data's dwell time fits one of them, it is the only one."""
        if not self.has_dwell:
            return [1]
        dwell_s = self.trajectory.dwell_s
        dwell_steps = round(dwell_s / DWELL_GRID_S)
        possible = [factor for factor in range(1, MAX_OVERSAMPLING + 1) if factor == 1 or not dwell_steps % factor]
        fitting = [factor for factor in possible if math.isclose(factor * (raw_dwell_s or 0), dwell_s, rel_tol=1e-3)]
        return fitting or possible

    def _oversampling_of(self, length: int, raw_dwell_s: float | None = None) -> int | None:
        """The largest for which a shot of this length is a padded one. The result is None if there is none."""
        factors = self._oversamplings(raw_dwell_s)
        return max((factor for factor in factors if _may_be_padded(factor * self.samples, length)), default=None)

    def _lengths_in(self, shape: tuple[int, ...]) -> list[int]:
        """The lengths of a shot that an array could have, side by side or in a row."""
        sizes = {*shape, *(size // self.shots for size in shape if not size % self.shots)}
        return [size for size in sorted(sizes) if self._oversampling_of(size)]

    def expected(self, shape: tuple[int, ...]) -> ExpectedReadouts:
        probes = self.trajectory.k[:CENTRE_PROBES]
        centres = np.square(probes).sum(-1).argmin(1)
        if self.samples in shape or self.shots * self.samples in shape:
            lengths = [self.samples]
        else:
            lengths = self._lengths_in(shape)[:1] or [self.samples]
        factor = self._oversampling_of(lengths[0]) or 1
        centres = centres * factor + factor // 2
        return ExpectedReadouts([np.full(self.shots, lengths[0])], dict(enumerate(centres.tolist())))

    def _as_sampled(self, oversampling: int) -> Trajectory:
        """The ADC's samples share each of the trajectory's dwell times evenly."""
        design = self.trajectory
        if oversampling == 1:
            return design
        k = design.at(design.clock.oversampled_times_s(oversampling))
        return replace(design, k=k, dwell_s=design.dwell_s / oversampling)

    def _locate(self, layout: Layout, shots: np.ndarray, girf: Girf, to_magnet: np.ndarray | None) -> SamplePositions:
        trajectory = self._as_sampled(layout.oversampling)
        k = in_three_axes(trajectory.k)
        error = position_errors(k, trajectory.dwell_s, girf, to_magnet)
        sample = np.arange(layout.length) - layout.skip
        nearest = sample.clip(0, k.shape[1] - 1)
        played = np.ix_(shots, nearest)
        return SamplePositions(
            k=k[played].reshape(-1, 3),
            error=error[played].reshape(-1, 3),
            times_s=trajectory.times_s[played].ravel(),
            is_wanted=np.tile(nearest == sample, len(shots)),
        )

    def _layouts(self, raw: RawData, numbers: np.ndarray, least_segments: int) -> Iterator[Layout]:
        """From the likeliest on. A shot is one readout, or else ever more of them."""
        length = int(raw.lengths[numbers[0]])
        if least_segments == 1:
            before, after = raw.discards[numbers[0]].tolist()
            if before or after:
                yield Layout(1, before, before + self.samples + after)
            if oversampling := self._oversampling_of(length, raw.dwell_s):
                yield Layout(oversampling, 0, length)
            yield Layout(1, 0, self.samples)
        for segments in range(max(2, least_segments), len(numbers) // self.shots + 1):
            if oversampling := self._oversampling_of(segments * length, raw.dwell_s):
                yield Layout(oversampling, 0, segments * length)

    def _repeats(self, raw: RawData, numbers: np.ndarray, least_segments: int) -> tuple[Layout, list[ImageReadouts]]:
        """One image for each time that these readouts go through the trajectory, other than as an average."""
        total = int(raw.lengths[numbers].sum())
        for layout in self._layouts(raw, numbers, least_segments):
            repeats = total // (self.shots * layout.length)
            plays = paired(raw, numbers, np.full(repeats * self.shots, layout.length), may_split=least_segments > 1)
            if not plays:
                continue
            shots, repetitions = shot_numbers(raw, plays, self.trajectory.k, bool(self.trajectory.played_oversampling))
            images = []
            for group in grouped(repetitions)[1]:
                readouts = np.concatenate([plays[play] for play in group])
                images.append(ImageReadouts(readouts, functools.partial(self._locate, layout, shots[group])))
            return layout, images
        raise BjorkError(
            f"it does not follow {self.name}: an image's readouts are {listing(raw.lengths[numbers])}, and the shots "
            f"are {self.shots} of {self.samples}. A scan with other readouts too needs sequence=FILE"
        )

    def _report(self, layout: Layout) -> None:
        """A wrong trajectory of nearly the right length would look the same, so this is never taken in silence."""
        wanted = layout.oversampling * self.samples
        if layout.oversampling > 1:
            remark(f"The ADC is taken to have {layout.oversampling} samples for each one of the trajectory.")
        if not layout.skip and layout.length - wanted >= USUAL_DIVISOR:
            counts = f"Each shot has {layout.length} samples, and the trajectory accounts for {wanted}."
            warn(f"{counts} The rest are taken as the ADC's padding.")

    def sampling(self, raw: RawData) -> Sampling:
        """Repeats that no counter tells apart count as repetitions."""
        imaging = raw.numbers(Role.IMAGING)
        if not len(imaging):
            raise BjorkError("it has no imaging readouts")
        raw, parts = with_parts_joined(raw)
        distinct_counters, groups = raw.images(imaging)
        layouts, repeats = zip(*(self._repeats(raw, numbers, parts) for numbers in groups))
        self._report(layouts[0])
        counts = [len(images) for images in repeats]
        if max(counts) > 1:
            remark(f"The readouts go through the trajectory {max(counts)} times. These are taken as repetitions.")
        repeat_numbers = np.concatenate([np.arange(count) for count in counts])
        counters = np.repeat(distinct_counters, counts, axis=0)
        counters[:, REPETITION] = counters[:, REPETITION] * max(counts) + repeat_numbers
        oversampling = layouts[0].oversampling
        return Sampling(
            self.trajectory.geometry,
            counters,
            images=list(itertools.chain(*repeats)),
            dwell_s=self.trajectory.dwell_s / oversampling if self.has_dwell else None,
            oversampling=oversampling * (self.trajectory.played_oversampling or 1),
            follows_pulseq=self.is_for_pulseq if raw.is_pulseq is None else raw.is_pulseq,
            lacks_train_times=has_echo_trains(raw, groups[0]),
        )
