"""The scanner's limits. Training, the spiral, ``check`` and ``export`` all take them from this table."""

from bjork.scanner.limits.acoustic import AcousticLimit
from bjork.scanner.limits.base import Acquisition, Limit
from bjork.scanner.limits.instant import GradientLimit, SlewLimit, StepLimit
from bjork.scanner.limits.pns import PnsLimit
from bjork.scanner.scanner import Scanner

LIMITS: dict[str, type[Limit]] = {
    "gradient": GradientLimit,
    "slew": SlewLimit,
    "step": StepLimit,
    "stimulation": PnsLimit,
    "bands": AcousticLimit,
}


class ScannerLimits:
    """Every limit in the table, for one scan on one scanner. One without a ceiling is only reported."""

    def __init__(self, scanner: Scanner, acquisition: Acquisition | None = None) -> None:
        self.scanner = scanner
        self.acquisition = acquisition
        self.by_key = {key: kind(scanner, acquisition) for key, kind in LIMITS.items()}
        binding = [limit for limit in self.by_key.values() if limit.ceiling is not None and limit.can_bind]
        self.enforced = [limit for limit in binding if not limit.is_for_readouts]  # on the whole sequence
        self.instant_limits = [limit for limit in binding if not limit.memory_s]  # they can judge a readout alone
        self.sequence_limits = [limit for limit in self.enforced if limit.memory_s]  # such as PNS
