"""Exports a trajectory as a Pulseq file that the scanner can play."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import pypulseq as pp

from bjork.core.errors import BjorkError
from bjork.core.files import atomic
from bjork.core.kspace.file import PLAYED_SUFFIX, TrajectoryFields
from bjork.core.kspace.trajectory import Trajectory
from bjork.core.notes import remark, warn
from bjork.core.orientation import placement_advice
from bjork.scanner.limits import ScannerLimits
from bjork.scanner.pulseq.bridge import to_pypulseq
from bjork.scanner.pulseq.encoding import sampled_positions
from bjork.scanner.pulseq.played import PlayedSequence
from bjork.scanner.pulseq.read import read_sequence
from bjork.scanner.pulseq.write import write
from bjork.scanner.sequence.block_sequence import BlockSequence
from bjork.scanner.sequence.gradient_echo import GradientEcho
from bjork.scanner.sequence.sequencer import Sequencer, whole_sequence
from bjork.scanner.sequence.settings import SequenceSettings
from bjork.scanner.sequence.verdict import Deferred, Verdict, allow_deferred, judge

POSITION_TOLERANCE = 0.05  # in 1/FOV
LARGE_FILE_MB = 30  # Pulseq's maintainer finds 40 slow to load


@dataclass(frozen=True)
class Export:
    """What ``bjork.export`` wrote.

    Attributes:
        sequence: the file as pypulseq reads it. For thousands of shots that takes long, so it is done on first use.
        verdict: its check, which has passed.
        played: the positions of one image's ADC samples as the file plays them, in its order and without any that pad
            an ADC event. Reconstruct with these.
        played_path: where those were saved.
        deviation_per_fov: their largest distance from the design, in units of 1/FOV.
        settings: the sequence keys that it was written with.
        dummy_shots: how many it has in all, apart from those of a calibration scan.
        adc_oversampling: the ADC's samples for each sample of the design.
        te_s: the echo time.
        tr_s: the repetition time, with any pause that the interpreter adds.
        trains: for an MPRAGE, the number of trains in an image, and the shots in each.
    """

    sequence: pp.Sequence = field(repr=False, compare=False)
    verdict: Verdict
    played: Trajectory
    played_path: Path
    deviation_per_fov: float
    settings: SequenceSettings
    dummy_shots: int
    adc_oversampling: int = 1
    te_s: float = math.nan
    tr_s: float = math.nan
    trains: tuple[int, ...] | None = None


allow_deferred(Export, "sequence")


def played_path_of(path: Path) -> Path:
    return path.with_suffix(PLAYED_SUFFIX)


def _require_passing(verdict: Verdict, path: Path) -> None:
    if verdict.passes:
        return
    message = f"{path} was not written: {'; '.join(verdict.faults)}"
    exceeded = [reading.limit for reading in verdict.usage.values() if reading.exceeded]
    advice = [limit.advice for limit in exceeded if limit.advice]
    raise BjorkError(". ".join([message, *advice[-1:]]))


@contextmanager
def writing_checked(
    sequence: BlockSequence, limits: ScannerLimits, path: Path
) -> Iterator[tuple[PlayedSequence, Verdict]]:
    """Write a sequence, read it back and judge it. The file appears only if it passes, and if the block succeeds."""
    with atomic(path) as scratch:
        with scratch.open("wb") as stream:
            write(sequence.to_file(), stream)
        written = read_sequence(scratch, limits.scanner)
        verdict = judge(written, limits)
        _require_passing(verdict, path)
        yield written, verdict
    for warning in verdict.warnings:
        warn(warning, about="job")


def _positions_as_played(written: PlayedSequence, imaging: GradientEcho) -> Trajectory:
    geometry = imaging.trajectory.geometry
    k, dwell_s = sampled_positions(written, dims=geometry.dims)
    keys = imaging.scanner.model_dump(mode="json")
    fields = TrajectoryFields(k, dwell_s, geometry, None, keys, played_oversampling=imaging.adc_oversampling)
    return Trajectory.without_copy(fields)


def export_sequence(trajectory: Trajectory, sequencer: Sequencer, path: Path) -> Export:
    """Write the sequence, and beside it the sample positions as played. A faulty sequence leaves no file."""
    imaging = sequencer.gradient_echo(trajectory)
    played_path = played_path_of(path)
    with writing_checked(whole_sequence(imaging), imaging.limits, path) as (written, verdict):
        played = _positions_as_played(written, imaging)
        played.save(played_path)

    if (size_mb := path.stat().st_size / 1e6) > LARGE_FILE_MB:
        remedy = "Fewer or shorter shots shrink it, and hand designs share shapes; on Siemens, turn libBalance off"
        warn(f"{path} has {size_mb:.0f} MB, which a scanner is slow to load. {remedy}.", about="job", path=path)
    if trajectory.orientation:
        remark(placement_advice(trajectory.orientation))
    as_ordered = replace(trajectory, k=trajectory.k[imaging.played_order]) if imaging.mprage else trajectory
    deviation = as_ordered.distance_per_fov(played)
    if deviation > POSITION_TOLERANCE:
        message = f"Samples are played up to {deviation:.2f}/FOV from the design; reconstruct with {played_path}."
        warn(message, about="job", path=played_path)
    return Export(
        sequence=Deferred(partial(to_pypulseq, written.file, sequencer.scanner)),
        verdict=verdict,
        played=played,
        played_path=played_path,
        deviation_per_fov=deviation,
        settings=imaging.settings,
        dummy_shots=imaging.dummy_shots,
        adc_oversampling=imaging.adc_oversampling,
        te_s=imaging.te_s,
        tr_s=imaging.tr_s,
        trains=imaging.mprage.order.shots.shape if imaging.mprage else None,
    )
