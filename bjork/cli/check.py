"""``bjork check``."""

from bjork import api
from bjork.cli.config import Request, resolved
from bjork.cli.keys import Check
from bjork.values import typed


def run(request: Request) -> int:
    keys = typed(Check, resolved(request.compose()))
    verdict = api.check(keys.input, keys.scanner, **keys.sequence.model_dump())
    print(verdict)
    print(f"{keys.input} passes." if verdict.passes else f"{keys.input} fails: {'; '.join(verdict.faults)}.")
    return 0 if verdict.passes else 1
