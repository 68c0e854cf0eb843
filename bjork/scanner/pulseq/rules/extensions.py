"""Rotations, triggers, labels and soft delays."""

import math
from collections.abc import Iterator

import numpy as np

from bjork.scanner.pulseq.events import has_events, quaternion_of
from bjork.scanner.pulseq.file import Extension, PulseqFile
from bjork.scanner.pulseq.played import PlayedSequence
from bjork.scanner.pulseq.rules.breach import Breach, misses_raster
from bjork.scanner.scanner import Scanner

QUATERNION_ROUNDING = 1e-3
SOFT_DELAY_ROUNDING_S = 1e-7
COUNTERS = ("SLC", "SEG", "REP", "AVG", "SET", "ECO", "PHS", "LIN", "PAR", "ACQ", "TRID")
# Each flag, with its largest value
FLAGS = dict.fromkeys(("NAV", "REV", "SMS", "REF", "IMA", "OFF", "NOISE", "PMC", "NOROT", "NOPOS", "NOSCL"), 1)
FLAGS["ONCE"] = 2
OUTPUT, INPUT = 1, 2  # the types of trigger


def _has_illegal_label(entries: list[Extension]) -> bool:
    for name, values, _ in entries:
        if name == "LABELINC" and values[1] in FLAGS:
            return True
        if name == "LABELSET":
            value, label = values
            is_known = label in COUNTERS or label in FLAGS
            if is_known and not 0 <= value <= FLAGS.get(label, math.inf):
                return True
    return False


def _count(entries: list[Extension], name: str) -> int:
    return sum(entry.name == name for entry in entries)


def _rotations(file: PulseqFile) -> Iterator[Breach]:
    lengths = file.from_extensions(lambda entries: math.hypot(*quaternion_of(entries)))
    yield Breach.where(np.abs(lengths - 1) > QUATERNION_ROUNDING, "a rotation's quaternion does not have the length 1")
    counts = file.from_extensions(lambda entries: _count(entries, "ROTATIONS"))
    yield Breach.where(counts > 1, "a block has several rotations")


def _triggers(file: PulseqFile, scanner: Scanner) -> Iterator[Breach]:
    rasters_s = {OUTPUT: scanner.rf_raster_us * 1e-6, INPUT: scanner.raster_s}

    def is_illegal(entries: list[Extension]) -> bool:
        for name, values, _ in entries:
            if name == "TRIGGERS":
                kind, _, *times_us = values
                times_s = 1e-6 * np.array(times_us)
                if kind not in rasters_s or times_s.min() < 0 or misses_raster(times_s, rasters_s[kind]).any():
                    return True
        return False

    yield Breach.where(file.from_extensions(is_illegal), "a trigger misses its raster, or has no known type", "RASTER")


def _soft_delays(file: PulseqFile) -> Iterator[Breach]:
    """A block with a soft delay lasts ``value / factor + offset``, for a value that the operator may change."""
    blocks = file.blocks
    counts = file.from_extensions(lambda entries: _count(entries, "DELAYS"))
    yield Breach.where((counts > 1) | ((counts > 0) & has_events(file)), "a soft delay is not alone in its block")

    is_invalid, disagrees = np.zeros((2, len(blocks)), bool)
    known: dict[int, tuple[float, str]] = {}
    for block in np.flatnonzero(counts).tolist():
        entry = next(entry for entry in file.extensions_of(block) if entry.name == "DELAYS")
        number, offset_us, factor, hint = entry.values
        value_s = (blocks["duration_s"][block] - offset_us * 1e-6) * factor
        first_value_s, first_hint = known.setdefault(number, (value_s, hint))
        is_invalid[block] = number < 0 or factor == 0
        disagrees[block] = abs(value_s - first_value_s) > SOFT_DELAY_ROUNDING_S or hint != first_hint
    yield Breach.where(is_invalid, "a soft delay has a negative number, or the factor 0")
    yield Breach.where(disagrees, "soft delays of one number differ in their value or their hint")


def extension_rules(played: PlayedSequence, scanner: Scanner) -> Iterator[Breach]:
    file = played.file
    cause = "a counter is set below 0, or a flag is raised or set out of its range"
    yield Breach.where(file.from_extensions(_has_illegal_label), cause)
    if file.has_extension("ROTATIONS"):
        yield from _rotations(file)
    if file.has_extension("TRIGGERS"):
        yield from _triggers(file, scanner)
    if file.has_extension("DELAYS"):
        yield from _soft_delays(file)
