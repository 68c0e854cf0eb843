"""Pairs the readouts of a raw file with the ADC events that were played, by their order and their lengths.

An *event* is a row's number in the table of a sequence's ADC events. Siemens' Pulseq interpreter splits a long one into
several readouts, and counts those in ``set``.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bjork.core.errors import BjorkError
from bjork.core.notes import remark
from bjork.data.arrays.contents import COUNTERS
from bjork.data.raw.data import RawData, Role
from bjork.scanner.pulseq import definitions
from bjork.scanner.pulseq.encoding import SpinEncoding
from bjork.scanner.pulseq.played import PlayedSequence

ONLY_FIRST, ONLY_LAST = 1, 2  # values of the label ONCE

SHORTEST_SPLIT = 1000  # no interpreter splits a shorter event unless the sequence asks for it
LISTED_LENGTHS = 3

SET = COUNTERS.index("set")
MOST_LIKENESS = 0.5  # the correlation of two parts. Two sets go along one path, and so are much alike.


class AdcEvents:
    """Each array has an entry for every event. A calibration scan is that of one of Bjork's exports."""

    def __init__(self, played: PlayedSequence) -> None:
        self.played = played
        self.adcs = list(played.iterate_adcs())
        self.spins = SpinEncoding(played)
        self.lengths = np.array([adc.samples for adc in self.adcs], int)  # in samples
        # The number of the excitation before each, or −1.
        self.excitations = self.spins.excitation_of(np.array([adc.start_s for adc in self.adcs]))
        self.is_excited = (self.excitations >= 0) & (self.label("NOISE") == 0)  # false for a noise scan
        first, count, *_ = *definitions.stated_numbers(played.file, definitions.CALIBRATION_READOUTS), 0, 0
        events = np.arange(len(self.adcs))
        self.is_calibration = (events >= first) & (events < first + count)
        sizes = definitions.stated_numbers(played.file, definitions.CALIBRATION_MATRIX)
        self.calibration_matrix = tuple(map(int, sizes))
        longest = self.lengths.max(initial=0)
        of_imaging = definitions.stated_count(played.file, definitions.SAMPLES) or longest
        of_calibration = next(iter(self.calibration_matrix), longest)
        # The samples that are no padding.
        self.unpadded = np.minimum(self.lengths, np.where(self.is_calibration, of_calibration, of_imaging))

    def __len__(self) -> int:
        return len(self.adcs)

    def label(self, name: str) -> np.ndarray:
        return np.array([adc.labels.get(name, 0) for adc in self.adcs], int)

    def paths(self, events: np.ndarray) -> list[np.ndarray]:
        """Give each event's nominal ``(sample, 3)`` positions in 1/m, without its padding."""
        times_s = [self.adcs[event].times_s[: self.unpadded[event]] for event in events]
        k = self.spins.positions(np.concatenate(times_s))
        return np.split(k, self.unpadded[events].cumsum()[:-1])

    def in_runs(self, events: np.ndarray, runs: int) -> tuple[np.ndarray, np.ndarray]:
        """List what is played if the scanner runs the sequence several times: the events, and the run of each.

        ``runs`` is how often it is run. The label ``ONCE`` confines an event to the first run, or to the last.
        """
        once = self.label("ONCE")[events]
        run = np.arange(runs)[:, None]
        is_skipped = ((once == ONLY_FIRST) & (run > 0)) | ((once == ONLY_LAST) & (run < runs - 1))
        of_each, places = np.nonzero(~is_skipped)
        return events[places], of_each


def selections(raw: RawData) -> Iterator[np.ndarray]:
    """List ever more readouts, since a sequence's own dummies may be flagged, and a scanner adds others."""
    for further in ((), (Role.ACS,), (Role.OTHER,), (Role.ACS, Role.OTHER), (Role.NOISE,), tuple(Role)):
        yield raw.numbers(Role.IMAGING, *further)


def paired(raw: RawData, numbers: np.ndarray, lengths: np.ndarray, may_split: bool) -> list[np.ndarray] | None:
    """Give each ADC event the readouts that hold it. The result is None if they do not fit."""
    readout_ends = raw.lengths[numbers].cumsum()
    event_ends = lengths.cumsum()
    if not len(readout_ends) or not len(event_ends):
        return None
    if readout_ends[-1] != event_ends[-1] or not np.isin(event_ends, readout_ends).all():
        return None
    groups = np.split(numbers, np.searchsorted(readout_ends, event_ends[:-1]) + 1)
    if not may_split:
        for group, length in zip(groups, lengths):
            if len(group) > 1 and length < SHORTEST_SPLIT and np.ptp(raw.lines[group]):
                return None
    return groups


def listing(lengths: np.ndarray) -> str:
    kinds = [f"{count} of {length} samples" for length, count in Counter(lengths.tolist()).items()]
    if len(kinds) > LISTED_LENGTHS:
        kinds[LISTED_LENGTHS:] = ["more"]
    return " and ".join(kinds) or "none"


def _likeness(first: np.ndarray, second: np.ndarray) -> float:
    if first.shape != second.shape:
        return 0
    first, second = first.astype(complex), second.astype(complex)
    return float(abs(np.vdot(first, second)) / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-300))


def with_parts_joined(raw: RawData) -> tuple[RawData, int]:
    """Put the parts of split readouts into one image, without their sequence, and count the parts of each."""
    imaging = raw.numbers(Role.IMAGING)
    sets = raw.counters[imaging, SET]
    parts = int(sets.max(initial=0)) + 1
    may_be_split = raw.is_siemens and raw.is_pulseq is not False and parts > 1
    if not may_be_split or not np.array_equal(sets, np.arange(len(sets)) % parts) or len(sets) % parts:
        return raw, 1
    middle = len(sets) // parts // 2 * parts
    if _likeness(raw.read(imaging[middle]), raw.read(imaging[middle + 1])) > MOST_LIKENESS:
        return raw, 1

    remark(f"The {parts} values of the counter set are taken as the parts of one split readout.")
    counters = raw.counters.copy()
    counters[:, SET] = 0
    return replace(raw, counters=counters), parts


class Plays(NamedTuple):
    """Each time that an ADC event was played and stored."""

    events: np.ndarray  # (play,): which one
    runs: np.ndarray  # (play,): how often the scanner had been through the sequence before
    readouts: list[np.ndarray]  # the numbers of the readouts that hold each

    @property
    def first_readouts(self) -> np.ndarray:
        return np.array([numbers[0] for numbers in self.readouts])


def _require_same_signature(raw: RawData, table: AdcEvents, path: Path) -> None:
    signature = table.played.file.signature
    if raw.signature and signature and raw.signature != signature:
        signatures = f"its signature is {raw.signature}, and the sequence's is {signature}"
        raise BjorkError(f"it was not acquired with {path}: {signatures}")


def ways_to_store(table: AdcEvents) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """List the events that raw data may hold, each time with the lengths that all events have there."""
    for events in (np.arange(len(table)), np.flatnonzero(table.is_excited)):
        for lengths in (table.lengths, table.unpadded):
            yield events, lengths


def _runs_in(total_samples: int, table: AdcEvents, events: np.ndarray, lengths: np.ndarray) -> int:
    """Rounded down."""
    in_one, in_two = (int(lengths[table.in_runs(events, runs)[0]].sum()) for runs in (1, 2))
    return 1 + (total_samples - in_one) // max(in_two - in_one, 1)


def matched(raw: RawData, table: AdcEvents, path: Path) -> Plays:
    """Pair the readouts with the events of one run or more, or refuse raw data of another sequence."""
    _require_same_signature(raw, table, path)
    may_split = definitions.SEGMENT_LENGTH in table.played.file.definitions
    for may_repeat in (False, True):
        for events, lengths in ways_to_store(table):
            for numbers in selections(raw):
                count = _runs_in(int(raw.lengths[numbers].sum()), table, events, lengths) if may_repeat else 1
                if not 1 <= count <= len(numbers):
                    continue
                played, runs = table.in_runs(events, count)
                if groups := paired(raw, numbers, lengths[played], may_split):
                    return Plays(played, runs, groups)
    of_file = listing(raw.lengths[raw.numbers(Role.IMAGING, Role.ACS)])
    counts = f"its readouts are {of_file}, and the sequence's ADC events are {listing(table.lengths)}"
    raise BjorkError(f"it is incomplete, or was not acquired with {path}: {counts}")
