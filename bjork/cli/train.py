"""``bjork train``."""

from pathlib import Path

from bjork import api
from bjork.cli.config import Request, resolved
from bjork.cli.keys import Train, checked
from bjork.cli.recons import build_recon, recon_recipe
from bjork.recon.recipe import Recipe
from bjork.training.folder import RunFolder
from bjork.training.identity import folder_name


def run_folder(keys: Train, sweep_label: str) -> Path:
    if keys.output_dir is not None:
        return keys.output_dir / sweep_label
    return Path("outputs", folder_name(keys.model_dump(mode="json", exclude={"output_dir"}), sweep_label))


def run(request: Request) -> None:
    keys = checked(Train, resolved(request.compose()))
    folder = RunFolder(run_folder(keys, request.sweep_label))
    result = api.learn(
        None,
        recon=Recipe(keys.recon, build_recon),
        spiral_recon=recon_recipe(request, keys.trajectory.spiral.tune_with),
        output_dir=folder.path,
        **keys.model_dump(exclude={"recon", "output_dir"}),
    )
    if not result.scores:  # another process of the job speaks for it
        return
    if result.already_finished:
        print(f"The run in {folder.path} is already finished; nothing was changed.")
    print(result, f"Trajectory: {folder.trajectory}", f"Report: {folder.report}", sep="\n")
