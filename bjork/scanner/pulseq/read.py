"""Reads Pulseq files. Where a file does not say what a pulse is for, the rules of Pulseq's toolbox decide.

Before Pulseq 1.5 no pulse states its use, and since then the default is ``undefined``.
"""

import itertools
from collections.abc import Callable
from pathlib import Path

import numpy as np

from bjork.core.errors import BjorkError, counted
from bjork.core.files import read_text_bytes
from bjork.core.notes import warn
from bjork.scanner.pulseq.definitions import is_own_export
from bjork.scanner.pulseq.events import Envelope, distinct_envelopes, envelope_of, last_pulse_samples_s
from bjork.scanner.pulseq.file import EXTENSION_COLUMNS, PulseqFile
from bjork.scanner.pulseq.parse import Unsupported, parse
from bjork.scanner.pulseq.played import PlayedSequence
from bjork.scanner.scanner import Scanner

MOST_EXCITING_DEG = 90.01
SHORTEST_FAT_PULSE_S = 6e-3
FAT_PPM_RANGE = (-3.6, -3.2)
SAME_WAIT_S = 1e-6
PLATEAU = 0.99999  # of a pulse's peak


def _for_each_pulse(file: PulseqFile, measure: Callable[[Envelope], float]) -> np.ndarray:
    group, examples = distinct_envelopes(file)
    return np.array([measure(envelope_of(file, row)) for row in examples])[group]


def _area_s(envelope: Envelope) -> float:
    """On resonance."""
    signal = envelope.magnitude * np.exp(2j * np.pi * envelope.phase_turns)
    return abs(signal[:-1] @ np.diff(envelope.times_s))


def _refocusing_rows(file: PulseqFile) -> set[int]:
    """Find the rows of all pulses that refocus. A weak one does if it goes on with an echo train in its rhythm."""
    blocks = file.blocks
    starts_s = blocks["duration_s"].cumsum() - blocks["duration_s"]
    with_pulse, with_adc = np.flatnonzero(blocks["rf"]), np.flatnonzero(blocks["adc"])
    next_adc = np.append(with_adc, len(blocks))[with_adc.searchsorted(with_pulse)]
    has_echo = next_adc < np.append(with_pulse[1:], len(blocks))
    waits_s = np.where(has_echo, np.append(starts_s, 0)[next_adc] - starts_s[with_pulse], np.nan)
    waits_alike = np.isclose(waits_s[1:], waits_s[:-1], rtol=0, atol=SAME_WAIT_S)

    rows = blocks["rf"][with_pulse].tolist()
    refocusing = set(np.flatnonzero(file.pulses["use"] == "r").tolist())
    for earlier, row in itertools.compress(itertools.pairwise(rows), waits_alike):
        if earlier in refocusing and row != rows[0]:
            refocusing.add(row)
    return refocusing


def infer_uses(file: PulseqFile, scanner: Scanner) -> None:
    """Give each pulse without a stated use the one that its flip angle and its frequency speak for, in place."""
    pulses = file.pulses
    played = np.unique(file.blocks["rf"][file.blocks["rf"] > 0])
    unstated = played[np.isin(pulses["use"][played], ["u", ""])]
    if not len(unstated) or is_own_export(file):  # no export has a refocusing pulse, whatever its flip angle
        return
    ppm = pulses["offset_ppm"] + 1e6 * pulses["offset_hz"] / scanner.larmor_hz
    lowest_ppm, highest_ppm = FAT_PPM_RANGE
    is_for_fat = (last_pulse_samples_s(file) > SHORTEST_FAT_PULSE_S) & (lowest_ppm <= ppm) & (ppm <= highest_ppm)
    flips_deg = 360 * np.abs(pulses["amplitude_hz"]) * _for_each_pulse(file, _area_s)
    uses = np.select([flips_deg < MOST_EXCITING_DEG, is_for_fat], ["e", "s"], "r")
    pulses["use"][unstated] = uses[unstated]

    refocusing = unstated[uses[unstated] == "r"]
    if "e" not in pulses["use"][played]:  # something must excite the spins
        pulses["use"][refocusing] = "e"
    elif len(refocusing):
        refocusing = np.intersect1d(unstated, list(_refocusing_rows(file)))
        pulses["use"][refocusing] = "r"
        count = counted(int(np.isin(file.blocks["rf"], refocusing).sum()), "pulse")
        file.remarks.append(f"The sequence has {count} of over 90° or in their echo trains, taken to refocus.")


def _centre_s(envelope: Envelope) -> float:
    """Before Pulseq 1.5 a pulse does not state its centre. Its toolboxes take the middle of its peak."""
    magnitude = np.abs(envelope.magnitude)
    strongest = np.flatnonzero(magnitude >= PLATEAU * magnitude.max())
    return envelope.times_s[strongest[[0, -1]]].mean()


def played_from(raw: bytes, scanner: Scanner) -> PlayedSequence:
    """Read the text of a Pulseq file. The errors leave it to the caller to name it."""
    file = parse(raw)
    if file.version < (1, 5):
        file.pulses["centre_s"] = _for_each_pulse(file, _centre_s)
    infer_uses(file, scanner)
    return PlayedSequence(file, scanner)


def read_sequence(path: Path, scanner: Scanner) -> PlayedSequence:
    raw = read_text_bytes(path)
    try:
        played = played_from(raw, scanner)
    except Unsupported as error:
        raise BjorkError(f"{path} {error}") from error
    except (ValueError, OverflowError) as error:
        raise BjorkError(f"{path} is a damaged or truncated Pulseq file ({error})") from error
    names = {entry.name for entry in played.file.extensions.values()}
    for name in sorted(names - set(EXTENSION_COLUMNS)):
        message = f"{path} has the Pulseq extension {name}, which Bjork does not support. It is left out."
        warn(message, about="job", path=path)
    return played
