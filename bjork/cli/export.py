"""``bjork export``."""

from omegaconf import DictConfig

from bjork.cli.check import Check
from bjork.cli.config import Request, resolved, typed
from bjork.errors import BjorkError
from bjork.sequence.export import export
from bjork.settings import UserPath
from bjork.trajectory.file import read_trajectory


class Export(Check):
    output: UserPath


def run(request: Request, config: DictConfig) -> None:
    settings = typed(Export, resolved(config))
    if settings.output.suffix.lower() != ".seq":
        raise BjorkError(f"{settings.output} must end in .seq; bjork convert writes the other formats")
    if settings.output.with_suffix(".played.h5").resolve() == settings.input.resolve():
        raise BjorkError(f"the positions as played would replace {settings.input}; choose another output")
    result = export(read_trajectory(settings.input), settings.scanner, settings.sequence, settings.output)
    te_ms, tr_ms = (1e3 * result.sequence.get_definition(key) for key in ("TE", "TR"))
    print(result.verdict)
    print(f"Wrote {settings.output}: TE {te_ms:.2f} ms, TR {tr_ms:.2f} ms, flip angle {settings.sequence.flip_deg:g}°.")
    print(
        f"Wrote {result.played_path}: the samples as played, within {result.deviation_per_fov:.3f}/FOV of the design."
    )
