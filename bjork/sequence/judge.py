"""Judges a sequence against a scanner."""

from dataclasses import dataclass

import numpy as np
import pypulseq as pp

from bjork.errors import BjorkError
from bjork.hardware.scanner import Scanner, Usage

NERVE_MEMORY_S = 0.1  # after a pause this long, 0.4% of a response is left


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
