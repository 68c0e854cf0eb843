"""Keeps a trajectory to the limits that depend on the whole sequence.

PNS and the acoustic bands remember what was played before, so they cannot be judged on a readout alone. Once the
timing is fixed, every gradient of the sequence is linear in k, or constant. Those limits are then convex in k.

Each shot is still projected alone, onto linear bounds that stand in for those limits. They miss the slice selection,
the shots before, and what is not linear in a limit. So the whole sequence is measured, and each row of each shot gets
the room that is really left there:

    room = what the row uses now + (aim − what the sequence uses now)

That is repeated until the sequence is legal. If it stays over a limit, the trajectory is shrunk.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bjork.core.errors import BjorkError
from bjork.core.kspace.trajectory import Trajectory
from bjork.scanner.limits import ScannerLimits
from bjork.scanner.limits.base import Bound, Limit, ShotBasis
from bjork.scanner.sequence.gradient_echo import GradientEcho
from bjork.scanner.sequence.sequencer import SequenceTiming
from bjork.trajectory.constraints.projection import SplineProjection

MARGIN = 0.004  # between the aim and what is allowed
LEAST_ROOM = 0.05
MAX_CORRECTIONS = 12
JOINT_WEIGHT = 100


def allowed_share(limit: Limit) -> float:
    """Give the share of a limit that learning may use.

    The rest is for rounding, and with a memory also for another number of slices or repetitions.
    """
    return 0.99 if limit.memory_s else 0.9995


def peak_shares(timing: SequenceTiming, k: np.ndarray) -> np.ndarray:
    """Give each enforced limit's peak over what is allowed. A legal sequence has none above 1."""
    gradients = timing.echo.with_k(k)
    shares = []
    for limit in timing.limits.enforced:
        waveform = gradients.waveform if limit.memory_s else gradients.shots
        shares.append(limit.peak_share(waveform) / allowed_share(limit))
    return np.array(shares)


def shares_without_readout(timing: SequenceTiming, shape: tuple[int, ...]) -> np.ndarray:
    """Give ``peak_shares`` for k = 0 in that shape, and raise if no trajectory can be legal."""
    shares = peak_shares(timing, np.zeros(shape))
    if shares.max() >= 1:
        limit = timing.limits.enforced[int(shares.argmax())]
        share = shares.max() * allowed_share(limit)
        raise BjorkError(
            f"slice selection and spoiler alone take the {limit.name} to {share:.0%} of its limit; "
            "raise sequence.tr_ms, sequence.rf_ms or sequence.slice_mm, or lower sequence.spoiler_cycles"
        )
    return shares


def shot_bound(limit: Limit, timing: SequenceTiming, spline: ShotBasis) -> tuple[Bound, np.ndarray]:
    """Bound one shot, played alone, by a limit with a memory. Also give the time in its TR that each row stands for."""
    raster_s = limit.scanner.raster_s
    linear = timing.linear_part(spline.basis())
    step_count = round(linear.times_s[-1] / raster_s) + 1
    middles_s = raster_s * (np.arange(step_count) + 0.5)
    gradient = linear.at(middles_s)

    first_step = int(gradient.any(1).argmax())
    evenly = np.linspace(first_step, step_count - 1, spline.resolution)
    steps = np.unique(evenly.round().astype(int))
    bound = limit.shot_constraint(gradient, steps, timing.echo.tr_s)
    if bound.is_pooled:
        return bound, middles_s[steps[:1]]
    weight = bound.weight * (spline.coupled_count / spline.count) ** 2
    return replace(bound, weight=weight), middles_s[steps]


class _StandIn(NamedTuple):
    """A linear bound in the place of a limit. One for a limit with a memory has the time of each of its rows."""

    limit: Limit
    bound: Bound
    times_s: np.ndarray | None


def _stand_in(limit: Limit, timing: SequenceTiming, spline: ShotBasis) -> _StandIn:
    """A limit without a memory already bounds the readout, so only the joints around that are left."""
    if limit.memory_s:
        return _StandIn(limit, *shot_bound(limit, timing, spline))
    linear = timing.linear_part(spline.basis())
    steps_s = np.diff(linear.times_s)[:, None]
    response = limit.response(linear.gradient_hz_per_m, steps_s)
    rows = limit.share(response[timing.echo.blocks.joints])
    return _StandIn(limit, Bound(rows, limit.per_axis, JOINT_WEIGHT), None)


class SequenceProjection(SplineProjection):
    """The projection onto all limits of a whole sequence. It takes ``SplineProjection``'s arguments and a timing."""

    def __init__(
        self,
        spline: ShotBasis,
        shots: int,
        nyquist_per_m: np.ndarray,
        echo_time_s: float | None,
        timing: SequenceTiming,
        fixed: np.ndarray | None = None,
    ) -> None:
        stand_ins = [_stand_in(limit, timing, spline) for limit in timing.limits.enforced]
        bounds = [stand_in.bound for stand_in in stand_ins]
        super().__init__(spline, shots, timing.limits, nyquist_per_m, echo_time_s, bounds, fixed)
        self.stand_ins = stand_ins
        self.timing = timing
        self._last_room: tuple[Tensor, Tensor] | None = None  # a solution, and the room that it leaves
        self.basis = spline.basis()
        shape = (shots, spline.clock.samples, len(nyquist_per_m))
        self.empty_shares = shares_without_readout(timing, shape)
        if fixed is not None:
            self.empty_shares = peak_shares(timing, np.broadcast_to(self.basis @ np.nan_to_num(fixed), shape))
            if self.empty_shares.max() >= 1:
                limit = timing.limits.enforced[int(self.empty_shares.argmax())]
                remedy = "raise trajectory.dwell_us or sequence.tr_ms"
                raise BjorkError(f"the readout gradient alone breaks the limit on the {limit.name}; {remedy}")

    def _true_shares(self, stand_in: _StandIn, gradients: GradientEcho) -> tuple[np.ndarray, float]:
        """The most that the sequence uses of the limit near each row, as ``(row or 1, shots)``, and anywhere."""
        limit = stand_in.limit
        if stand_in.times_s is None:
            (curve,) = limit.curves(gradients.shots)
            shares = limit.share(curve.magnitudes)
            return shares[:, self.timing.echo.blocks.joints].T, shares.max()

        starts_s, order = gradients.shot_starts
        shots = len(gradients.shots.gradient_hz_per_m)
        largest = np.zeros((len(stand_in.times_s), shots))
        between_rows_s = (stand_in.times_s[1:] + stand_in.times_s[:-1]) / 2
        for curve in limit.curves(gradients.waveform):
            tr_number = (np.searchsorted(starts_s, curve.times_s, "right") - 1).clip(0)
            row = np.searchsorted(between_rows_s, curve.times_s - starts_s[tr_number])
            place = row * shots + order[tr_number]
            np.maximum.at(largest.ravel(), place, limit.share(curve.magnitudes))
        return largest, largest.max()

    def _measure(self, coefficients: Tensor) -> tuple[Tensor, np.ndarray]:
        """The ``(row, shots)`` room, and each limit's peak over what is allowed."""
        gradients = self.timing.echo.with_k(self.basis @ coefficients.cpu().numpy())
        gaps, peaks = [], []
        for stand_in in self.stand_ins:
            shares, peak = self._true_shares(stand_in, gradients)
            allowed = allowed_share(stand_in.limit)
            rows = stand_in.bound.rows.shape[-2]
            gaps.append(np.broadcast_to(allowed - MARGIN - shares, (rows, len(coefficients))))
            peaks.append(peak / allowed)
        gap = torch.from_numpy(np.concatenate(gaps)).to(coefficients)
        room = self.further_shares(coefficients) + gap
        return room.clamp_min(LEAST_ROOM), np.array(peaks)

    def forward(self, target: Tensor, start: Tensor) -> Tensor:
        solution = start
        if self._last_room and self._last_room[0].device == start.device and self._last_room[0].equal(start):
            _, room = self._last_room
        else:
            room, _ = self._measure(solution)
        for _ in range(MAX_CORRECTIONS):
            solution = self.within(target, solution, room)
            room, peaks = self._measure(solution)
            if peaks.max() <= 1:
                self._last_room = solution.clone(), room
                return solution

        # A limit f is convex, so f(αk) ≤ α f(k) + (1 − α) f(0). This α brings the right side down to 1.
        is_over = peaks > 1
        at_zero = self.empty_shares[is_over]
        factors = (1 - at_zero) / (peaks[is_over] - at_zero)
        fixed = self.fixed[..., 0]
        return fixed + (solution - fixed) * float(factors.min())


def projection_for(
    start: Trajectory,
    spline: ShotBasis,
    limits: ScannerLimits,
    echo_time_s: float | None,
    timing: SequenceTiming | None,
    fixed: np.ndarray | None = None,
) -> SplineProjection:
    """Make the projection onto all of the scanner's limits. Without a ``timing``, the readouts are judged alone."""
    shots = len(start.k)
    nyquist_per_m = start.geometry.nyquist_per_m
    if timing is None:
        return SplineProjection(spline, shots, limits, nyquist_per_m, echo_time_s, fixed=fixed)
    return SequenceProjection(spline, shots, nyquist_per_m, echo_time_s, timing, fixed)
