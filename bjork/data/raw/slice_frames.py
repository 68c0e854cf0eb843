"""How a sequence itself turns and moves its slices: by its gradients' axes, and by the frequencies of its events."""

import math

import numpy as np

from bjork.core.notes import remark, warn
from bjork.data.arrays.coordinates import FLAT
from bjork.data.raw.event_matching import AdcEvents
from bjork.scanner.pulseq.encoding import EXCITING
from bjork.scanner.pulseq.file import numbered_rows

LEAST_SELECT_HZ_PER_M = 100
SAME_PHASE = 0.995  # the least length of the mean of unit phasors that counts as one phase
MOST_STEPS = 16  # in 1/FOV: the readouts up to here are searched for a shift across them
SEARCH_SIZE = 128  # of that search's FFT
CHECKED_EVENTS = 512


def plane_axes(k: np.ndarray) -> np.ndarray | None:
    """Find the plane of ``(M, 3)`` positions, as ``SliceFrame.axes``. The result is None if they do not span one."""
    spans = np.ptp(k, axis=0)
    is_flat = spans <= FLAT * np.abs(k - k.mean(0)).max()
    if is_flat.sum() == 1:
        return np.eye(3)[:, np.argsort(is_flat, kind="stable")]
    centred = k - k.mean(0)
    _, vectors = np.linalg.eigh(centred.T @ centred)
    spans = np.ptp(centred @ vectors, axis=0)
    if (spans <= FLAT * spans.max() / 2).sum() != 1:
        return None
    # An oblique plane takes the sequence's axis that lies nearest to it as its first.
    normal = vectors[:, 0] * np.sign(vectors[np.abs(vectors[:, 0]).argmax(), 0])
    nearest = np.eye(3)[np.abs(normal).round(6).argmin()]
    first = nearest - normal * (nearest @ normal)
    first /= np.linalg.norm(first)
    return np.stack([first, np.cross(normal, first), normal], 1)


class SliceOffsets:
    """The frequencies and phases of a sequence's pulses and ADC events, as places."""

    def __init__(self, table: AdcEvents) -> None:
        self.table = table
        played, file = table.played, table.played.file
        is_exciting = np.array([pulse.use in EXCITING for pulse in played.pulses], bool)
        blocks = np.flatnonzero(file.blocks["rf"])[is_exciting]
        pulses = file.pulses[file.blocks["rf"][blocks]]

        # Pulses at one place in blocks with the same gradients select along the same direction.
        kinds, firsts = numbered_rows([played.kinds[blocks], pulses["delay_s"] + pulses["centre_s"]])
        select = np.zeros((len(firsts), 3))
        for kind in np.unique(kinds[pulses["offset_hz"] != 0]):
            time_s = table.spins.excitations_s[firsts[kind], None]
            select[kind] = played.around(time_s[0], time_s[0]).at(time_s)[0]
        strengths = np.linalg.norm(select, axis=1)
        is_selective = (strengths > LEAST_SELECT_HZ_PER_M)[kinds]
        metres_per_hz = select / np.maximum(strengths, LEAST_SELECT_HZ_PER_M)[:, None] ** 2
        centres_mm = 1e3 * (is_selective * pulses["offset_hz"])[:, None] * metres_per_hz[kinds]
        # (event, 3): the centre of the slice that is excited before each. It is rounded, so that a slice has one value.
        self.selected_mm = centres_mm.round(2)[table.excitations] + 0.0
        self.exactly_selected_mm = centres_mm[table.excitations]

        # A pulse without a gradient is off resonance for the sake of its spins, and so is an ADC that follows it.
        self._adcs = file.adcs[file.blocks["adc"][file.blocks["adc"] > 0]]
        tuning_hz = np.where(is_selective, 0, pulses["offset_hz"])[table.excitations]
        self._frequencies_hz = np.where(self._adcs["offset_hz"] == tuning_hz, 0, self._adcs["offset_hz"])
        pulse_turns = pulses["phase_rad"] / (2 * math.pi) + pulses["offset_hz"] * pulses["centre_s"]
        self._start_turns = self._adcs["phase_rad"] / (2 * math.pi) - pulse_turns[table.excitations]

    def _turns(self, event: int) -> np.ndarray:
        """``(sample,)``: the phase that the receiver adds, less that of the pulse."""
        adc, samples = self._adcs[event], self.table.unpadded[event]
        since_start_s = (np.arange(samples) + 0.5) * adc["dwell_s"]
        turns = self._start_turns[event] + self._frequencies_hz[event] * since_start_s
        if adc["phase_shape"]:
            modulation_rad = self.table.played.file.shapes[adc["phase_shape"]].values()[:samples]
            turns += np.unwrap(modulation_rad) / (2 * math.pi)
        return turns

    def received_mm(self, events: np.ndarray, fov_m: np.ndarray) -> np.ndarray:
        """Find the ``(3,)`` shift ``s`` along the sequence's axes, for which the receiver's phase is ``2π k·s``."""
        has_frequency = self._frequencies_hz[events].any() or self._adcs["phase_shape"][events].any()
        if not has_frequency and _coherence(self._start_turns[events]) > SAME_PHASE:
            return np.zeros(3)
        middle = len(events) // 2
        events = events[max(middle - CHECKED_EVENTS // 2, 0) : middle + CHECKED_EVENTS // 2]
        paths = self.table.paths(events)
        turns = [self._turns(event) for event in events]

        # Along the readouts, the frequency gives the shift. Across them, the phase from one to the next does.
        steps = np.concatenate([np.diff(path, axis=0) for path in paths])
        shift_m = np.linalg.lstsq(steps, np.concatenate(list(map(np.diff, turns))), rcond=FLAT)[0]
        k, all_turns = np.concatenate(paths), np.concatenate(turns)
        starts = np.array([path[0] for path in paths])
        left_over = np.array([own[0] for own in turns]) - starts @ shift_m
        is_across = np.abs(steps).max(0, initial=0) <= FLAT * np.abs(steps).max(initial=0)
        is_across &= np.ptp(starts, axis=0) * fov_m > 0.5
        shift_m[is_across] = _phase_slopes(starts[:, is_across] * fov_m[is_across], left_over) * fov_m[is_across]

        if _coherence(all_turns - k @ shift_m) < SAME_PHASE:
            warn("The phases and frequencies of the ADC follow neither the pulses nor a shift, and are not undone.")
            return np.zeros(3)
        shift_mm = (1e3 * shift_m).round(2) + 0.0
        if shift_mm.any():
            remark(f"The sequence's ADC moves the field of view by ({', '.join(f'{mm:g}' for mm in shift_mm)}) mm.")
        return shift_mm


def _coherence(turns: np.ndarray) -> float:
    return float(abs(np.exp(2j * math.pi * turns).mean()))


def _phase_slopes(places: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """The least ``s`` for which ``turns − places·s`` is constant, up to whole turns. ``places`` lie on a grid."""
    axes = places.shape[1]
    if not axes:
        return np.zeros(0)
    places = places - places[np.linalg.norm(places, axis=1).argmin()]
    is_near = (np.abs(places) <= MOST_STEPS).all(1)
    grid = np.zeros((SEARCH_SIZE,) * axes, complex)
    np.add.at(grid, tuple(places[is_near].round().astype(int).T), np.exp(2j * math.pi * turns[is_near]))
    candidates = np.stack(np.meshgrid(*[np.fft.fftfreq(SEARCH_SIZE)] * axes, indexing="ij"), -1).reshape(-1, axes)
    strengths = np.abs(np.fft.fftn(grid)).ravel()
    best = candidates[strengths >= 0.999 * strengths.max()]
    slopes = best[np.linalg.norm(best, axis=1).argmin()]

    # What is left no longer wraps: first for the near readouts, and then for all.
    for chosen in (is_near, np.ones_like(is_near)):
        phasors = np.exp(2j * math.pi * (turns[chosen] - places[chosen] @ slopes))
        left_over = np.angle(phasors * phasors.mean().conj()) / (2 * math.pi)
        slopes = slopes + np.linalg.lstsq(places[chosen] - places[chosen].mean(0), left_over)[0]
    return slopes
