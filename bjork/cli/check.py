"""``bjork check``."""

from omegaconf import DictConfig

from bjork.cli.config import Request, resolved, typed
from bjork.errors import BjorkError
from bjork.hardware.scanner import Scanner
from bjork.sequence.export import playable_sequence
from bjork.sequence.judge import Verdict, judge
from bjork.sequence.read import read_sequence
from bjork.sequence.settings import SequenceSettings
from bjork.settings import Settings, UserPath
from bjork.trajectory.file import read_trajectory


class Check(Settings):
    input: UserPath
    scanner: Scanner
    sequence: SequenceSettings


def describe(verdict: Verdict, scanner: Scanner) -> str:
    usage, gradient, slew = verdict.usage, scanner.max_gradient_mT_per_m, scanner.max_slew_T_per_m_per_s
    ceiling = f"limit {scanner.max_stimulation:.0%}" if scanner.max_stimulation else "no limit is set"
    lines = [
        f"Norm:              {scanner.norm}",
        f"Gradient:          {usage.gradient * gradient:.1f} of {gradient:g} mT/m ({usage.gradient:.1%})",
        f"Slew rate:         {usage.slew * slew:.1f} of {slew:g} T/m/s ({usage.slew:.1%})",
        f"Nerve stimulation: {usage.stimulation:.0%} of the model's threshold ({ceiling})",
        f"Timing:            {f'{verdict.timing_errors} errors' if verdict.timing_errors else 'passes'}",
    ]
    if scanner.max_stimulation is None and usage.stimulation > 0.8:
        lines.append("A scanner may refuse this much stimulation; scanner=low_stimulation keeps it under 80%.")
    return "\n".join(lines)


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
    print(describe(verdict, settings.scanner))
    print(f"{settings.input} fails: {'; '.join(verdict.faults)}." if verdict.faults else f"{settings.input} passes.")
    return 1 if verdict.faults else 0
