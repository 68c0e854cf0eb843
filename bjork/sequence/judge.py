"""Judges a sequence against a scanner."""

from dataclasses import dataclass

import numpy as np
import pypulseq as pp

from bjork.errors import BjorkError, counted
from bjork.hardware.scanner import Scanner
from bjork.hardware.usage import Usage, excesses, measure
from bjork.hardware.waveform import Waveform

USUAL_STIMULATION = 0.8  # of the threshold: what scanners allow in their normal mode


@dataclass(frozen=True)
class Verdict:
    """What a check found. Printing it gives the lines of ``bjork check``.

    Attributes:
        usage: a reading for ``gradient`` (mT/m), ``slew`` (T/m/s) and ``stimulation`` (1 is the model's threshold).
            Each has a ``peak`` in that unit, and its ``share`` of the limit.
        timing_errors: the number of events that miss a raster or a dead time.
        faults: why the scanner cannot play the sequence, a phrase each.
        scanner: what it was judged against.
    """

    usage: Usage
    timing_errors: int
    faults: list[str]
    scanner: Scanner

    @property
    def passes(self) -> bool:
        """Whether there are no faults."""
        return not self.faults

    def __bool__(self) -> bool:
        return self.passes

    def __str__(self) -> str:
        limits = {reading.limit.name: str(reading) for reading in self.usage.values()}
        timing = counted(self.timing_errors, "error") if self.timing_errors else "passes"
        labelled = {"norm": self.scanner.norm, **limits, "timing": timing}
        lines = [f"{label.capitalize() + ':':<19}{text}" for label, text in labelled.items()]
        stimulation = self.usage["stimulation"]
        if stimulation.share is None and stimulation.peak > USUAL_STIMULATION:
            lines.append("A scanner may refuse this much stimulation; scanner=low_stimulation keeps it under 80%.")
        return "\n".join(lines)


def played_waveform(sequence: pp.Sequence, scanner: Scanner) -> Waveform:
    """All gradients of the sequence on their common corners, from rest to rest."""
    raster_s = scanner.gradient_raster_us * 1e-6
    waves = [wave.real for wave in sequence.waveforms() if wave.size]  # each holds times, then values
    if not all(np.isfinite(wave).all() for wave in waves):
        raise BjorkError("its gradients hold NaN or infinite values")
    axes = [(times_s.round(10), values) for times_s, values in waves] or [(np.zeros(1), np.zeros(1))]
    corners_s = np.unique(np.concatenate([times_s for times_s, _ in axes]))
    corners_s = np.concatenate([[corners_s[0] - raster_s], corners_s, [corners_s[-1] + raster_s]])
    gradient = np.stack([np.interp(corners_s, *axis, left=0, right=0) for axis in axes], -1)
    return Waveform(corners_s, gradient, raster_s / 2)  # a free waveform has its corners between raster points


def judge(sequence: pp.Sequence, scanner: Scanner) -> Verdict:
    """Everything that is played, against the scanner's limits and timing."""
    usage = measure(played_waveform(sequence, scanner), scanner)
    faults = excesses(usage)
    errors = sequence.check_timing()[1]
    if errors:
        first = errors[0]
        faults.append(
            f"the timing fails ({first.error_type} in the {first.field} of {first.event}, block {first.block})"
        )
    if not np.isclose(sequence.grad_raster_time, scanner.gradient_raster_us * 1e-6, atol=0):
        faults.append(f"the file's gradient raster is {sequence.grad_raster_time * 1e6:g} µs, not the scanner's")
    return Verdict(usage, len(errors), faults, scanner)
