"""Sorts the raw data of any thin-slice sequence into slices, whose phase tells how far the gradients have missed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from bjork.core.errors import BjorkError, counted, naming
from bjork.core.kspace.trajectory import duration_text
from bjork.core.notes import remark
from bjork.data.arrays.settings import RawAxis
from bjork.data.raw.data import RawData, grouped
from bjork.data.raw.event_matching import AdcEvents, matched, ways_to_store
from bjork.data.raw.from_array import array_raw
from bjork.data.raw.sampling import ExpectedReadouts
from bjork.data.raw.slice_frames import SliceOffsets
from bjork.measured.open_input import input_name, open_samples
from bjork.scanner.pulseq.read import read_sequence
from bjork.scanner.scanner import Scanner

SMOOTHING_S = 50e-6  # of the phase, before it is unwrapped
REFERENCE_SMOOTHING_S = 100e-6
LEAST_COHERENCE = 0.5  # of the samples, once their nominal phase is taken off

LEAST_OFFSET_MM = 0.5
ALONG_AXIS = 0.999  # the cosine of a direction that counts as one of the magnet's axes


@dataclass(frozen=True, eq=False)
class ThinSlice:
    """The readouts of one slice in a GIRF measurement, which all start equally long after their excitation.

    They must differ in their test pulse: by its sign, or by playing none. What they share, as off-resonance, cancels.

    Attributes:
        axis: ``x``, ``y`` or ``z``: that of the test pulses, and of the slice's normal.
        offset_mm: the slice's distance from the isocentre along it.
        dwell_s: the time between samples.
        samples: complex ``(readout, coil, sample)``. Their phase may have either sign.
        k: ``(readout, sample)`` in 1/m: the nominal integral of each test pulse, up to each sample.
    """

    axis: str
    offset_mm: float
    dwell_s: float
    samples: np.ndarray
    k: np.ndarray

    def __post_init__(self) -> None:
        if self.axis not in ("x", "y", "z"):
            raise BjorkError(f"a thin slice's axis is x, y or z, not {self.axis!r}")
        shape, k_shape = np.shape(self.samples), np.shape(self.k)
        if not np.iscomplexobj(self.samples) or len(shape) != 3 or k_shape != shape[::2]:
            wanted = "complex (readout, coil, sample) and k (readout, sample)"
            raise BjorkError(f"samples must be {wanted}, not {shape} and {k_shape}")
        if not (np.isfinite(self.samples).all() and np.isfinite(self.k).all()):
            raise BjorkError("a thin slice holds NaN or infinite values")
        if not 0.5 <= abs(self.offset_mm) <= 500 or not 1e-8 <= self.dwell_s <= 1e-3:
            raise BjorkError("a thin slice needs an offset_mm in mm that is not 0, and a dwell_s in seconds")
        if not np.ptp(self.k, axis=0).any():
            raise BjorkError("a thin slice's readouts all play the same gradient, so nothing cancels its off-resonance")


def _smoothed(values: np.ndarray, width_s: float, dwell_s: float) -> np.ndarray:
    return ndimage.uniform_filter1d(values, 2 * round(width_s / dwell_s / 2) + 1, axis=-1, mode="nearest")


def _against_reference(thin: ThinSlice, sign: int) -> np.ndarray:
    """``(readout, sample)``: each readout without its nominal phase, against the one with the weakest test pulse."""
    scale = 1 / max(float(np.abs(thin.samples).max()), 1e-300)

    def without_nominal_phase(readout: int) -> np.ndarray:
        turns = sign * thin.k[readout] * thin.offset_mm / 1e3
        return scale * thin.samples[readout] * np.exp(2j * math.pi * turns)

    weakest = int(np.abs(np.diff(thin.k)).sum(1).argmin())
    reference = _smoothed(without_nominal_phase(weakest), REFERENCE_SMOOTHING_S, thin.dwell_s).conj()
    return np.stack([(without_nominal_phase(readout) * reference).sum(0) for readout in range(len(thin.k))])


def _coherence(products: np.ndarray, is_active: np.ndarray) -> float:
    """1 if each readout's phase stays as it starts, while its test pulse is played."""
    first_active = int(is_active.any(0).argmax())
    at_start = products[:, : first_active + 1].sum(1, keepdims=True)
    turned = (products * np.exp(-1j * np.angle(at_start)))[is_active]
    return float(turned.real.sum() / max(np.abs(turned).sum(), 1e-300))


def missed_turns(thin: ThinSlice) -> np.ndarray:
    """Give the ``(readout, sample)`` phase that the gradients' errors add, in turns.

    That is ``x`` times the error of ``k``, and the eddy currents' B0. It has a constant for each readout, and a part
    that all readouts share.
    """
    moved = thin.k - thin.k[:, :1]
    is_active = np.abs(moved) > 0.05 * np.abs(moved).max()
    # Siemens' samples are the conjugate of the usual model's. The wrong sign leaves twice the nominal phase.
    products = {sign: _against_reference(thin, sign) for sign in (1, -1)}
    coherences = {sign: _coherence(values, is_active) for sign, values in products.items()}
    sign = max(coherences, key=coherences.__getitem__)
    if not coherences[sign] > LEAST_COHERENCE:
        raise BjorkError(
            f"the phase of the slice at {thin.axis} = {thin.offset_mm:g} mm does not follow its test pulses; "
            "check that the slice lies in the phantom, and that the readouts are in the sequence's order"
        )
    smooth = _smoothed(products[sign], SMOOTHING_S, thin.dwell_s)
    phase_rad = np.unwrap(np.angle(smooth)) + np.angle(products[sign] * smooth.conj())
    return -sign * phase_rad / (2 * math.pi)


def _axis_name(direction: np.ndarray, raw: RawData, readout: int) -> str:
    """That of the magnet's axis along which a direction of the sequence was played."""
    placement = raw.placement(readout)
    in_magnet = np.abs(direction if placement is None else placement.to_magnet @ direction)
    if in_magnet.max() < ALONG_AXIS:
        raise BjorkError("its oblique slices mix the axes' responses; scan with a plain transverse protocol")
    return "xyz"[int(in_magnet.argmax())]


def _slices_of(raw: RawData, table: AdcEvents, offsets: SliceOffsets, path: Path) -> Iterator[ThinSlice]:
    plays = matched(raw, table, path)
    events = plays.events
    is_off_centre = np.linalg.norm(offsets.selected_mm[events], axis=1) >= LEAST_OFFSET_MM
    usable = np.flatnonzero(table.is_excited[events] & is_off_centre)
    adcs = [table.adcs[event] for event in events[usable]]
    since_pulse_s = [adc.start_s for adc in adcs] - table.spins.excitations_s[table.excitations[events[usable]]]
    timings = [since_pulse_s.round(7), [adc.dwell_s for adc in adcs], table.unpadded[events[usable]]]

    used = 0
    for group in grouped(np.column_stack([offsets.selected_mm[events[usable]], *timings]))[1]:
        members = usable[group]
        first = events[members[0]]
        centre_mm = offsets.exactly_selected_mm[first]
        normal = centre_mm / np.linalg.norm(centre_mm)
        normal *= np.sign(normal[np.abs(normal).argmax()])
        k = np.array(table.paths(events[members])) @ normal
        samples = [np.concatenate([raw.read(number) for number in plays.readouts[play]], 1) for play in members]
        if len({len(readout) for readout in samples}) > 1:
            raise BjorkError("its readouts differ in their number of coils")
        values = np.stack([readout[:, : k.shape[1]] for readout in samples])
        has_signal = values.any((1, 2))
        if has_signal.any() and np.ptp(k[has_signal], axis=0).max() > 1:
            used += int(has_signal.sum())
            axis = _axis_name(normal, raw, plays.readouts[members[0]][0])
            offset_mm = float(centre_mm @ normal)
            yield ThinSlice(axis, offset_mm, table.adcs[first].dwell_s, values[has_signal], k[has_signal])
    if not used:
        raise BjorkError(f"it holds no signal of a slice in which {path} plays test pulses that differ")
    if used < len(events):
        remark(f"Left out: {counted(len(events) - used, 'readout')} without signal, off-centre slice or test pulse.")


def read_thin_slices(
    given: Path | np.ndarray, sequence: Path, variable: str | None, axes: tuple[RawAxis, ...] | None
) -> list[ThinSlice]:
    """Read a measurement. Each pulse's frequency and gradient give its slice, and the ADC events are in order."""
    table = AdcEvents(read_sequence(sequence, Scanner()))
    offsets = SliceOffsets(table) if table.is_excited.any() else None
    if offsets is None or np.abs(offsets.selected_mm[table.is_excited]).max() < LEAST_OFFSET_MM:
        raise BjorkError(f"{sequence} is no thin-slice measurement: it samples no slice that a pulse's frequency moves")
    remark(f"The scan time is {duration_text(table.played.duration_s)}.")
    with open_samples(given, variable) as raw, naming(input_name(given)):
        if not isinstance(raw, RawData):
            lengths = [lengths[events] for events, lengths in ways_to_store(table)]
            raw = array_raw(raw, axes, ExpectedReadouts(lengths, centres={}))
        return list(_slices_of(raw, table, offsets, sequence))
