"""Estimates the delays: a coarse search, Gauss-Newton steps, and a test of whether the result can be trusted."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from bjork.measured.delays.objective import Linearised, Objective, OwnMaps
from bjork.measured.delays.scan import SIZE, TRIED_DELAYS_US, DelayScan
from bjork.measured.delays.search import rough_delays_us
from bjork.operators.complex_math import abs_squared

LEAST_STEPS, MOST_STEPS = 3, 7
SETTLED, SETTLED_US = 0.003, 0.05  # a step that moves the samples by less in 1/FOV, and is shorter in µs, is the last
LONGEST_STEP = 0.5  # in 1/FOV
GROWTH = 6  # the most that a step is longer than the one before
RESPONSES = (0.05, 4)  # the least and the most, over the change that a Gauss-Newton step expects

CENTRAL_SAMPLES = 64
LEAST_SIGNAL = 2  # of those, over the outer ones
LEAST_SHIFT_PER_US = 2e-3  # in 1/FOV: a delay that moves the samples less than this does not matter
WELL_TOLD_US = 0.25  # if the coils' own images leave a delay less certain, maps must help
MOST_COILS = 8
MOST_SEPARATE_COILS = 4  # if each has an image of its own
SHARED_SPREAD_US, OWN_SPREAD_US = 6, 5  # of usual delays: the part that all axes share, and each one's own
MOST_UNCERTAIN_US = 1.5  # a delay that is less certain cannot be told
ALONE = 0.98  # the cosine between an axis and the combinations that are told, if that axis is told by itself
LEAST_SIGMAS = 3
STEADY = 0.95  # the correlation between time and |k| along one arm of a spiral
LONE_ARM_ERROR_US = 0.6  # about how far off the estimate from one such arm is, as found in simulations


@dataclass(frozen=True, eq=False)
class DelayFit:
    """The sum of several scans' objectives.

    ``directions`` are combinations of delays that move the samples by an RMS of 1/FOV. A *place* has an amount of each.
    """

    objectives: Sequence[Objective]
    directions: np.ndarray

    def is_better_than_none(self, place: np.ndarray) -> bool:
        """Tell whether the objective is lower than with no delay. ``place`` is ``(direction,)``."""
        delays_us = self.directions @ place
        return sum(objective.roughly(delays_us) - objective.roughly(np.zeros(3)) for objective in self.objectives) < 0

    def has_strayed(self, place: np.ndarray) -> bool:
        """Tell whether a delay is longer than any that was tried. ``place`` is ``(direction,)``."""
        return not np.abs(self.directions @ place).max() <= TRIED_DELAYS_US.max()

    def uncertainty_us(self, covariance: np.ndarray) -> np.ndarray:
        """Give the ``(3,)`` standard error on each axis."""
        return np.sqrt(np.diag(self.directions @ covariance @ self.directions.T).clip(0))

    def _near(self, place: np.ndarray) -> tuple[Linearised, np.ndarray]:
        """The objective near a place, and the Gauss-Newton step from there."""
        parts = [objective.near(place, self.directions) for objective in self.objectives]
        local = Linearised(*(np.sum(values, 0) for values in zip(*parts)))
        return local, np.linalg.lstsq(local.curvature, local.derivative)[0]

    def settled(self, place: np.ndarray, needed_us: float = math.inf) -> tuple[np.ndarray, np.ndarray]:
        """Find the minimum near a place, and its covariance.

        The penalty's weights and a scan's own maps take up a part of any error, so a plain step falls short. Broyden's
        method finds by how much: ``response`` is how the plain step changes with the place.

        The search gives up early on delays that stay less certain than ``needed_us``.
        """
        response, longest = np.eye(len(place)), LONGEST_STEP
        local, plain_step = self._near(place)
        for count in itertools.count(1):
            step = np.linalg.solve(response, plain_step)
            length = float(np.linalg.norm(step))
            step /= max(1, length / longest)
            longest = min(LONGEST_STEP, GROWTH * max(min(length, longest), SETTLED))
            place = place + step
            inverse = np.linalg.pinv(local.curvature @ response)
            covariance = inverse @ local.scatter @ inverse.T

            uncertainty_us, step_us = self.uncertainty_us(covariance), np.abs(self.directions @ step)
            is_tiny = length < SETTLED and step_us.max() < SETTLED_US
            is_within_error = count >= LEAST_STEPS and (step_us <= uncertainty_us / 2).all()
            if is_tiny or is_within_error:
                return place, covariance
            is_hopeless = count >= LEAST_STEPS and uncertainty_us.max() > needed_us
            if is_hopeless or count == MOST_STEPS or self.has_strayed(place):
                break

            earlier_step = plain_step
            local, plain_step = self._near(place)
            response += np.outer(earlier_step - plain_step - response @ step, step) / (step @ step)
            strengths, vectors = np.linalg.eigh((response + response.T) / 2)
            response = vectors * strengths.clip(*RESPONSES) @ vectors.T
        return place, covariance + np.outer(step, step)


@dataclass(frozen=True, eq=False)
class Delays:
    """How late the gradients are, on the magnet's x, y and z. Printing it says so in words.

    A standard error is infinite where the data cannot tell. A delay that moves all samples alike does not ``matter``.
    """

    delays_us: np.ndarray
    uncertainty_us: np.ndarray
    matter: bool = True

    def __str__(self) -> str:
        if not self.matter:
            return "none, since they would not change these images"
        is_told = np.isfinite(self.uncertainty_us)
        if not is_told.any() and not self.delays_us.any():
            return "none, since the data cannot tell"
        words = []
        for axis, delay_us, uncertainty_us in zip("xyz", self.delays_us, self.uncertainty_us):
            if np.isfinite(uncertainty_us):
                words.append(f"{axis} {delay_us:z.2f} ± {max(uncertainty_us, 0.01):.2f} µs")
            elif abs(delay_us) >= 0.005:
                words.append(f"{axis} {delay_us:.2f} µs (uncertain by itself)")
            else:
                words.append(f"{axis} cannot be told")
        return ", ".join(words)


UNTOLD = Delays(np.zeros(3), np.full(3, np.inf))


def _has_signal(scan: DelayScan) -> bool:
    """Any object's samples are strongest near k = 0."""
    central = np.argsort(np.linalg.norm(scan.cycles, axis=1))[:CENTRAL_SAMPLES]
    return math.sqrt(abs_squared(scan.samples[:, central]).mean()) > LEAST_SIGNAL * scan.noise_std


def _is_lone_arm(scan: DelayScan) -> bool:
    """A single-shot spiral meets no other shot. Its delays only distort the image, so only the coils can tell them."""
    times_s = scan.times_s.cpu().numpy()
    if (np.diff(times_s) <= 0).any():
        return False
    return abs(np.corrcoef(times_s, np.linalg.norm(scan.cycles, axis=1))[0, 1]) > STEADY


def _can_tell(scan: DelayScan) -> bool:
    return _has_signal(scan) and not (len(scan.samples) == 1 and _is_lone_arm(scan))


def _trusted(delays_us: np.ndarray, covariance: np.ndarray, span: np.ndarray, is_better: Callable[[], bool]) -> Delays:
    """Weigh an estimate against what is usual, and keep it if it is clearly not 0.

    ``span`` holds the orthonormal combinations of delays that move the samples. The others stay 0.
    ``is_better`` tells whether the objective is lower than with no delay.
    """
    found_us, of_data = delays_us @ span, span.T @ covariance @ span
    usual = span.T @ (SHARED_SPREAD_US**2 + OWN_SPREAD_US**2 * np.eye(3)) @ span
    trust = usual @ np.linalg.inv(usual + of_data)
    likeliest_us = span @ trust @ found_us
    uncertainty_us = np.sqrt(np.diag(span @ trust @ of_data @ span.T).clip(0))

    sigmas = math.sqrt(found_us @ np.linalg.solve(of_data, found_us))
    applied_us = likeliest_us if sigmas > LEAST_SIGMAS and is_better() else np.zeros(3)
    uncertainty_us = np.hypot(uncertainty_us, likeliest_us - applied_us)
    is_alone = np.linalg.norm(span, axis=1) > ALONE
    return Delays(applied_us, np.where(is_alone & (uncertainty_us <= MOST_UNCERTAIN_US), uncertainty_us, np.inf))


def _coarse(scan: DelayScan, has_maps: bool) -> DelayScan:
    return scan.coarse(SIZE[len(scan.matrix)], MOST_COILS if has_maps else MOST_SEPARATE_COILS)


def _with_own_maps(scan: DelayScan) -> Objective:
    coarse = _coarse(scan, has_maps=True)
    return Objective(coarse.without_common_shift(), OwnMaps(coarse))


@torch.no_grad()
def estimate_delays(scans: Sequence[DelayScan]) -> Delays:
    """Find the delays that some images share. Those that the data cannot tell from 0 are 0.

    Without maps, each coil first has an image of its own. That is quick and, for clean data, the more exact. Real scans
    often have flaws that mislead it, and then the samples' own maps tie the coils together.

    There is one scan for each orientation of the slices.
    """
    scans = [scan for scan in scans if _can_tell(_coarse(scan, has_maps=False))]
    if not scans:
        return UNTOLD
    coarse = [_coarse(scan, has_maps=scan.maps is not None) for scan in scans]
    centred = [scan.without_common_shift() for scan in coarse]
    strengths, axes = np.linalg.eigh(np.mean([scan.shift_metric for scan in centred], 0))
    matters = strengths > LEAST_SHIFT_PER_US**2
    if not matters.any():
        return replace(UNTOLD, matter=False)
    span, shifts_per_us = axes[:, matters], np.sqrt(strengths[matters])
    directions = span / shifts_per_us

    fit = DelayFit([Objective(scan) for scan in centred], directions)
    start_us = rough_delays_us(coarse[0])
    may_have_own_maps = all(scan.maps is None and len(scan.samples) > 1 for scan in scans)
    needed_us = WELL_TOLD_US if may_have_own_maps else math.inf
    place, covariance = fit.settled(start_us @ span * shifts_per_us, needed_us)
    is_well_told = (fit.uncertainty_us(covariance) <= needed_us) & (not fit.has_strayed(place))
    if may_have_own_maps and not is_well_told.all():
        fit = DelayFit([_with_own_maps(scan) for scan in scans], directions)
        start_us = directions @ place * is_well_told
        place, covariance = fit.settled(start_us @ span * shifts_per_us)
    if fit.has_strayed(place):
        return UNTOLD
    bias = max(objective.effort.least_error for objective in fit.objectives)
    covariance = directions @ (covariance + bias**2 * np.eye(len(place))) @ directions.T
    if all(_is_lone_arm(scan) for scan in coarse):
        covariance += LONE_ARM_ERROR_US**2 * np.eye(3)
    return _trusted(directions @ place, covariance, span, lambda: fit.is_better_than_none(place))
