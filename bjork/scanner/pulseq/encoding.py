"""Follows the spins through a sequence: their places in k-space, their time of dephasing, and the shots that makes."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from bjork.core.errors import BjorkError
from bjork.core.kspace.clock import shot_batches
from bjork.core.notes import remark, warn
from bjork.core.settings import MAX_TOTAL_SAMPLES
from bjork.scanner.girf import Girf
from bjork.scanner.pulseq.definitions import SAMPLES, SHOTS, stated_count
from bjork.scanner.pulseq.played import Adc, PlayedSequence

EXCITING = ("excitation", "undefined")  # the uses of a pulse that start a shot
LONG_PAUSE_S = 0.1  # what is played in a longer pause between two samples is not laid out


class SpinEncoding:
    """An excitation sets the spins' phase to 0, and a refocusing pulse mirrors it.

    The methods take ``(time,)`` times from the start of the sequence. Their cost grows with those, and not with the
    sequence or with the other slices that are played between them.
    """

    def __init__(self, played: PlayedSequence) -> None:
        pulses = [pulse for pulse in played.pulses if pulse.use in (*EXCITING, "refocusing")]
        for assumption in played.file.remarks:
            remark(assumption)
        self.played = played
        self.centres_s = np.array([pulse.centre_s for pulse in pulses])
        self.excites = np.array([pulse.use in EXCITING for pulse in pulses], bool)
        self.excitations_s = self.centres_s[self.excites]

    def excitation_of(self, times_s: np.ndarray) -> np.ndarray:
        """Give the number of the latest excitation, which is −1 before the first."""
        return np.searchsorted(self.excitations_s, times_s) - 1

    def _gathered(self, integral: Callable[[np.ndarray], np.ndarray], times_s: np.ndarray) -> np.ndarray:
        """What the spins have gathered of ``integral``, which maps times to ``(time, n)`` up to a constant."""
        order = np.argsort(times_s, kind="stable")
        ascending_s = times_s[order]
        after_pauses = np.flatnonzero(np.diff(ascending_s) > LONG_PAUSE_S) + 1
        parts = [self._gathered_in_one_go(integral, part) for part in np.split(ascending_s, after_pauses)]
        gathered = np.empty((len(times_s), parts[0].shape[1]))
        gathered[order] = np.concatenate(parts)
        return gathered

    def _gathered_in_one_go(self, integral: Callable[[np.ndarray], np.ndarray], times_s: np.ndarray) -> np.ndarray:
        excitation = int(self.excitation_of(times_s.min()))
        start_s = self.excitations_s[excitation] if excitation >= 0 else 0
        first, end = np.searchsorted(self.centres_s, [start_s, times_s.max()])
        centres_s = self.centres_s[first:end]
        values = integral(np.concatenate([[start_s], centres_s, times_s]))
        at_start, at_pulses, at_times = np.split(values, [1, 1 + len(centres_s)])

        origins = [at_start[0]]  # the value at which the phase is 0, before these pulses and after each
        for excites, value in zip(self.excites[first:end], at_pulses):
            origins.append(value if excites else 2 * value - origins[-1])
        pulses_before = np.searchsorted(centres_s, times_s)
        return at_times - np.array(origins)[pulses_before]

    def positions(self, times_s: np.ndarray) -> np.ndarray:
        """Give the positions in k-space as the file asks for them: ``(time, 3)`` in 1/m."""

        def moment(at_s: np.ndarray) -> np.ndarray:
            return self.played.around(at_s.min(), at_s.max()).moment(at_s)

        return self._gathered(moment, times_s)

    def errors(self, times_s: np.ndarray, girf: Girf, to_magnet: np.ndarray | None) -> np.ndarray:
        """Give what imperfect gradients add to the positions. ``to_magnet`` is as for ``Girf.error_filter``."""

        if girf.is_perfect:
            return np.zeros((len(times_s), 3))

        def moment_error(at_s: np.ndarray) -> np.ndarray:
            waveform = self.played.around(at_s.min() - girf.reach_s, at_s.max() + girf.reach_s)
            return girf.moment_error(waveform, at_s, to_magnet)

        return self._gathered(moment_error, times_s)

    def dephasing_s(self, times_s: np.ndarray) -> np.ndarray:
        """Give for how long off-resonance has acted."""
        return self._gathered(lambda at_s: at_s[:, None], times_s)[:, 0]


def _imaging_adcs(played: PlayedSequence) -> list[Adc]:
    """Of one image, and without the padding, as far as the definitions tell."""
    adcs = list(itertools.islice(played.iterate_adcs(), stated_count(played.file, SHOTS)))
    total = sum(adc.samples for adc in adcs)
    if total > MAX_TOTAL_SAMPLES:
        raise BjorkError(f"it has {total:,} samples, which is over the limit of {MAX_TOTAL_SAMPLES:,}")
    unpadded = stated_count(played.file, SAMPLES) or total
    return [adc._replace(samples=min(adc.samples, unpadded)) for adc in adcs]


def _shot_times_s(adcs: list[Adc], encoding: SpinEncoding) -> Iterator[np.ndarray]:
    """The times of each shot's samples. What comes before the first excitation is a noise scan."""

    def parts() -> Iterator[tuple[int, np.ndarray]]:
        for adc in adcs:
            times_s = adc.times_s
            first, last = encoding.excitation_of(times_s[[0, -1]]).tolist()
            if first == last:
                yield first, times_s
                continue
            cuts = np.searchsorted(times_s, encoding.excitations_s[first + 1 : last + 1], "right")
            yield from enumerate(np.split(times_s, cuts), first)

    for shot, of_shot in itertools.groupby(parts(), key=lambda part: part[0]):
        if shot >= 0:
            yield np.concatenate([times_s for _, times_s in of_shot])


def _chosen_length(lengths: np.ndarray, wanted: int | None) -> int:
    counts = Counter(lengths[lengths > 0].tolist())
    if not counts:
        raise BjorkError("it samples nothing after an excitation")
    samples = wanted or max(counts)
    listing = ", ".join(f"{count} of {length}" for length, count in counts.items())
    if samples not in counts:
        raise BjorkError(f"it has no shots of {samples} samples, but {listing}")
    if samples < 2:
        raise BjorkError("its shots have one sample each")
    if len(counts) > 1:
        message = f"The shots differ in samples ({listing}). Those of {samples} are taken; samples=N picks others."
        warn(message, about="job")
    return samples


def sampled_positions(played: PlayedSequence, samples: int | None = None, dims: int = 3) -> tuple[np.ndarray, float]:
    """Give ``(shots, samples, dims)`` in 1/m, and the dwell time in s. A shot is all that follows one excitation.

    There may be a reference scan too, so only the shots of ``samples`` are taken, or else the longest.
    """
    encoding = SpinEncoding(played)
    adcs = _imaging_adcs(played)
    lengths = np.array([len(times_s) for times_s in _shot_times_s(adcs, encoding)], int)
    samples = _chosen_length(lengths, samples)
    chosen = (times_s for times_s in _shot_times_s(adcs, encoding) if len(times_s) == samples)

    k = np.empty((int((lengths == samples).sum()), samples, dims))
    usual_gaps_s, longest_gap_s = [], 0.0
    for shots in shot_batches(len(k), samples):
        times_s = np.stack(list(itertools.islice(chosen, len(k[shots]))))
        k[shots] = encoding.positions(times_s.ravel()).reshape(-1, samples, 3)[..., :dims]
        gaps_s = np.diff(times_s)
        usual_gaps_s.append(np.median(gaps_s))
        longest_gap_s = max(longest_gap_s, gaps_s.max())
    dwell_s = round(float(np.median(usual_gaps_s)), 12)
    if longest_gap_s > 1.01 * dwell_s:
        pause = f"The ADC pauses within a shot, for up to {longest_gap_s * 1e6:.3g} µs"
        warn(f"{pause}; a trajectory has one dwell time.", about="job")
    return k, dwell_s
