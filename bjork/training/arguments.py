"""Turns the arguments of ``bjork.learn`` into a job."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from bjork.data.dataset import Scans, image_values, scan_values
from bjork.data.memory import held_out
from bjork.recon.recipe import Recipe, recipe_for
from bjork.settings import Geometry
from bjork.training.folder import RunFolder
from bjork.training.run import Job
from bjork.training.settings import BRAIN256, Training
from bjork.trajectory.trajectory import Trajectory
from bjork.values import defaults, followed, overlaid, typed


def make_job(
    scans: Scans,
    init: str | os.PathLike[str] | Trajectory,
    recon: str | nn.Module | Recipe,
    spiral_recon: str | nn.Module | Recipe | None,
    output_dir: str | os.PathLike[str] | None,
    changes: Mapping[str, Any],
) -> Job:
    """``changes`` are nested config keys, which are laid over brain256's."""
    folders, arrays = scan_values(scans, split_array=held_out)
    start = init if isinstance(init, Trajectory) else None
    # A run records its start by name, so an object is named after its content.
    name = f"object {hashlib.sha256(start.k.tobytes()).hexdigest()[:16]}" if start else str(init)
    values = overlaid(defaults(Training), BRAIN256, {"data": folders, "trajectory": {"init": name}}, changes)
    geometry = typed(Geometry, image_values(values["image"], arrays))
    if start:
        start.require_geometry(geometry, "init")
    recipe = recipe_for(recon, geometry.dims)
    settings = typed(Training, followed({**values, "image": geometry, "recon": recipe.config}))
    tuner = recipe_for(spiral_recon or settings.trajectory.spiral.tune_with, geometry.dims).build()
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(settings.seed)  # for a network's first weights
        module = recipe.build()
    folder = None if output_dir is None else RunFolder(Path(output_dir).expanduser())
    return Job(settings, module, tuner, folder, arrays, start)
