"""``bjork evaluate``."""

import rich.box
from omegaconf import DictConfig
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from bjork.cli.config import Request, override_key, resolved, typed
from bjork.cli.resources import build_recon, output_folder, pick_device, recon_config
from bjork.errors import BjorkError
from bjork.evaluation.compare import Comparison, compare
from bjork.evaluation.weights import Recon
from bjork.training.settings import TrainerSettings


def _recon(request: Request, name: str) -> Recon:
    config = recon_config(request, name)
    return Recon(config["_target_"], lambda arguments: build_recon({**config, **arguments}))


def run(request: Request, config: DictConfig) -> None:
    values = resolved(config)
    values["recons"] = values["recons"] or [request.recon]
    settings = typed(
        Comparison, values, unused=("lam", "output_dir", "recon", "trainer", "logger", "checkpoint", "seed")
    )
    if request.recon not in settings.recons and any(override_key(o).startswith("recon.") for o in request.overrides):
        raise BjorkError("recon.… applies to the reconstruction that recon= picks, which is not in recons")
    recons = {name: _recon(request, name) for name in settings.recons}
    spiral_recon = _recon(request, settings.trajectory.spiral.tune_with).build({})
    device = pick_device(typed(TrainerSettings, values["trainer"]), settings.nufft.engine)
    folder = output_folder(request, values["output_dir"], f"{settings.name}-evaluation", values)
    result, notes = compare(settings, recons, spiral_recon, device, folder)
    columns = (
        Column(name, justify="right" if i > 1 else "left", overflow="fold") for i, name in enumerate(result.header)
    )
    table = Table(*columns, box=rich.box.SIMPLE_HEAD)
    for row in result.rows:
        table.add_row(*map(Text, row))
    Console().print(table)
    print(*notes, f"Results: {folder}/metrics.csv, summary.json and report.html", sep="\n")
