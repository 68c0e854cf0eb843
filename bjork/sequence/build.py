"""Builds a spoiled gradient-echo Pulseq sequence around a trajectory."""

import math
from typing import Any

import numpy as np
import pypulseq as pp

from bjork.errors import BjorkError
from bjork.hardware.scanner import GAMMA_HZ_PER_T, Scanner
from bjork.sequence.settings import SequenceSettings
from bjork.sequence.waveforms import HEADROOM, design_readout, ramp_steps, steps, trapezoid_times
from bjork.trajectory.trajectory import Trajectory

# pypulseq would raise at the first excess. Without limits it builds anything, and the check judges the whole.
UNLIMITED = {"max_grad": 1e15, "max_slew": 1e22}


def system_of(scanner: Scanner) -> pp.Opts:
    """The scanner as pypulseq describes it."""
    return pp.Opts(
        max_grad=scanner.max_gradient_hz_per_m,
        max_slew=scanner.max_slew_hz_per_m_per_s,
        grad_raster_time=scanner.gradient_raster_us * 1e-6,
        block_duration_raster=scanner.gradient_raster_us * 1e-6,
        rf_raster_time=scanner.rf_raster_us * 1e-6,
        adc_raster_time=scanner.adc_raster_us * 1e-6,
        rf_dead_time=scanner.rf_dead_time_us * 1e-6,
        rf_ringdown_time=scanner.rf_ringdown_us * 1e-6,
        adc_dead_time=scanner.adc_dead_time_us * 1e-6,
        gamma=GAMMA_HZ_PER_T,
    )


def _trapezoid(channel: str, amplitude: float, rise: float, flat: float, system: pp.Opts, delay: float = 0) -> Any:
    timing = {"rise_time": rise, "flat_time": flat, "delay": delay}
    return pp.make_trapezoid(channel, amplitude=amplitude, system=system, **timing, **UNLIMITED)


def _trapezoids(areas: np.ndarray, times: tuple[float, float], system: pp.Opts) -> list[Any]:
    return [_trapezoid(axis, area / sum(times), *times, system) for axis, area in zip("xyz", areas)]


def _excitation(
    settings: SequenceSettings, thickness_m: float, scanner: Scanner, shortest_ramp_s: float
) -> tuple[Any, Any]:
    system, raster = system_of(scanner), scanner.gradient_raster_us * 1e-6
    duration = 2 * steps(settings.rf_ms * 1e-3 / 2, raster) * raster
    amplitude = settings.time_bandwidth / duration / thickness_m
    if amplitude > HEADROOM * scanner.max_gradient_hz_per_m:
        raise BjorkError("the slice is too thin for the gradient limit; raise sequence.slice_mm or sequence.rf_ms")
    rise = ramp_steps(amplitude, scanner, shortest_ramp_s) * raster
    wait = max(0, steps(system.rf_dead_time - rise, raster)) * raster
    rf = pp.make_sinc_pulse(
        math.radians(settings.flip_deg),
        apodization=0.5,
        delay=max(wait + rise, system.rf_dead_time),
        duration=duration,
        time_bw_product=settings.time_bandwidth,
        system=system,
        use="excitation",
    )
    return rf, _trapezoid("z", amplitude, rise, duration, system, wait)


def _pause(name: str, wanted_ms: float | None, shortest_s: float, raster: float) -> float:
    pause = 0 if wanted_ms is None else round((wanted_ms * 1e-3 - shortest_s) / raster) * raster
    if pause < 0:
        raise BjorkError(f"sequence.{name}={wanted_ms:g} is too short; the shortest is {shortest_s * 1e3:.2f}")
    return pause


def build_sequence(
    trajectory: Trajectory, scanner: Scanner, settings: SequenceSettings, shortest_ramp_s: float = 0
) -> pp.Sequence:
    """One excitation and one ADC event per shot, with axis 0 on x. All shots share their timing."""
    system, geometry = system_of(scanner), trajectory.geometry
    raster, samples = system.grad_raster_time, trajectory.k.shape[1]
    thickness = geometry.fov_m[2] if geometry.dims == 3 else settings.slice_mm * 1e-3
    rf, select = _excitation(settings, thickness, scanner, shortest_ramp_s)
    readout = design_readout(trajectory, scanner, shortest_ramp_s)
    adc = pp.make_adc(samples, dwell=trajectory.dwell_s, delay=readout.adc_delay_s, system=system)
    spoiler = settings.spoiler_cycles / thickness * (geometry.matrix[2] if geometry.dims == 3 else 1)
    prewind, rewind = readout.k_before - [0, 0, select.area / 2], [0, 0, spoiler] - readout.k_after
    prewind_times, rewind_times = (trapezoid_times(a, scanner, shortest_ramp_s) for a in (prewind, rewind))

    excite_s = steps(pp.calc_duration(rf, select), raster) * raster
    read_s = max(readout.gradient.shape[1], steps(pp.calc_duration(adc), raster)) * raster
    prewind_s, rewind_s = (2 * rise + flat for rise, flat in (prewind_times, rewind_times))
    echo = np.median(np.linalg.norm(trajectory.k, axis=-1).argmin(1))
    te = excite_s - rf.delay - select.flat_time / 2 + prewind_s + adc.delay + (echo + 0.5) * adc.dwell
    te_pause = _pause("te_ms", settings.te_ms, te, raster)
    tr = excite_s + te_pause + prewind_s + read_s + rewind_s
    tr_pause = _pause("tr_ms", settings.tr_ms, tr, raster)

    sequence = pp.Sequence(system)
    for shot, gradient in enumerate(readout.gradient):
        rf.phase_offset = adc.phase_offset = math.radians(settings.rf_spoiling_deg * shot * (shot + 1) / 2 % 360)
        sequence.add_block(rf, select, pp.make_delay(excite_s))
        if te_pause:
            sequence.add_block(pp.make_delay(te_pause))
        sequence.add_block(*_trapezoids(prewind[shot], prewind_times, system))
        waves = [
            pp.make_arbitrary_grad(axis, wave.copy(), first=0, last=0, system=system, **UNLIMITED)
            for axis, wave in zip("xyz", gradient.T)
            if np.abs(wave).max() > 1e-3
        ]
        sequence.add_block(*waves, adc, pp.make_delay(read_s))
        sequence.add_block(*_trapezoids(rewind[shot], rewind_times, system))
        if tr_pause:
            sequence.add_block(pp.make_delay(tr_pause))
    sequence.set_definition("Name", "bjork")
    sequence.set_definition("FOV", [*geometry.fov_m[:2].tolist(), float(thickness)])
    sequence.set_definition("Matrix", list(geometry.matrix))
    sequence.set_definition("TE", float(te + te_pause))
    sequence.set_definition("TR", float(tr + tr_pause))
    return sequence
