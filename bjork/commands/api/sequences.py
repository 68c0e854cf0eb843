"""``bjork.check`` and ``bjork.export``, which do not wait for torch."""

from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import pypulseq as pp

from bjork.commands.api import PathLike, as_path
from bjork.commands.config.resolve import sequencer_for
from bjork.core.errors import BjorkError, naming
from bjork.core.files import require_output, require_own, together
from bjork.core.kspace.file import is_trajectory_file
from bjork.core.kspace.trajectory import Acceleration, Trajectory
from bjork.core.notes import collecting
from bjork.scanner.limits import ScannerLimits
from bjork.scanner.pulseq.bridge import from_pypulseq
from bjork.scanner.pulseq.definitions import OVERSAMPLING, SAMPLES, SHOTS, stated_acquisition, stated_count, stated_grid
from bjork.scanner.pulseq.file import PulseqFile
from bjork.scanner.pulseq.played import PlayedSequence
from bjork.scanner.pulseq.read import read_sequence
from bjork.scanner.scanner import Scanner
from bjork.scanner.sequence.export import Export, export_sequence, played_path_of
from bjork.scanner.sequence.sequencer import Sequencer
from bjork.scanner.sequence.verdict import Verdict, judge

HDF5_SIGNATURE = b"\x89HDF"
GivenScanner = Scanner | Mapping[str, Any] | None


def _played(source: pp.Sequence | Path, scanner: Scanner) -> PlayedSequence:
    if isinstance(source, Path):
        return read_sequence(source, scanner)
    return PlayedSequence(from_pypulseq(source), scanner)


def _stated_acceleration(file: PulseqFile) -> Acceleration | None:
    """Only Bjork's own exports state their shots."""
    _, matrix = stated_grid(file)
    shots, samples = stated_count(file, SHOTS), stated_count(file, SAMPLES)
    if not (matrix and shots and samples):
        return None
    return Acceleration(matrix, shots, shots * samples / (stated_count(file, OVERSAMPLING) or 1))


def _with_sequencer(
    source: Trajectory | Path, scanner: GivenScanner, sequence: Mapping[str, Any]
) -> tuple[Trajectory, Sequencer]:
    if isinstance(source, Trajectory):
        return source, sequencer_for(None, source, scanner, sequence)
    trajectory = Trajectory.read(source)
    return trajectory, sequencer_for(source, trajectory, scanner, sequence)


@collecting()
def check(
    source: Trajectory | pp.Sequence | PathLike,
    scanner: GivenScanner = None,
    *,
    output_dir: PathLike | None = None,
    **sequence: Any,
) -> Verdict:
    """Judge all that would be played against the scanner's limits and Pulseq's rules.

    Args:
        source: a sequence or its ``.seq`` file. Or a trajectory, its ``.h5`` file or its run folder, for which the
            sequence is built as ``export`` would.
        scanner: as for ``export``. For a sequence, the default is ``Scanner()``.
        output_dir: where to write ``check.html``, with the waveforms, the stimulation and the spectrum.
        sequence: for a trajectory, the keywords of ``export``.

    Examples:
        >>> import bjork
        >>> spiral = bjork.named_trajectory("spiral", matrix=32, shots=2, samples=256)
        >>> bjork.check(spiral).passes
        True
        >>> bjork.check(spiral, bjork.Scanner(max_slew_T_per_m_per_s=20)).passes
        False
    """
    given = source if isinstance(source, Trajectory | pp.Sequence) else as_path(source)
    is_file = isinstance(given, Path)
    if output_dir is not None:
        from bjork.scanner.sequence.report import require_room_for_check, write_check  # matplotlib is slow to import

        require_room_for_check(as_path(output_dir))
    if isinstance(given, pp.Sequence) or (isinstance(given, Path) and given.suffix.lower() == ".seq"):
        chosen = sequencer_for(None, None, scanner, sequence).scanner
        played = _played(given, chosen)
        verdict = judge(played, ScannerLimits(chosen, stated_acquisition(played.file)))
        acceleration = _stated_acceleration(played.file)
    else:
        trajectory, sequencer = _with_sequencer(given, scanner, sequence)
        with naming(str(given)) if is_file else nullcontext():
            verdict = sequencer.verdict(trajectory)
        acceleration = trajectory.acceleration
    if output_dir is not None:
        with together():
            name = given.name if isinstance(given, Path) else "a sequence"
            write_check(verdict, acceleration, name, as_path(output_dir))
    return verdict


def _require_room_for_positions(path: Path) -> None:
    """Only a trajectory under that name is taken for an earlier export's."""
    require_own(path, HDF5_SIGNATURE)
    if path.exists() and path.stat().st_size and not is_trajectory_file(path):
        raise BjorkError(f"{path} was not written by this command, and would be lost; move it, or write elsewhere")


def export(trajectory: Trajectory | PathLike, path: PathLike, scanner: GivenScanner = None, **sequence: Any) -> Export:
    """Write a gradient echo or an MPRAGE in Pulseq. It is read back and checked, and a faulty one leaves no file.

    Args:
        trajectory: a trajectory, its ``.h5`` file or its run folder.
        path: the ``.seq`` file. The positions as played go beside it, in ``NAME.played.h5``.
        scanner: the limits. The default is the scanner that the trajectory was learned for, or else ``Scanner()``.
            A dictionary changes only some of that scanner's keys.
        sequence: ``kind``, ``te_ms``, ``tr_ms``, ``flip_deg`` and the other ``sequence`` keys of
            ``bjork export --help``. Each number is in the unit that its name ends with. A run folder gives those that
            you leave out.

    Examples:
        >>> import bjork
        >>> spiral = bjork.named_trajectory("spiral", matrix=32, shots=2, samples=256)
        >>> export = bjork.export(spiral, "scan.seq", tr_ms=20, flip_deg=10)
        >>> print(export.verdict.passes, export.played_path.name)
        True scan.played.h5
    """
    path = as_path(path)
    source = trajectory if isinstance(trajectory, Trajectory) else as_path(trajectory)
    if path.suffix.lower() != ".seq":
        raise BjorkError(f"{path} must end in .seq; bjork convert writes the other formats")
    played_path = played_path_of(path)
    if isinstance(source, Path) and source.exists() and played_path.exists() and played_path.samefile(source):
        raise BjorkError(f"the positions as played would replace {source}; choose another output")
    require_output(path)
    _require_room_for_positions(played_path)
    return export_sequence(*_with_sequencer(source, scanner, sequence), path)
