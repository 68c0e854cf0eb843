"""What the rows of a Pulseq file's tables stand for: the corners of a gradient, and the envelope of a pulse."""

from typing import NamedTuple

import numpy as np

from bjork.scanner.pulseq.file import HALF_RASTER, Extension, PulseqFile, numbered_rows

DIGITS = 9  # times are rounded to a nanosecond, so that equal ones are equal
TRAPEZOID = np.array([0.0, 1, 1, 0])
NO_ROTATION = (1.0, 0.0, 0.0, 0.0)


class Envelope(NamedTuple):
    """A pulse of unit amplitude. All arrays are ``(sample,)``, and the times run from the end of its delay."""

    times_s: np.ndarray
    magnitude: np.ndarray
    phase_turns: np.ndarray


def gradient_timings(file: PulseqFile) -> np.ndarray:
    """Number the gradients, so that those whose corners have the same times get the same number."""
    gradients = file.gradients
    samples = file.shape_summaries["samples"][gradients["shape"]] * (gradients["shape"] > 0)
    is_none = np.arange(len(gradients)) == 0
    times = [gradients[name] for name in ("time_shape", "delay_s", "rise_s", "flat_s", "fall_s")]
    return numbered_rows([is_none, samples, *times])[0]


def gradient_corners(file: PulseqFile, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the ``(corner,)`` times in their block and the ``(gradient, corner)`` values of rows with one timing."""
    gradients = file.gradients[rows]
    *_, shape, time_shape, delay_s, rise_s, flat_s, fall_s = gradients[0].item()
    amplitudes = gradients["amplitude_hz_per_m"][:, None]
    raster_s = file.rasters.gradient_s
    if not shape:
        is_distinct = np.array([rise_s != 0, True, flat_s != 0, fall_s != 0])
        times_s = np.cumsum([delay_s, rise_s, flat_s, fall_s])[is_distinct]
        return times_s.round(DIGITS), amplitudes * TRAPEZOID[is_distinct]

    shapes, of_gradient = np.unique(gradients["shape"], return_inverse=True)
    values = amplitudes * np.stack([file.shapes[row].values() for row in shapes.tolist()])[of_gradient]
    if time_shape > 0:
        times_s = raster_s * file.shapes[time_shape].values()
        return (delay_s + times_s).round(DIGITS), values

    # The samples lie in the middle of each raster step, and the edges half a step outside them.
    samples_per_step = 2 if time_shape == HALF_RASTER else 1
    steps = 0.5 + np.arange(values.shape[1]) / samples_per_step
    times_s = raster_s * np.concatenate([[0], steps, [steps[-1] + 0.5]])
    firsts, lasts = gradients["first_hz_per_m"], gradients["last_hz_per_m"]
    firsts = np.where(np.isnan(firsts), values[:, 0], firsts)
    lasts = np.where(np.isnan(lasts), values[:, -1], lasts)
    return (delay_s + times_s).round(DIGITS), np.column_stack([firsts, values, lasts])


def gradient_lengths_s(file: PulseqFile) -> np.ndarray:
    gradients = file.gradients
    samples = file.shape_summaries["samples"][gradients["shape"]]
    time_shapes = gradients["time_shape"]
    steps = np.where(time_shapes == HALF_RASTER, (samples + 1) / 2, samples)
    steps = np.where(time_shapes > 0, file.shape_summaries["last"][time_shapes.clip(0)], steps)
    of_trapezoid_s = gradients["rise_s"] + gradients["flat_s"] + gradients["fall_s"]
    return np.where(gradients["shape"] > 0, steps * file.rasters.gradient_s, of_trapezoid_s)


def envelope_of(file: PulseqFile, row: int) -> Envelope:
    pulse = file.pulses[row]
    magnitude = file.shapes[pulse["magnitude_shape"]].values()
    phase_turns = np.broadcast_to(file.shapes[pulse["phase_shape"]].values(), magnitude.shape)
    time_shape = pulse["time_shape"]
    steps = file.shapes[time_shape].values() if time_shape else np.arange(len(magnitude)) + 0.5
    return Envelope(steps * file.rasters.rf_s, magnitude, phase_turns)


def distinct_envelopes(file: PulseqFile) -> tuple[np.ndarray, np.ndarray]:
    """Group the pulses by their shapes. The result is each pulse's group, and one pulse of each group."""
    return numbered_rows(file.pulses[name] for name in ("magnitude_shape", "phase_shape", "time_shape"))


def last_pulse_samples_s(file: PulseqFile) -> np.ndarray:
    """Give the time of each pulse's last sample after its delay. Pulseq counts the ringdown from there."""
    pulses, summaries = file.pulses, file.shape_summaries
    regular = summaries["samples"][pulses["magnitude_shape"]] - 0.5
    steps = np.where(pulses["time_shape"] > 0, summaries["last"][pulses["time_shape"]], regular)
    return np.where(pulses["magnitude_shape"] > 0, steps * file.rasters.rf_s, 0)


def pulse_peaks_hz(file: PulseqFile) -> np.ndarray:
    magnitudes = file.shape_summaries[file.pulses["magnitude_shape"]]
    return np.abs(file.pulses["amplitude_hz"]) * np.maximum(magnitudes["highest"], -magnitudes["lowest"])


def trigger_end_s(entries: list[Extension]) -> float:
    """Give the time at which a block's last trigger ends, or 0 if it has none."""
    ends_us = [sum(entry.values[2:]) for entry in entries if entry.name == "TRIGGERS"]
    return max(ends_us, default=0) * 1e-6


def content_ends_s(file: PulseqFile) -> np.ndarray:
    blocks, adcs = file.blocks, file.adcs
    of_gradients = file.gradients["delay_s"] + gradient_lengths_s(file)
    of_pulses = file.pulses["delay_s"] + last_pulse_samples_s(file)
    of_adcs = adcs["delay_s"] + adcs["samples"] * adcs["dwell_s"]
    ends_s = [of_gradients[blocks["gradients"]].max(1), of_pulses[blocks["rf"]], of_adcs[blocks["adc"]]]
    return np.max([*ends_s, file.from_extensions(trigger_end_s)], 0)


def quaternion_of(entries: list[Extension]) -> tuple[float, ...]:
    """Give a block's rotation, with its scalar part first."""
    return next((entry.values for entry in entries if entry.name == "ROTATIONS"), NO_ROTATION)


def segment_number(entries: list[Extension]) -> int:
    """Give the ``TRID`` of the segment that a block starts on GE, or -1 if it starts none."""
    labels = (entry.values for entry in entries if entry.name == "LABELSET")
    return next((abs(value) for value, label in labels if label == "TRID"), -1)


def has_events(file: PulseqFile) -> np.ndarray:
    blocks = file.blocks
    return blocks["gradients"].any(1) | (blocks["rf"] > 0) | (blocks["adc"] > 0)
