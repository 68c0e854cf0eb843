"""``bjork selftest``, whose output is Markdown."""

from bjork.cli.config import Request, resolved
from bjork.cli.keys import Selftest
from bjork.evaluation.selftest import LIMITS, Outcome, check_engines, describe_machine
from bjork.simulation.device import pick_device
from bjork.values import typed


def _row(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _cells(outcome: Outcome) -> list[str]:
    errors = [f"{outcome.errors[name]:.1e}" if outcome.errors else "" for name in LIMITS]
    times = [f"{1e3 * seconds:.1f}" for seconds in outcome.times_s.values()] or ["", ""]
    return [outcome.engine, *errors, *times, "passes" if outcome.passes else f"FAILS {outcome.crash}".strip()]


def run(request: Request) -> int:
    keys = typed(Selftest, resolved(request.compose()))
    device = pick_device(keys.device, 1, "auto")
    print(*(f"- {line}" for line in describe_machine(device)), sep="\n")
    size = f"{keys.matrix}², 16 coils and 16 × {4 * keys.matrix} samples"
    print(f"\nOn {device.type}: errors against the exact transform with their limits, and times for {size}.\n")
    errors = [f"{name} (≤ {limit:g})" for name, limit in LIMITS.items()]
    header = ["engine", *errors, "Gram product, ms", "CG-SENSE gradient, ms", "verdict"]
    print(_row(header), _row(["---"] * len(header)), sep="\n", flush=True)
    passes = True
    for outcome in check_engines(device, keys.matrix):
        print(_row(_cells(outcome)), flush=True)
        passes &= outcome.passes
    return 0 if passes else 1
