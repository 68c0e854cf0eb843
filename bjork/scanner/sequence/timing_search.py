"""Searches for a timing of the gradient echo that keeps to the limits on PNS and on the acoustic bands.

A longer ramp stimulates less. A trapezoid's spectrum is zero at one over its ramp and at one over its width, so the
right lengths also keep it out of a band. The search lengthens, again and again, the part that helps most.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bjork.core.kspace.clock import ShotTiming, raster_steps
from bjork.core.kspace.trajectory import Trajectory
from bjork.scanner.limits.base import Limit
from bjork.scanner.scanner import Scanner
from bjork.scanner.sequence import gradient_echo
from bjork.scanner.sequence.block_sequence import BlockSequence, dummy_count
from bjork.scanner.sequence.gradient_echo import GradientEcho, TooShort
from bjork.scanner.sequence.settings import SequenceSettings

MOST_EXTRA_S = 4e-3  # what the search may add to a shot
MOVES = 12  # that time is handed out in about so many pieces
LEAST_GAIN = 0.005  # of the cost
POWER = 8  # of the shares in the cost, so that it is about the largest ones
SAMPLE_SHOTS = 32
LEAD_IN_S = 0.08  # of dummy shots, which fill the limits' memory
LAST_RESORT_RAMPS_S = (1e-3, 2e-3, 4e-3)
MOST_WITHOUT_READOUT = 0.9  # of a limit
FILE_MARGIN = 1e-4  # rounding in a file must not tip a sequence over a limit


def largest_share(sequence: BlockSequence, limits: Sequence[Limit], enough: float = math.inf) -> float:
    """Give the largest share of any limit. Once one is above ``enough``, the rest is left unmeasured."""
    peaks = sequence.peaks(limits, enough)
    return max((peak / (limit.ceiling or math.inf) for limit, peak in zip(limits, peaks)), default=0)


def sequence_limit_share(echo: GradientEcho, enough: float = math.inf) -> float:
    """Give the largest share of a limit with a memory. Without one, no gradient is laid out."""
    limits = echo.limits.sequence_limits
    return largest_share(echo.sequence, limits, enough) if limits else 0


def with_few_repeats(echo: GradientEcho) -> GradientEcho:
    """Make a short sequence that behaves like the whole one."""
    lead_in = math.ceil(LEAD_IN_S / echo.tr_s)
    dummies = min(dummy_count(echo.settings, echo.tr_s), lead_in)
    changes = {"kind": "gradient_echo", "dummy_shots": dummies, "slices": 1, "repetitions": 1}
    return replace(echo, settings=echo.settings.model_copy(update=changes))


def _with_few_shots(echo: GradientEcho) -> GradientEcho:
    """At most ``SAMPLE_SHOTS``, with few repeats."""
    k = echo.trajectory.k
    evenly = np.linspace(0, len(k) - 1, SAMPLE_SHOTS)
    chosen = np.unique(evenly.round().astype(int))
    return with_few_repeats(echo.with_k(k[chosen]))


def _shortest_with(echo: GradientEcho, least: ShotTiming[int]) -> GradientEcho:
    """The same scan, with no part shorter than in ``least``, and with the pauses for its TE and TR."""
    scan = echo.trajectory, echo.scanner, echo.settings
    return gradient_echo.shortest_gradient_echo(*scan, least, echo.adc_oversampling).with_pauses()


def _busy_steps(echo: GradientEcho) -> int:
    return echo.blocks.steps - echo.timing.tr_pause


def _cost(echo: GradientEcho, usual_tr_s: float) -> float:
    """Each limit's peak counts, and so does all that comes near it: two parts may share one peak."""
    total = 0.0
    for limit in echo.limits.sequence_limits:
        magnitudes = np.concatenate([curve.magnitudes for curve in limit.curves(echo.waveform)])
        shares = limit.share(magnitudes)
        near_the_peak = np.mean(shares**POWER) * echo.tr_s / usual_tr_s
        total += shares.max() ** POWER + near_the_peak
    return total


def _gentler_timings(shortest: GradientEcho) -> Iterator[GradientEcho]:
    """Ever gentler ones, as long as the TE and the TR have room. ``shortest`` has its pauses, like the results."""
    room = raster_steps(MOST_EXTRA_S, shortest.scanner.raster_s)
    if shortest.settings.tr_ms is not None:
        room = min(room, shortest.timing.tr_pause)
    most_busy_steps = _busy_steps(shortest) + room
    sample = _with_few_shots(shortest)
    best_timing = shortest.timing
    best_cost = _cost(sample, shortest.tr_s)

    pieces = 1
    while pieces <= MOVES / 2:
        options = []
        for part, occurrences in gradient_echo.ADJUSTABLE_PARTS.items():
            extra = max(1, pieces * room // (MOVES * occurrences))
            longer = best_timing._replace(**{part: getattr(best_timing, part) + extra})
            with suppress(TooShort):
                option = _shortest_with(sample, longer)
                if _busy_steps(option) <= most_busy_steps:
                    options.append((_cost(option, shortest.tr_s), option.timing))
        cost, timing = min(options, default=(math.inf, best_timing))
        if cost > (1 - LEAST_GAIN) * best_cost:
            pieces *= 2  # a spectrum has ripples, which a longer move steps over
            continue
        best_cost, best_timing = cost, timing
        pieces = 1
        with suppress(TooShort):  # the other shots may need more
            yield _shortest_with(shortest, best_timing)


def _end_of_search(shortest: GradientEcho) -> GradientEcho:
    *_, gentlest = shortest, *_gentler_timings(shortest)
    return gentlest


def gentlest_gradient_echo(trajectory: Trajectory, scanner: Scanner, settings: SequenceSettings) -> GradientEcho:
    """Search to the end, for the timing that leaves the readouts most room."""
    shortest = gradient_echo.shortest_gradient_echo(trajectory, scanner, settings).with_pauses()
    gentlest = _end_of_search(shortest)
    empty = with_few_repeats(gentlest).with_k(np.zeros_like(trajectory.k))
    if sequence_limit_share(empty) <= MOST_WITHOUT_READOUT:
        return gentlest

    # A readout far over a limit hides the other parts, so those are shaped first.
    with suppress(TooShort):
        shortest_empty = _shortest_with(empty, gradient_echo.SHORTEST_TIMING)
        for empty in _gentler_timings(shortest_empty):
            if sequence_limit_share(empty) <= MOST_WITHOUT_READOUT:
                break
        gentlest = _end_of_search(_shortest_with(shortest, empty.timing))
    return gentlest


def _with_stored_timing(unpaused: GradientEcho) -> Iterator[GradientEcho]:
    """The trajectory's own timing, without its pauses and then with them, and last with longer parts where needed."""
    stored = gradient_echo.stored_timing(unpaused.trajectory, unpaused.scanner)
    if stored is None:
        return
    for timing in (stored._replace(te_pause=0, tr_pause=0), stored):
        with suppress(TooShort):
            echo = replace(unpaused, timing=timing).with_pauses()
            without_memory = [limit for limit in echo.limits.enforced if not limit.memory_s]
            if largest_share(echo.sequence, without_memory) <= 1 + Limit.rounding:
                yield echo
    with suppress(TooShort):  # another pulse, such as a sharper slab's, may need a longer prewinder
        yield _shortest_with(unpaused, stored)


def _candidates(unpaused: GradientEcho) -> Iterator[GradientEcho]:
    """In the order of preference."""
    yield from _with_stored_timing(unpaused)
    shortest = unpaused.with_pauses()
    yield shortest
    yield from _gentler_timings(shortest)
    for ramp_s in LAST_RESORT_RAMPS_S:
        ramp = raster_steps(ramp_s, unpaused.scanner.raster_s)
        slow_ramps = {part: ramp for part in gradient_echo.ADJUSTABLE_PARTS if "ramp" in part}
        with suppress(TooShort):
            yield _shortest_with(unpaused, gradient_echo.SHORTEST_TIMING._replace(**slow_ramps))


def best_gradient_echo(
    trajectory: Trajectory,
    scanner: Scanner,
    settings: SequenceSettings,
    share_of: Callable[[GradientEcho, float], float] = sequence_limit_share,
) -> GradientEcho:
    """Find the first timing whose ``share_of`` the limits with a memory is legal, or else the nearest."""
    nearest, nearest_share = None, math.inf
    for echo in _candidates(gradient_echo.shortest_gradient_echo(trajectory, scanner, settings)):
        share = share_of(echo, 1)
        if share <= 1 - FILE_MARGIN:
            # One shot that repeats can ring in an acoustic band, where changing ones do not.
            repeating = replace(echo, has_one_dummy=True)
            return repeating if echo.settings.kind == "mprage" and share_of(repeating, 1) <= 1 - FILE_MARGIN else echo
        if nearest is None or share < nearest_share:
            nearest, nearest_share = echo, share
    assert nearest is not None
    return nearest
