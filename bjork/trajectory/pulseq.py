"""Reads, judges and exports Pulseq sequences."""

import logging
import re
import tempfile
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pypulseq as pp
from pypulseq.decompress_shape import decompress_shape
from pypulseq.Sequence import read_seq

from bjork.errors import BjorkError
from bjork.files import atomic, read_text
from bjork.trajectory.file import Trajectory, write_trajectory
from bjork.trajectory.scanner import Scanner, Usage
from bjork.trajectory.sequence import SequenceSettings, build_sequence, system_of

log = logging.getLogger(__name__)
RAMPS_S = (0, 0.25e-3, 0.5e-3, 1e-3, 2e-3, 4e-3)  # tried in turn until the stimulation limit holds
POSITION_TOLERANCE = 0.05  # in 1/FOV
NERVE_MEMORY_S = 0.1  # after a pause this long, 0.4% of a response is left


def _decompress_list(shape: Any, **options: bool) -> np.ndarray:
    """pypulseq 1.5.0 hands its decompressor a list, not an array, for files older than version 1.4."""
    shape.data = np.asarray(shape.data)
    return decompress_shape(shape, **options)


def read_sequence(path: Path, scanner: Scanner) -> pp.Sequence:
    """Read a ``.seq`` file of any version. Before 1.5, a pulse's use follows from its flip angle."""
    lines = [line.strip() for line in read_text(path).splitlines()]
    if "[BLOCKS]" not in lines:
        raise BjorkError(f"{path} is not a Pulseq file: it has no [BLOCKS] section")
    sequence = pp.Sequence(system_of(scanner))
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about what old versions lack
        (plain := Path(folder, "plain.seq")).write_bytes("\n".join([*lines, "", ""]).encode("ascii", "replace"))
        try:
            with patch.object(read_seq, "decompress_shape", _decompress_list):
                sequence.read(str(plain), detect_rf_use=any(re.fullmatch(r"minor\s+[0-4]", line) for line in lines))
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
    k, _, excitations, _, times = sequence.calculate_kspace()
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


@dataclass(frozen=True)
class Verdict:
    """``faults`` is empty if the scanner can play the sequence."""

    usage: Usage
    timing_errors: int
    faults: list[str]


def _played_usage(sequence: pp.Sequence, scanner: Scanner) -> Usage:
    """Exact for gradient and slew, since the waveforms are linear between their corners."""
    waves = [wave.real for wave in sequence.waveforms()]
    if not all(np.isfinite(wave).all() for wave in waves):
        raise BjorkError("its gradients hold NaN or infinite values")
    waves = [np.stack([wave[0].round(10), wave[1]]) for wave in waves if wave.size]
    if not waves:
        return Usage(0, 0, 0)
    raster = scanner.gradient_raster_us * 1e-6
    times = np.unique(np.concatenate([wave[0] for wave in waves]))
    times = np.concatenate([[times[0] - raster], times, [times[-1] + raster]])
    gradient = np.stack([np.interp(times, wave[0], wave[1], left=0, right=0) for wave in waves], -1)
    slew = np.diff(gradient, axis=0) / np.diff(times)[:, None]
    times = np.concatenate([[0], np.cumsum(np.minimum(np.diff(times), NERVE_MEMORY_S))])
    step, stimulation = raster / 2, 0.0  # half steps hit every corner
    for start in np.arange(0, times[-1], 10 * NERVE_MEMORY_S):
        grid = (
            np.arange(
                round(max(0, start - NERVE_MEMORY_S) / step),
                round(min(times[-1], start + 10 * NERVE_MEMORY_S) / step) + 1,
            )
            * step
        )
        sampled = np.stack([np.interp(grid, times, axis) for axis in gradient.T], -1)
        response = scanner.nerve_response(np.diff(sampled, axis=0, prepend=sampled[:1]) / step, step)
        stimulation = max(stimulation, np.linalg.norm(response, axis=-1).max())
    return Usage(
        float(scanner.magnitude(gradient).max() / scanner.max_gradient_hz_per_m),
        float(scanner.magnitude(slew).max() / scanner.max_slew_hz_per_m_per_s),
        float(stimulation),
    )


def judge(sequence: pp.Sequence, scanner: Scanner) -> Verdict:
    """Everything that is played, against the scanner's limits and timing."""
    usage, errors = _played_usage(sequence, scanner), sequence.check_timing()[1]
    faults = usage.excesses(scanner)
    if errors:
        first = errors[0]
        faults.append(
            f"the timing fails ({first.error_type} in the {first.field} of {first.event}, block {first.block})"
        )
    if not np.isclose(sequence.grad_raster_time, scanner.gradient_raster_us * 1e-6, atol=0):
        faults.append(f"the file's gradient raster is {sequence.grad_raster_time * 1e6:g} µs, not the scanner's")
    return Verdict(usage, len(errors), faults)


def playable_sequence(
    trajectory: Trajectory, scanner: Scanner, settings: SequenceSettings
) -> tuple[pp.Sequence, Verdict]:
    """The sequence with the steepest ramps that keep to the stimulation limit, or else the gentlest."""
    for ramp_s in RAMPS_S:
        sequence = build_sequence(trajectory, scanner, settings, ramp_s)
        verdict = judge(sequence, scanner)
        if verdict.usage.stimulation <= (scanner.max_stimulation or np.inf):
            break
    return sequence, verdict


@dataclass(frozen=True)
class Export:
    sequence: pp.Sequence
    verdict: Verdict
    played_path: Path
    deviation_per_fov: float


def export(trajectory: Trajectory, scanner: Scanner, settings: SequenceSettings, path: Path) -> Export:
    """Write the sequence, and beside it the sample positions as played. A faulty sequence leaves no file."""
    sequence, verdict = playable_sequence(trajectory, scanner, settings)
    with atomic(path) as scratch:
        if not verdict.faults:
            sequence.write(str(scratch), check_timing=False)
            sequence = read_sequence(scratch, scanner)
            verdict = judge(sequence, scanner)
        if verdict.faults:
            raise BjorkError(f"{path} was not written: {'; '.join(verdict.faults)}")
        k = sampled_positions(sequence)[0][..., : trajectory.geometry.dims]
        played_path = path.with_suffix(".played.h5")
        write_trajectory(played_path, Trajectory(k, trajectory.dwell_s, trajectory.geometry))
    deviation = float(np.linalg.norm((k - trajectory.k) * trajectory.geometry.fov_m, axis=-1).max())
    if deviation > POSITION_TOLERANCE:
        log.warning("Samples are played up to %.2f/FOV from the design; reconstruct with %s.", deviation, played_path)
    return Export(sequence, verdict, played_path, deviation)
