"""A whole sequence as pieces in time, and how much of each limit it uses. That is measured stretch by stretch.

The waveform of a long scan would take gigabytes, so it never exists as a whole. A stretch that is played again, with
the same pieces around it, is measured once. So repetitions and slices cost almost nothing.
"""

import hashlib
import itertools
import math
import os
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np

from bjork.core.kspace.clock import SampleClock
from bjork.scanner.limits import ScannerLimits
from bjork.scanner.limits.base import Curve, Limit
from bjork.scanner.waveform import Waveform

Item = TypeVar("Item")
Result = TypeVar("Result")
MOST_THREADS = 2  # each holds one item's work in memory

STRETCH_CORNERS = 2**17  # a stretch has between one and two times as many
SECONDS_PER_CORNER = 80e-6  # the limits with a memory work on even steps, so time counts too
LONGEST_WAIT_S = 2  # they skip the rest of a pause
CONTEXT_DOUBLINGS = 11  # a cut is chosen by the 2¹¹ pieces before it
MIXER = np.uint64(0x9E3779B97F4A7C15)


def in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Map in order. Unlike an executor's ``map``, it reads only a few items ahead, on the caller's thread."""
    items = iter(items)
    first_two = list(itertools.islice(items, 2))
    if len(first_two) < 2:
        yield from map(work, first_two)
        return
    threads = min(os.cpu_count() or 1, MOST_THREADS)
    items = itertools.chain(first_two, items)
    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future[Result]] = deque()
        for item in items:
            if len(running) == threads:
                yield running.popleft().result()
            running.append(pool.submit(work, item))
        for future in running:
            yield future.result()


class Activity(NamedTuple):
    """Each RF pulse as its times in s and its B1 in Hz, and the times at which each ADC event opens and closes."""

    pulses: list[tuple[np.ndarray, np.ndarray]]
    adc_windows_s: list[tuple[float, float]]


class Stretch(NamedTuple):
    """A part of a sequence, within a waveform that has enough before and after it for the limits to be right.

    ``offsets_s`` has what to add to its times, for each time that it is played.
    """

    waveform: Waveform
    start_s: float
    end_s: float
    offsets_s: list[float]

    def curves(self, limit: Limit) -> Iterator[Curve]:
        """Measure a limit inside the part itself."""
        needed = self.waveform.around(self.start_s - limit.reach_s, self.end_s + limit.reach_s)
        for times_s, magnitudes in limit.curves(needed):
            inside = slice(*np.searchsorted(times_s, [self.start_s, self.end_s]))
            yield Curve(times_s[inside], magnitudes[inside])

    def peaks(self, limits: Sequence[Limit]) -> list[float]:
        return [np.max([curve.magnitudes.max(initial=0) for curve in self.curves(limit)]) for limit in limits]


def _context_hashes(kinds: np.ndarray) -> np.ndarray:
    """A random number for each piece, which is the same wherever the same pieces lead up to it."""
    hashes = kinds.astype(np.uint64)
    for doubling in range(CONTEXT_DOUBLINGS):
        mixed = (hashes + np.uint64(1)) * MIXER
        hashes = (mixed ^ (mixed >> np.uint64(29))) + np.roll(hashes, 2**doubling)
    return hashes * MIXER


class Timeline(ABC):
    """Pieces that are played one after another, such as the blocks of a file or the TRs of a design."""

    @property
    @abstractmethod
    def starts_s(self) -> np.ndarray:
        """``(piece + 1,)``: when each starts, and then when the last one ends."""

    @property
    @abstractmethod
    def kinds(self) -> np.ndarray:
        """``(piece,)``: pieces with the same number have the same gradients and length."""

    @property
    @abstractmethod
    def corner_counts(self) -> np.ndarray:
        """``(piece,)``: about how many corners each has."""

    @abstractmethod
    def waveform_of(self, first: int, end: int) -> Waveform:
        """Lay out the pieces before ``end`` at their true times, as if the gradients rested around them."""

    @abstractmethod
    def readouts(self) -> Iterator[tuple[Waveform, SampleClock]]:
        """Give the gradient from the first to the last sample of each distinct ADC event, and those samples."""

    @abstractmethod
    def activity(self, first_s: float, last_s: float) -> Activity:
        """Give the pulses and the ADC events in a short stretch of time."""

    @property
    def duration_s(self) -> float:
        return float(self.starts_s[-1])

    @cached_property
    def waveform(self) -> Waveform:
        return self.waveform_of(0, len(self.starts_s) - 1)

    def pieces_between(self, first_s: float, last_s: float) -> tuple[int, int]:
        """Give the first of the pieces that cover a stretch of time, and the one after the last."""
        count = len(self.starts_s) - 1
        first = int(np.clip(np.searchsorted(self.starts_s, first_s) - 1, 0, count - 1))
        end = int(np.clip(np.searchsorted(self.starts_s, last_s, "right"), first + 1, count))
        return first, end

    def around(self, first_s: float, last_s: float) -> Waveform:
        return self.waveform_of(*self.pieces_between(first_s, last_s)).around(first_s, last_s)

    @cached_property
    def _cuts(self) -> list[int]:
        """Where stretches start and end. The pieces themselves choose the places, so that repeats are cut alike."""
        waits_s = np.minimum(np.diff(self.starts_s), LONGEST_WAIT_S)
        costs = self.corner_counts + (waits_s / SECONDS_PER_CORNER).round()
        before = np.concatenate([[0], costs.cumsum()])
        count = len(costs)
        if before[-1] <= 2 * STRETCH_CORNERS:
            return [0, count]
        hashes = _context_hashes(self.kinds)
        cuts = [0]
        while True:
            earliest, latest = np.searchsorted(before, before[cuts[-1]] + STRETCH_CORNERS * np.array([1, 2]))
            if latest >= count:
                return [*cuts, count]
            cuts.append(int(earliest + hashes[earliest : latest + 1].argmin()))

    def stretches(self, reach_s: float) -> Iterator[Stretch]:
        """Give each distinct stretch once. ``reach_s`` is how much of the sequence to keep on both sides of it."""
        count = len(self.kinds)
        places: dict[tuple[object, ...], list[tuple[int, int, int, int]]] = {}
        for first, end in zip(self._cuts, self._cuts[1:]):
            lead, tail = self.pieces_between(self.starts_s[first] - reach_s, self.starts_s[end] + reach_s)
            lead, tail = min(lead, first), max(tail, end)
            content = hashlib.md5(self.kinds[lead:tail].tobytes()).digest()
            identity = (content, first - lead, end - lead, first == 0, end == count)
            places.setdefault(identity, []).append((lead, first, end, tail))

        for alike in places.values():
            lead, first, end, tail = alike[0]
            offset_s = self.starts_s[lead]
            waveform = self.waveform_of(lead, tail)
            yield Stretch(
                waveform=Waveform(waveform.times_s - offset_s, waveform.gradient_hz_per_m),
                start_s=self.starts_s[first] - offset_s if first else -math.inf,
                end_s=self.starts_s[end] - offset_s if end < count else math.inf,
                offsets_s=[float(self.starts_s[place[0]]) for place in alike],
            )

    @cached_property
    def _known_peaks(self) -> dict[Limit, float]:
        return {}

    def peaks(self, limits: Sequence[Limit], enough_share: float = math.inf) -> list[float]:
        """Find each limit's peak in its own unit, and keep it. A share above ``enough_share`` ends the measuring."""
        peaks = {limit: 0.0 for limit in limits if limit.is_measured and limit not in self._known_peaks}
        is_complete = True
        if peaks:
            stretches = self.stretches(max(limit.reach_s for limit in peaks))
            for of_stretch in in_threads(partial(Stretch.peaks, limits=list(peaks)), stretches):
                peaks = {limit: float(np.maximum(peaks[limit], peak)) for limit, peak in zip(peaks, of_stretch)}
                if any(peak / (limit.ceiling or math.inf) > enough_share for limit, peak in peaks.items()):
                    is_complete = len(self._cuts) == 2
                    break
        if is_complete:
            self._known_peaks.update(peaks)
        found = self._known_peaks | peaks
        return [found.get(limit, 0.0) for limit in limits]


@dataclass(frozen=True)
class Reading:
    """A waveform's ``peak`` in the unit of its ``limit``."""

    limit: Limit
    peak: float

    @property
    def share(self) -> float | None:
        if self.limit.ceiling is None:
            return None
        return self.peak / self.limit.ceiling

    @property
    def exceeded(self) -> bool:
        return self.share is not None and not self.share <= 1 + self.limit.rounding

    def __str__(self) -> str:
        return self.limit.describe(self.peak)


Usage = dict[str, Reading]  # by the keys of LIMITS


def _peak_in_readouts(timeline: Timeline, limit: Limit) -> float:
    """Each ADC event is judged at its own dwell time."""
    if not limit.is_measured:
        return 0
    by_clock: dict[SampleClock, Limit] = {}
    peaks = [0.0]
    for waveform, clock in timeline.readouts():
        if clock not in by_clock:
            acquisition = limit.acquisition and limit.acquisition._replace(adc=clock)
            by_clock[clock] = type(limit)(limit.scanner, acquisition)
        if clock.samples > 1:
            peaks.append(by_clock[clock].peak(waveform))
    return float(np.max(peaks))


def measure(timeline: Timeline, limits: ScannerLimits) -> Usage:
    throughout = [limit for limit in limits.by_key.values() if not limit.is_for_readouts]
    peaks = dict(zip(throughout, timeline.peaks(throughout)))
    peaks |= {limit: _peak_in_readouts(timeline, limit) for limit in limits.by_key.values() if limit.is_for_readouts}
    return {key: Reading(limit, peaks[limit]) for key, limit in limits.by_key.items()}


def readout_usage(k: np.ndarray, dwell_s: float, limits: ScannerLimits) -> Usage:
    """Read the limits without a memory off the readouts alone. ``k`` is ``(shots, samples, dims)`` in 1/m."""
    waveform = Waveform.of_readout(k, dwell_s)
    return {key: Reading(limit, limit.peak(waveform)) for key, limit in limits.by_key.items() if not limit.memory_s}


def excesses(usage: Usage) -> list[str]:
    """Give one phrase for each limit that is exceeded."""
    exceeded = [reading for reading in usage.values() if reading.exceeded]
    return [f"the {reading.limit.name} is {reading.share:.1%} of its limit" for reading in exceeded]
