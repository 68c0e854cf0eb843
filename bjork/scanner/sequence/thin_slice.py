"""Builds the thin-slice measurement of the gradients' response (Duyn et al., J Magn Reson 132, 1998).

    excitation  rephaser  pause  test pulse with the ADC  spoiler  TR pause

A thin slice at ``x`` gains the phase ``2π k(t) x``. Each test pulse is played with both signs, which cancels
off-resonance, and for a slice on either side of the isocentre, which cancels the eddy currents' B0.

A triangle has energy at all frequencies but a few, so triangles of several widths cover them all. A chirp has far more,
at the few kHz where a spiral has its own.
"""

import math
from typing import NamedTuple

import numpy as np

from bjork.core.errors import BjorkError
from bjork.core.kspace.clock import SampleClock, raster_steps
from bjork.core.kspace.trajectory import Trajectory
from bjork.core.settings import Geometry
from bjork.scanner.limits import ScannerLimits
from bjork.scanner.pulseq.adc_rules import segments_for
from bjork.scanner.pulseq.definitions import NUCLEUS, SEGMENT_LENGTH
from bjork.scanner.scanner import Scanner
from bjork.scanner.sequence.block_sequence import BlockList, BlockSequence, Section, rf_spoiling_phases_rad
from bjork.scanner.sequence.blocks import Pause, Readout, Trapezoids
from bjork.scanner.sequence.pulses import Excitation, even_steps, time_at_most_b1_s
from bjork.scanner.sequence.readout import HEADROOM, ReadoutGradient, adc_dead_steps, shortest_ramp, shortest_trapezoid
from bjork.scanner.sequence.settings import ThinSliceSettings
from bjork.scanner.sequence.verdict import USUAL_PNS

QUIET_SHARE = 0.25  # of the readout, before each: the phase's baseline, which also shows a response that comes early
TRIANGLES = 8
NARROWEST = 0.35  # of the widest triangle
CHIRP_TOPS_HZ = (1500, 4000, 8000, 16000)
CHIRP_SHARE = 0.3  # of the readout; the response to its end must have died away by the readout's
FADING = 0.06  # of a chirp, at either end

NAME = "bjork_girf"
PULSE_S = 4e-3
TIME_BANDWIDTH = 4
SETTLING_S = 2e-3  # for the selection gradient's eddy currents
MOST_TWIST = 0.4  # in turns across the slice, which leaves three quarters of its signal
MOST_TURNS_PER_SAMPLE = 0.3  # the receiver passes up to half a turn
USUAL_DWELL_US = 5
SPOILER_TURNS = 4
RF_SPOILING_DEG = 117
DUMMIES = 4  # for each axis
FIRST_SLEW_SHARE = 0.9
GENTLER = 0.9  # the share of a limit that each new try aims at
MOST_TRIES = 12
ANY_GRID = Geometry(matrix=(64, 64, 64), fov_mm=(240, 240, 240))  # a trajectory needs one, and no test pulse does


class Bounds(NamedTuple):
    """What a test pulse must stay within, for the slice's dephasing, for the receiver and for PNS in turn."""

    k_per_m: float
    gradient_hz_per_m: float
    slew_hz_per_m_per_s: float


def _triangle(times_s: np.ndarray, ramp_s: float, bounds: Bounds) -> np.ndarray:
    slew = min(bounds.slew_hz_per_m_per_s, bounds.gradient_hz_per_m / ramp_s, bounds.k_per_m / ramp_s**2)
    rising_s = times_s.clip(0, ramp_s)
    falling_s = (times_s - ramp_s).clip(0, ramp_s)
    return slew * (rising_s**2 / 2 + ramp_s * falling_s - falling_s**2 / 2)


def _chirp(times_s: np.ndarray, duration_s: float, top_hz: float, bounds: Bounds, raster_s: float) -> np.ndarray:
    """Its frequency rises evenly from 0, and its amplitude follows whichever bound is the lowest."""
    progress = (times_s / duration_s).clip(0, 1)
    angular = 2 * math.pi * top_hz * progress
    phase = angular * progress * duration_s / 2
    inverses = [np.ones_like(angular), angular, angular**2] / np.array(bounds)[:, None]
    fading = np.sin(math.pi / 2 * (np.minimum(progress, 1 - progress) / FADING).clip(0, 1)) ** 2
    k = fading * np.sin(phase) / np.linalg.norm(inverses, 4, axis=0)
    peaks = [np.abs(np.diff(k, order)).max() / raster_s**order for order in range(3)]
    return k / max(1, *np.divide(peaks, bounds))


def probe_pulses(duration_s: float, raster_s: float, bounds: Bounds, chirp_strength: float) -> np.ndarray:
    """Give ``(pulse, step)`` positions in 1/m, from rest to rest. The chirps, which are loud, can be scaled down."""
    times_s = np.arange(round(duration_s / raster_s)) * raster_s - QUIET_SHARE * duration_s
    slew = bounds.slew_hz_per_m_per_s
    longest_ramp_s = min(math.sqrt(bounds.k_per_m / slew), bounds.gradient_hz_per_m / slew, duration_s / 8)
    ramps_s = longest_ramp_s * np.linspace(NARROWEST, 1, TRIANGLES)
    triangles = [_triangle(times_s, max(ramp_s, raster_s), bounds) for ramp_s in ramps_s]
    tops_hz = np.minimum(CHIRP_TOPS_HZ, 0.25 / raster_s)
    chirps = [_chirp(times_s, CHIRP_SHARE * duration_s, top_hz, bounds, raster_s) for top_hz in tops_hz]
    return np.concatenate([triangles, chirp_strength * np.array(chirps)])


def _dwell_s(scanner: Scanner) -> float:
    wanted_us = max(USUAL_DWELL_US, scanner.min_dwell_us)
    steps = math.floor(wanted_us / scanner.adc_raster_us + 1e-6)
    return max(steps, raster_steps(scanner.min_dwell_us, scanner.adc_raster_us)) * scanner.adc_raster_us * 1e-6


def _excitation(scanner: Scanner, gentle: Scanner, settings: ThinSliceSettings, axis: int) -> Excitation:
    thickness_m = settings.slice_mm / 1e3
    for_b1_s = 1.1 * TIME_BANDWIDTH * time_at_most_b1_s(settings.flip_deg, scanner)
    for_gradient_s = TIME_BANDWIDTH / (thickness_m * HEADROOM * gentle.max_gradient_hz_per_m)
    steps = even_steps(max(PULSE_S, for_b1_s, for_gradient_s), scanner)
    amplitude = TIME_BANDWIDTH / (thickness_m * steps * scanner.raster_s)
    ramp = shortest_ramp(np.array([amplitude]), gentle)
    return Excitation(scanner, settings.flip_deg, steps, TIME_BANDWIDTH, thickness_m, ramp, axis)


def _blocks(readout: Readout, gentle: Scanner, settings: ThinSliceSettings, axis: int) -> BlockList:
    """One TR. ``gentle`` has the limits that the trapezoids keep to."""
    scanner = readout.scanner

    def trapezoid(area: np.ndarray) -> Trapezoids:
        return Trapezoids(scanner, area, *shortest_trapezoid(area[None], gentle, 1, 1))

    excitation = _excitation(scanner, gentle, settings, axis)
    spoiler = trapezoid(np.eye(3)[axis] * SPOILER_TURNS / excitation.thickness_m)
    settling = Pause(scanner, raster_steps(SETTLING_S, scanner.raster_s))
    busy = BlockList([excitation, trapezoid(-excitation.dephasing_area), settling, readout, spoiler])
    rest = round(settings.tr_ms * 1e-3 / scanner.raster_s) - busy.steps
    if rest < 0:
        shortest_ms = 1e3 * busy.duration_s
        raise BjorkError(f"measurement.tr_ms={settings.tr_ms:g} is too short; the shortest is {shortest_ms:.1f}")
    return BlockList([*busy.blocks, Pause(scanner, rest)])


def _section(blocks: BlockList, shots: int, settings: ThinSliceSettings, first_segment: int) -> Section:
    """One axis. The two slices take turns, and a pulse's two signs follow each other, so that drift cancels."""
    average, shot, side = np.indices((settings.averages, shots, 2)).reshape(3, -1)
    is_dummy = np.arange(DUMMIES + len(shot)) < DUMMIES
    average, shot = np.pad([average, shot], [(0, 0), (DUMMIES, 0)])
    side = np.concatenate([np.arange(DUMMIES) % 2, side])
    return Section(
        variants=[blocks],
        variant=np.zeros_like(shot),
        segment=first_segment + np.where(is_dummy, shots, shot),
        shot=shot,
        is_dummy=is_dummy,
        rf_phase_rad=rf_spoiling_phases_rad(len(shot) // 2, RF_SPOILING_DEG).repeat(2),
        slice_position_m=(1 - 2 * side) * settings.offset_mm / 1e3,
        labels={"LIN": first_segment - 1 + shot, "REP": average, "SET": side},
    )


def _sequence(scanner: Scanner, settings: ThinSliceSettings, slew_share: float, chirp_strength: float) -> BlockSequence:
    gentle = scanner.model_copy(
        update={
            "max_slew_T_per_m_per_s": slew_share * scanner.max_slew_T_per_m_per_s,
            "max_gradient_mT_per_m": math.sqrt(slew_share) * scanner.max_gradient_mT_per_m,
        }
    )
    dwell_s, readout_s = _dwell_s(scanner), settings.readout_ms / 1e3
    segments = segments_for(SampleClock(round(readout_s / dwell_s), dwell_s), scanner)
    for_receiver = MOST_TURNS_PER_SAMPLE / (dwell_s * settings.offset_mm / 1e3)
    bounds = Bounds(
        k_per_m=MOST_TWIST / (settings.slice_mm / 1e3),
        gradient_hz_per_m=min(gentle.max_gradient_hz_per_m, for_receiver),
        slew_hz_per_m_per_s=gentle.max_slew_hz_per_m_per_s,
    )
    pulses = probe_pulses(readout_s, scanner.raster_s, bounds, chirp_strength)
    with_both_signs = np.stack([pulses, -pulses], 1).reshape(-1, pulses.shape[1])

    sections: list[Section] = []
    for axis in map("xyz".index, settings.axes):
        trajectory = Trajectory(with_both_signs[..., None] * np.eye(3)[axis], scanner.raster_s, ANY_GRID)
        gradient = ReadoutGradient(trajectory, scanner, ramp_up=adc_dead_steps(scanner), ramp_down=1)
        blocks = _blocks(Readout(scanner, gradient, SampleClock(segments.samples, dwell_s)), gentle, settings, axis)
        shots = len(with_both_signs)
        sections.append(_section(blocks, shots, settings, first_segment=1 + len(sections) * (shots + 1)))
    definitions = {"Name": NAME, NUCLEUS: scanner.nucleus, "SliceThickness": settings.slice_mm / 1e3}
    if segments.number > 1:
        definitions[SEGMENT_LENGTH] = segments.length
    return BlockSequence(scanner, sections, definitions, settings.version)


def thin_slice_sequence(limits: ScannerLimits, settings: ThinSliceSettings) -> BlockSequence:
    """Build the measurement, ever gentler until it keeps to the limits on PNS and on the acoustic bands.

    ``limits`` are those of the scanner. Without one on PNS, the scan keeps to what a scanner's normal mode allows.
    """
    pns, acoustic = limits.by_key["stimulation"], limits.by_key["bands"]
    slew_share, chirp_strength = FIRST_SLEW_SHARE, 1.0
    for tries in range(MOST_TRIES):
        sequence = _sequence(limits.scanner, settings, slew_share, chirp_strength)
        pns_peak, acoustic_peak = sequence.peaks([pns, acoustic])
        pns_share = pns_peak / (pns.ceiling or USUAL_PNS)
        acoustic_share = acoustic_peak / (acoustic.ceiling or math.inf)
        if max(pns_share, acoustic_share) < HEADROOM:
            break
        if acoustic_share >= HEADROOM:
            chirp_strength *= GENTLER / acoustic_share
        # If weaker chirps have not helped, the triangles and the trapezoids are too loud as well.
        worst_share = max(pns_share, acoustic_share) if tries else pns_share
        slew_share *= min(1, (GENTLER / worst_share) ** 1.5)
    return sequence
