"""The one way from a trajectory to its sequence, for training, the spiral, the reports, ``check`` and ``export``."""

import io
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bjork.core.errors import BjorkError
from bjork.core.kspace.clock import SampleClock
from bjork.core.kspace.trajectory import Trajectory
from bjork.core.settings import Geometry
from bjork.scanner.limits import ScannerLimits
from bjork.scanner.limits.base import Acquisition
from bjork.scanner.pulseq.read import played_from
from bjork.scanner.pulseq.write import write
from bjork.scanner.scanner import Scanner
from bjork.scanner.sequence.block_sequence import BlockSequence
from bjork.scanner.sequence.calibration import with_calibration_scan
from bjork.scanner.sequence.gradient_echo import GradientEcho, acquisition_of
from bjork.scanner.sequence.readout import allowed_oversamplings
from bjork.scanner.sequence.settings import SequenceSettings
from bjork.scanner.sequence.timing_search import best_gradient_echo, gentlest_gradient_echo, with_few_repeats
from bjork.scanner.sequence.verdict import Verdict, judge
from bjork.scanner.sequence.view_order import Trains
from bjork.scanner.waveform import Waveform

OVER_THE_LIMITS = "over the limits"


def whole_sequence(imaging: GradientEcho) -> BlockSequence:
    return with_calibration_scan(imaging) if imaging.settings.calibration else imaging.sequence


def judge_blocks(sequence: BlockSequence, limits: ScannerLimits) -> Verdict:
    """Judge a sequence without writing all of it: all its gradients, and the file of each section's last TR."""
    text = io.BytesIO()
    write(sequence.to_file(sequence.last_trs), text)
    return judge(played_from(text.getvalue(), limits.scanner), limits, timeline=sequence)


@dataclass(frozen=True)
class SequenceTiming:
    """A gradient echo whose timing is fixed, for any trajectory of one size. Its gradients are then linear in k."""

    echo: GradientEcho
    limits: ScannerLimits

    @property
    def timing_us(self) -> tuple[float, ...]:
        return self.echo.timing_us

    def linear_part(self, basis: np.ndarray) -> Waveform:
        """Give what each spline of a ``(samples, spline)`` basis adds to a gradient, as ``(corner, spline)``."""
        # Each spline is played as a shot of its own along x, where nothing else is played.
        samples, splines = basis.shape
        k = np.zeros((splines, samples, self.echo.trajectory.geometry.dims))
        k[..., 0] = basis.T
        shots = self.echo.with_k(k).shots
        return Waveform(shots.times_s, shots.gradient_hz_per_m[..., 0].T)

    def shortened(self) -> "SequenceTiming":
        """Leave out most repeats. The result is quicker to measure, and nearly the same."""
        return SequenceTiming(with_few_repeats(self.echo), self.limits)


@dataclass(frozen=True)
class Sequencer:
    scanner: Scanner
    settings: SequenceSettings

    def acquisition_for(self, geometry: Geometry, clock: SampleClock) -> Acquisition:
        """The export may sample as finely as the scanner and the settings allow."""
        finest = allowed_oversamplings(clock.dwell_s, self.scanner, self.settings)[-1]
        return acquisition_of(geometry, clock.oversampled(finest))

    def limits_for(self, trajectory: Trajectory) -> ScannerLimits:
        return ScannerLimits(self.scanner, self.acquisition_for(trajectory.geometry, trajectory.clock))

    def fits_any_legal_readout(self, trajectory: Trajectory) -> bool:
        """Tell whether nothing limits the parts around a readout but the gradient and the slew rate."""
        has_fixed_times = self.settings.te_ms is not None or self.settings.tr_ms is not None
        return not has_fixed_times and not self.limits_for(trajectory).sequence_limits

    def gradient_echo(self, trajectory: Trajectory) -> GradientEcho:
        return best_gradient_echo(trajectory, self.scanner, self.settings)

    def trains(self, trajectory: Trajectory) -> Trains | None:
        """Time an MPRAGE as ``export`` would. Shots that do not fit the times that are set get the shortest that do."""
        try:
            return self.gradient_echo(trajectory).trains
        except BjorkError:
            free = self.settings.model_copy(update={"te_ms": None, "tr_ms": None, "train_shots": None})
            return replace(self, settings=free).gradient_echo(trajectory).trains

    def verdict(self, trajectory: Trajectory) -> Verdict:
        """Judge all that ``export`` would play."""
        imaging = self.gradient_echo(trajectory)
        return judge_blocks(whole_sequence(imaging), imaging.limits)

    def faults(self, trajectory: Trajectory) -> list[str]:
        return SequenceFacts.of(trajectory, self).faults

    def timing_for(self, trajectory: Trajectory) -> SequenceTiming | None:
        """Fix the timing that leaves the readouts most room. Only limits with a memory need one; else it is None."""
        limits = self.limits_for(trajectory)
        if not limits.sequence_limits:
            return None
        return SequenceTiming(gentlest_gradient_echo(trajectory, self.scanner, self.settings), limits)


def marked(name: str, faults: list[str]) -> str:
    return f"{name} ({OVER_THE_LIMITS})" if faults else name


@dataclass(frozen=True)
class SequenceFacts:
    """The last three are None if no sequence can be built. The scan time is that of all that is played."""

    trajectory: Trajectory
    faults: list[str]
    verdict: Verdict | None = None
    tr_s: float | None = None
    scan_time_s: float | None = None

    @classmethod
    def of(cls, trajectory: Trajectory, sequencer: Sequencer) -> Self:
        try:
            imaging = sequencer.gradient_echo(trajectory)
            verdict = judge_blocks(whole_sequence(imaging), imaging.limits)
        except BjorkError as error:
            return cls(trajectory, [str(error)])
        return cls(trajectory, verdict.faults, verdict, imaging.tr_s, verdict.timeline.duration_s)
