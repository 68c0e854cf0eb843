"""Exports a trajectory as a Pulseq file that the scanner can play."""

import logging
from dataclasses import dataclass
from pathlib import Path

import pypulseq as pp

from bjork.errors import BjorkError
from bjork.files import atomic
from bjork.hardware.scanner import Scanner
from bjork.sequence.build import build_sequence
from bjork.sequence.judge import Verdict, judge
from bjork.sequence.read import read_sequence, sampled_positions
from bjork.sequence.settings import SequenceSettings
from bjork.trajectory.trajectory import Trajectory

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
    """What ``bjork.export`` wrote.

    Attributes:
        sequence: the pypulseq sequence, as read back from the file.
        verdict: its check, which has passed.
        played: the samples' positions as the file plays them. Reconstruct with these.
        played_path: where those were saved.
        deviation_per_fov: their largest distance from the design, in units of 1/FOV.
    """

    sequence: pp.Sequence
    verdict: Verdict
    played: Trajectory
    played_path: Path
    deviation_per_fov: float


def played_path_of(path: Path) -> Path:
    return path.with_suffix(".played.h5")


def export(trajectory: Trajectory, scanner: Scanner, settings: SequenceSettings, path: Path) -> Export:
    """Write the sequence, and beside it the sample positions as played. A faulty sequence leaves no file."""
    sequence, verdict = playable_sequence(trajectory, scanner, settings)
    played_path = played_path_of(path)
    with atomic(path) as scratch:
        if verdict.passes:
            sequence.write(str(scratch), check_timing=False)
            sequence = read_sequence(scratch, scanner)
            verdict = judge(sequence, scanner)
        if not verdict.passes:
            raise BjorkError(f"{path} was not written: {'; '.join(verdict.faults)}")
        k, _ = sampled_positions(sequence)
        played = Trajectory(k[..., : trajectory.geometry.dims], trajectory.dwell_s, trajectory.geometry)
        played.save(played_path)
    deviation = trajectory.distance_per_fov(played)
    if deviation > POSITION_TOLERANCE:
        log.warning("Samples are played up to %.2f/FOV from the design; reconstruct with %s.", deviation, played_path)
    return Export(sequence, verdict, played, played_path, deviation)
