"""``bjork export``."""

from bjork import api
from bjork.cli.config import Request, resolved
from bjork.cli.keys import Export
from bjork.values import typed


def run(request: Request) -> None:
    keys = typed(Export, resolved(request.compose()))
    result = api.export(keys.input, keys.output, keys.scanner, **keys.sequence.model_dump())
    te_ms, tr_ms = (1e3 * result.sequence.get_definition(key) for key in ("TE", "TR"))
    print(result.verdict)
    print(f"Wrote {keys.output}: TE {te_ms:.2f} ms, TR {tr_ms:.2f} ms, flip angle {keys.sequence.flip_deg:g}°.")
    print(
        f"Wrote {result.played_path}: the samples as played, within {result.deviation_per_fov:.3f}/FOV of the design."
    )
