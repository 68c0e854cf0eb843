"""The scanner's limits. Training, the spiral, ``check`` and ``export`` all take them from this table."""

from bjork.hardware.limits.base import Limit
from bjork.hardware.limits.gradient import GradientLimit
from bjork.hardware.limits.slew import SlewLimit
from bjork.hardware.limits.stimulation import StimulationLimit
from bjork.hardware.scanner import Scanner

LIMITS: dict[str, type[Limit]] = {
    "gradient": GradientLimit,
    "slew": SlewLimit,
    "stimulation": StimulationLimit,
}


def enforced_limits(scanner: Scanner) -> list[Limit]:
    """The limits that this scanner gives a ceiling."""
    limits = (kind(scanner) for kind in LIMITS.values())
    return [limit for limit in limits if limit.ceiling is not None]
