"""``bjork check``."""

from omegaconf import DictConfig

from bjork.cli.config import Request, resolved, typed
from bjork.errors import BjorkError
from bjork.hardware.scanner import Scanner
from bjork.sequence.export import playable_sequence
from bjork.sequence.judge import judge
from bjork.sequence.read import read_sequence
from bjork.sequence.settings import SequenceSettings
from bjork.settings import Settings, UserPath
from bjork.trajectory.file import read_trajectory


class Check(Settings):
    input: UserPath
    scanner: Scanner
    sequence: SequenceSettings


def run(request: Request, config: DictConfig) -> int:
    settings = typed(Check, resolved(config))
    is_sequence = settings.input.suffix.lower() == ".seq"
    source = read_sequence(settings.input, settings.scanner) if is_sequence else read_trajectory(settings.input)
    try:
        if is_sequence:
            verdict = judge(source, settings.scanner)
        else:
            verdict = playable_sequence(source, settings.scanner, settings.sequence)[1]
    except BjorkError as error:
        raise BjorkError(f"{settings.input}: {error}") from error
    print(verdict)
    print(f"{settings.input} fails: {'; '.join(verdict.faults)}." if verdict.faults else f"{settings.input} passes.")
    return 1 if verdict.faults else 0
