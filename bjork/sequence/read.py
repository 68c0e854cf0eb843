"""Reads Pulseq files, and the positions that they sample."""

import logging
import re
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pypulseq as pp

from bjork.errors import BjorkError
from bjork.files import read_text
from bjork.hardware.scanner import Scanner
from bjork.sequence.build import system_of

log = logging.getLogger(__name__)
EMPTY_RUN = ["0", "0", "-2"]  # a value twice, then how many more of it follow


def _without_ambiguous_shapes(lines: list[str]) -> list[str]:
    """Before Pulseq 1.4 every shape is packed, and pypulseq 1.5.0 fails on one that packing left as long as it was.

    Such a shape gets a run of no values in front, which changes its length and nothing else.
    """
    mended = []
    for number, line in enumerate(lines):
        mended.append(line)
        if declared := re.fullmatch(r"num_samples\s+(\d+)", line):
            end = number + 1
            while end < len(lines) and lines[end] and not lines[end].startswith(("shape_id", "[", "#")):
                end += 1
            if end - number - 1 == int(declared[1]):
                mended += EMPTY_RUN
    return mended


def _minor_version(lines: list[str]) -> int:
    stated = (re.fullmatch(r"minor\s+(\d+)", line) for line in lines)
    return next((int(match[1]) for match in stated if match), 5)


def read_sequence(path: Path, scanner: Scanner) -> pp.Sequence:
    """Read a ``.seq`` file of any version. Before 1.5, a pulse's use follows from its flip angle."""
    lines = [line.strip() for line in read_text(path).splitlines()]
    if "[BLOCKS]" not in lines:
        raise BjorkError(f"{path} is not a Pulseq file: it has no [BLOCKS] section")
    minor = _minor_version(lines)
    if minor < 4:
        lines = _without_ambiguous_shapes(lines)
    sequence = pp.Sequence(system_of(scanner))
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about what old versions lack
        (plain := Path(folder, "plain.seq")).write_bytes("\n".join([*lines, "", ""]).encode("ascii", "replace"))
        try:
            sequence.read(str(plain), detect_rf_use=minor < 5)
            for block in sequence.block_events:
                sequence.get_block(block)
        except Exception as error:  # pypulseq raises almost any type on a damaged file
            raise BjorkError(f"{path} is a damaged or truncated Pulseq file ({error!r})") from error
    if not sequence.block_events:
        raise BjorkError(f"{path} has no blocks")
    return sequence


def sampled_positions(sequence: pp.Sequence, samples: int | None = None) -> tuple[np.ndarray, float]:
    """``(shots, samples, 3)`` in 1/m and the dwell time. A shot is all that is sampled after one excitation.

    A sequence may hold a reference scan too, so only shots of one length are taken: by default the longest.
    """
    if not sequence.adc_library.data or not sequence.duration()[0]:
        raise BjorkError("it samples nothing after an excitation")
    try:
        k, _, excitations, _, times = sequence.calculate_kspace()
    except (ValueError, IndexError) as error:
        raise BjorkError(f"the positions of its samples cannot be worked out ({error})") from error
    shot = np.searchsorted(excitations, times)
    lengths = np.bincount(shot, minlength=1)
    lengths[0] = 0  # what comes before the first excitation is a noise scan
    kinds = Counter(lengths[lengths > 0].tolist())
    if not kinds:
        raise BjorkError("it samples nothing after an excitation")
    samples, listing = samples or max(kinds), ", ".join(f"{count} of {length}" for length, count in kinds.items())
    if samples not in kinds:
        raise BjorkError(f"it has no shots of {samples} samples, but {listing}")
    if len(kinds) > 1:
        log.warning(
            "The shots differ in samples (%s). Those of %d are taken; samples=N picks others.", listing, samples
        )
    taken = lengths[shot] == samples
    k, gaps = k.T[taken], np.diff(times[taken].reshape(-1, samples))
    dwell_s = round(float(np.median(gaps)), 12)
    if gaps.max() > 1.01 * dwell_s:
        log.warning(
            "The ADC pauses within a shot, for up to %.3g µs; a trajectory has one dwell time.", gaps.max() * 1e6
        )
    return k.reshape(-1, samples, 3), dwell_s
