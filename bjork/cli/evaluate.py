"""``bjork evaluate``."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from bjork import api
from bjork.cli.arguments import override_key
from bjork.cli.config import Request, resolved
from bjork.cli.keys import Evaluate, checked
from bjork.cli.overrides import literal
from bjork.cli.recons import recon_recipe
from bjork.data.folders import SPLITS
from bjork.errors import BjorkError
from bjork.evaluation.inherit import inherited
from bjork.formats.run_settings import read_run_settings
from bjork.recon.keywords import keywords, name_of
from bjork.settings import is_single
from bjork.training.identity import digest
from bjork.training.settings import TrainerSettings
from bjork.trajectory.shapes import SHAPES, usual_baselines
from bjork.trajectory.trajectory import Trajectory
from bjork.values import flatten, typed

log = logging.getLogger(__name__)


def _own_recon(request: Request, config: dict[str, Any]) -> list[str]:
    """Overrides for the reconstruction that a run was trained with. A run folder may not name code to import."""
    name = name_of(config.get("_target_"))
    if request.sets("recon") or request.sets("recons"):
        return []
    if name is None:
        log.warning("The run has a reconstruction of your own, which is used only if you repeat its recon=… overrides.")
        return []
    arguments = (key for key in keywords(name) if key in config and not (key == "lam" and request.sets(f"lam.{name}")))
    return [f"recon={name}", *(f"recon.{key}={literal(config[key])}" for key in arguments)]


def _run_experiment(request: Request, source: str, settings: dict[str, Any]) -> list[str]:
    """Overrides for the run's experiment, but for what the user sets."""
    values = flatten(inherited(Trajectory.read(source), settings))
    if request.sets("data.root"):
        values |= {f"data.{split}": None for split in SPLITS}
    known = settings.get("name") in request.groups()["experiment"]
    experiment = [f"experiment={settings['name']}"] if known else []  # for each reconstruction's lam
    return experiment + [f"++{key}={literal(value)}" for key, value in values.items() if not request.sets(key)]


def completed(request: Request) -> Request:
    """Without ``experiment=``, the first run among the trajectories gives it.

    Runs that are named without a key also get their own reconstruction, and the usual baselines if none is named.
    """
    names = list(request.bare)
    if not names and request.sets("trajectories"):
        listed = request.compose().trajectories
        names = [listed] if is_single(listed) else list(listed)
    runs = ((name, read_run_settings(name)) for name in map(str, names) if name not in SHAPES)
    source, settings = next((run for run in runs if run[1]), ("", None))
    added = _run_experiment(request, source, settings) if settings and not request.sets("experiment") else []
    if request.bare:
        if not any(name in SHAPES for name in names):
            names += usual_baselines(lines=flatten(settings or {}).get("trajectory.model") == "lines")
        added += [f"trajectories={literal(names)}", *(_own_recon(request, settings["recon"]) if settings else [])]
    return replace(request, overrides=(*added, *request.overrides), bare=())


def run(request: Request) -> None:
    request = completed(request)
    values = resolved(request.compose())
    keys = checked(Evaluate, values)
    recons = keys.recons or (request.recon,)
    if request.recon not in recons and any(override_key(o).startswith("recon.") for o in request.overrides):
        raise BjorkError("recon.… applies to the reconstruction that recon= picks, which is not in recons")
    default_folder = Path("outputs", f"{keys.name}-evaluation-{digest(values)}")
    result = api.evaluate(
        None,
        keys.trajectories,
        recons={name: recon_recipe(request, name) for name in recons},
        spiral_recon=recon_recipe(request, keys.trajectory.spiral.tune_with),
        device=typed(TrainerSettings, values["trainer"]).accelerator,
        output_dir=default_folder if keys.output_dir is None else keys.output_dir / request.sweep_label,
        **keys.model_dump(exclude={"trajectories", "recons", "output_dir"}),
    )
    print(result, f"Results: {result.folder}/metrics.csv, summary.json and report.html", sep="\n")
