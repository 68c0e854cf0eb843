"""Builds a small Cartesian scan after the imaging shots, which gives the sensitivity maps and the B0 map.

Each line is scanned twice in a row, at two echo times. Both use the same gradients, so their errors cancel in the
phase difference. Fat and water turn once against each other between the two, so fat does not bias it either.
"""

import itertools

import numpy as np

from bjork.core.kspace.clock import raster_steps
from bjork.core.kspace.trajectory import Trajectory
from bjork.core.settings import Geometry
from bjork.scanner.pulseq.definitions import CALIBRATION_MATRIX, CALIBRATION_READOUTS
from bjork.scanner.scanner import Scanner
from bjork.scanner.sequence.block_sequence import BlockList, BlockSequence, Section, rf_spoiling_phases_rad, schedule_of
from bjork.scanner.sequence.blocks import Pause
from bjork.scanner.sequence.gradient_echo import GradientEcho, shortest_gradient_echo
from bjork.scanner.sequence.pulses import fat_offset_hz
from bjork.scanner.sequence.timing_search import (
    FILE_MARGIN,
    MOST_EXTRA_S,
    best_gradient_echo,
    largest_share,
    sequence_limit_share,
)

SIZE = {2: 48, 3: 24}  # by the number of axes
ECHOES = 2
LONGEST_ECHO_GAP_S = 5e-3  # at a low field, a whole turn of fat takes too long
LEAST_DWELL_S = 10e-6
GRADIENT_SHARE = 0.4  # of the limit, at most
MOST_FLIP_DEG = 15
PAUSE_S = 0.25  # before it: the limits forget the imaging shots
SLOWINGS = (1, 2, 4, 8, 16)  # of its TR, until the whole sequence is legal


def calibration_matrix(matrix: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(min(size, SIZE[len(matrix)]) for size in matrix)


def _cartesian_lines(geometry: Geometry, scanner: Scanner) -> Trajectory:
    """Along x, with y as the inner loop."""
    matrix = calibration_matrix(geometry.matrix)
    axes = [(np.arange(size) - size // 2) / fov_m for size, fov_m in zip(matrix, geometry.fov_m)]
    slowest_axis_first = np.array(list(itertools.product(*axes[::-1])))
    k = slowest_axis_first[:, ::-1].reshape(-1, matrix[0], geometry.dims)

    shortest_dwell_s = 1 / (geometry.fov_m[0] * GRADIENT_SHARE * scanner.max_gradient_hz_per_m)
    dwell_steps = raster_steps(max(shortest_dwell_s, LEAST_DWELL_S, scanner.min_dwell_us * 1e-6), scanner.raster_s)
    return Trajectory(k, dwell_steps * scanner.raster_s, Geometry(matrix=matrix, fov_mm=geometry.fov_mm))


def _two_echoes(lines: GradientEcho) -> list[BlockList]:
    """They differ only in their pauses. Each pause is at least one step, so that both have the same corners."""
    fat_turn_s = 1 / fat_offset_hz(lines.scanner)
    gap = raster_steps(min(fat_turn_s, LONGEST_ECHO_GAP_S), lines.scanner.raster_s)
    spare = lines.timing.tr_pause + 1
    early = lines.retimed(te_pause=1, tr_pause=spare + gap)
    late = lines.retimed(te_pause=1 + gap, tr_pause=spare)
    return [early.blocks, late.blocks]


def _section(lines: GradientEcho, first_segment: int) -> Section:
    """Its lines differ only in the height of their trapezoids, so all those of one echo are one segment."""
    echoes = _two_echoes(lines)
    schedule = schedule_of(ECHOES * len(lines.trajectory.k), lines.settings, echoes[0].duration_s)
    line, echo = np.divmod(schedule.shot, ECHOES)
    partition, row = np.divmod(line, lines.trajectory.geometry.matrix[1])
    return Section(
        variants=echoes,
        variant=echo,
        segment=first_segment + echo + schedule.is_dummy * ECHOES,
        shot=line,
        is_dummy=schedule.is_dummy,
        rf_phase_rad=rf_spoiling_phases_rad(len(line), lines.settings.rf_spoiling_deg),
        slice_position_m=lines.slice_positions_m[schedule.slice],
        labels={
            "LIN": row,
            "PAR": partition,
            "SLC": schedule.slice,
            "REP": schedule.repetition,
            "ECO": echo,
            "SET": np.ones_like(line),
        },
    )


def _share_with_two_echoes(lines: GradientEcho, enough: float) -> float:
    """The pause before the late echo changes how the ramps' stimulation adds up."""
    sequence = BlockSequence(lines.scanner, [_section(lines, 0)], {}, lines.settings.version)
    return largest_share(sequence, lines.limits.sequence_limits, enough)


def _joined(imaging: GradientEcho, lines: GradientEcho) -> BlockSequence:
    scanner = imaging.scanner
    pause = BlockList([Pause(scanner, raster_steps(PAUSE_S, scanner.raster_s))])
    calibration = _section(lines, imaging.next_free_segment + 1)
    sections = [*imaging.sections, Section.once(pause, imaging.next_free_segment), calibration]
    definitions = {
        CALIBRATION_READOUTS: [imaging.readouts, calibration.readouts],
        CALIBRATION_MATRIX: list(lines.trajectory.geometry.matrix),
        **imaging.definitions,
    }
    return BlockSequence(scanner, sections, definitions, imaging.settings.version)


def with_calibration_scan(imaging: GradientEcho) -> BlockSequence:
    """Add a calibration scan, which is slowed until the whole sequence keeps to the limits with a memory."""
    scanner = imaging.scanner
    lines = _cartesian_lines(imaging.trajectory.geometry, scanner)
    changes = {
        "kind": "gradient_echo",
        "te_ms": None,
        "tr_ms": None,
        "repetitions": 1,
        "fat_saturation": False,
        "adc_oversampling": 1,
        "flip_deg": min(imaging.settings.flip_deg, MOST_FLIP_DEG),
    }
    settings = imaging.settings.model_copy(update=changes)
    shortest = shortest_gradient_echo(lines, scanner, settings)
    limits = imaging.limits.sequence_limits
    if not limits:
        return _joined(imaging, shortest)

    allowed = max(1 - FILE_MARGIN, sequence_limit_share(imaging)) + FILE_MARGIN / 2
    for slowing in SLOWINGS:
        tr_ms = 1e3 * slowing * (shortest.tr_s + MOST_EXTRA_S)
        with_longer_tr = settings.model_copy(update={"tr_ms": tr_ms})
        slowed = best_gradient_echo(lines, scanner, with_longer_tr, _share_with_two_echoes)
        sequence = _joined(imaging, slowed)
        if largest_share(sequence, limits) <= allowed:
            break
    return sequence
