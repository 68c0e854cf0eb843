"""Exports a trajectory as a Pulseq file that the scanner can play."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pypulseq as pp

from bjork.errors import BjorkError
from bjork.files import atomic
from bjork.hardware.scanner import Scanner
from bjork.sequence.build import build_sequence
from bjork.sequence.judge import Verdict, judge
from bjork.sequence.read import read_sequence, sampled_positions
from bjork.sequence.settings import SequenceSettings
from bjork.trajectory.file import Trajectory, write_trajectory

log = logging.getLogger(__name__)
RAMPS_S = (0, 0.25e-3, 0.5e-3, 1e-3, 2e-3, 4e-3)  # tried in turn until the limits with a memory hold
POSITION_TOLERANCE = 0.05  # in 1/FOV


def playable_sequence(
    trajectory: Trajectory, scanner: Scanner, settings: SequenceSettings
) -> tuple[pp.Sequence, Verdict]:
    """The sequence with the steepest ramps that keep to limits like stimulation, or else the gentlest."""
    for ramp_s in RAMPS_S:
        sequence = build_sequence(trajectory, scanner, settings, ramp_s)
        verdict = judge(sequence, scanner)
        if not any(reading.exceeded and reading.limit.memory_s for reading in verdict.usage.values()):
            break
    return sequence, verdict


@dataclass(frozen=True)
class Export:
    sequence: pp.Sequence
    verdict: Verdict
    played_path: Path
    deviation_per_fov: float


def export(trajectory: Trajectory, scanner: Scanner, settings: SequenceSettings, path: Path) -> Export:
    """Write the sequence, and beside it the sample positions as played. A faulty sequence leaves no file."""
    sequence, verdict = playable_sequence(trajectory, scanner, settings)
    with atomic(path) as scratch:
        if not verdict.faults:
            sequence.write(str(scratch), check_timing=False)
            sequence = read_sequence(scratch, scanner)
            verdict = judge(sequence, scanner)
        if verdict.faults:
            raise BjorkError(f"{path} was not written: {'; '.join(verdict.faults)}")
        k = sampled_positions(sequence)[0][..., : trajectory.geometry.dims]
        played_path = path.with_suffix(".played.h5")
        write_trajectory(played_path, Trajectory(k, trajectory.dwell_s, trajectory.geometry))
    deviation = float(np.linalg.norm((k - trajectory.k) * trajectory.geometry.fov_m, axis=-1).max())
    if deviation > POSITION_TOLERANCE:
        log.warning("Samples are played up to %.2f/FOV from the design; reconstruct with %s.", deviation, played_path)
    return Export(sequence, verdict, played_path, deviation)
