"""Finds the trained weights for a reconstruction that has parameters."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import nn

from bjork.core.errors import BjorkError
from bjork.core.kspace.trajectory import Trajectory
from bjork.core.notes import warn
from bjork.data.datasets.record import listed
from bjork.data.formats.checkpoint import Checkpoint, read_checkpoint
from bjork.recon import modl
from bjork.recon.recipe import Recipe, has_weights, is_plain_argument, restore_network
from bjork.recon.settings import built_in_name, default_config

SAME_TRAJECTORY_PER_FOV = 0.1


def _was_trained_for(checkpoint: Checkpoint, trajectory: Trajectory) -> bool:
    k = checkpoint.best["k"].numpy()
    if k.shape != trajectory.k.shape:
        return False
    distances = np.abs((k - trajectory.k) * trajectory.geometry.fov_m)
    return distances.max() < SAME_TRAJECTORY_PER_FOV


class Networks(NamedTuple):
    """Trained weights: from the key ``weights``, and by a trajectory's name beside it or in its run."""

    named: Sequence[Path]
    stored: Mapping[str, Path]
    in_memory: Mapping[str, nn.Module]


def _is_trained(checkpoint: Checkpoint) -> bool:
    """Step 0 counts if it has stayed the best, as that of a network that came trained may."""
    return bool(checkpoint.best.get("step")) or len(checkpoint.validations) > 1


def _holds_weights_for(recipe: Recipe, checkpoint: Checkpoint) -> bool:
    trained = built_in_name(checkpoint.settings["recon"]["_target_"])
    if (trained, built_in_name(recipe.target)) == ("unn", "modl"):  # in release 0.2.0 they were the same
        return int(checkpoint.best.get("recon", {}).get("_extra_state", 1)) == modl.FORM
    return checkpoint.settings["recon"]["_target_"] == recipe.target


def _trained_with(recipe: Recipe, paths: Iterable[Path]) -> dict[Path, Checkpoint]:
    checkpoints = {path: read_checkpoint(path) for path in paths}
    return {path: one for path, one in checkpoints.items() if _holds_weights_for(recipe, one) and _is_trained(one)}


def _warn_of_overruled_keys(name: str, recipe: Recipe, path: Path, checkpoint: Checkpoint) -> None:
    """The user may have set arguments that the network was not trained with."""
    built_in = built_in_name(recipe.target)
    usual = default_config(built_in) if built_in else {}
    overruled = [
        f"recon.{key}={trained}"
        for key, trained in checkpoint.settings["recon"].items()
        if is_plain_argument(key, trained) and recipe.config.get(key, trained) not in (trained, usual.get(key))
    ]
    if overruled:
        warn(f"Under {name}, {path} is scored as it was trained: {', '.join(overruled)}.", about="scores")


class ChosenRecon(NamedTuple):
    """A trajectory's reconstruction. It is borrowed if its network was trained for another trajectory."""

    module: nn.Module
    is_borrowed: bool = False
    checkpoint: Path | None = None


class ReconChooser:
    """Gives each trajectory its reconstruction, with the network that was trained for it where there is one.

    A module that the user has made keeps its weights, unless others are named for it.
    """

    def __init__(self, name: str, recipe: Recipe, networks: Networks) -> None:
        self.name = name
        self.recipe = recipe
        self.networks = networks
        self.module = recipe.build()
        self.trained: dict[Path, Checkpoint] = {}
        self.borrowers: dict[Path, list[str]] = {}
        if not has_weights(self.module):
            return
        self.trained = _trained_with(recipe, networks.named)
        if recipe.given is None or self.trained:
            self.trained |= _trained_with(recipe, networks.stored.values())
            if not self.trained:
                raise BjorkError(f"{name} will not run untrained; set weights=RUN to a run that was trained with it")

    def in_memory(self, label: str) -> nn.Module:
        """Give the module for a trajectory, where no checkpoint has a say."""
        own = self.networks.in_memory.get(label, self.module)
        return own if has_weights(self.module) and type(own) is type(self.module) else self.module

    def choose(self, label: str, trajectory: Trajectory) -> ChosenRecon:
        trained = self.trained
        if not trained:
            return ChosenRecon(self.in_memory(label))
        by_precedence = [*self.networks.named, self.networks.stored.get(label), *trained]
        own = [path for path in by_precedence if path in trained and _was_trained_for(trained[path], trajectory)]
        path = next(iter(own or trained))
        return ChosenRecon(restore_network(self.recipe, path, trained[path]), not own, path)

    def is_foreign(self, label: str, chosen: ChosenRecon) -> bool:
        """Tell whether a trajectory is scored with a network that is not known to be its own."""
        is_own_object = chosen.module is self.networks.in_memory.get(label)
        return chosen.is_borrowed if self.trained else has_weights(chosen.module) and not is_own_object

    def choose_for_use(self, label: str, trajectory: Trajectory) -> ChosenRecon:
        """Keep track of a network that is really scored, since it may not be the one that the user expects."""
        chosen = self.choose(label, trajectory)
        if path := chosen.checkpoint:
            _warn_of_overruled_keys(self.name, self.recipe, path, self.trained[path])
            if chosen.is_borrowed:
                self.borrowers.setdefault(path, []).append(label)
        return chosen

    def warn_of_borrowers(self) -> None:
        for path, labels in self.borrowers.items():
            who = f"{labels[0]} uses" if len(labels) == 1 else f"{len(labels)} trajectories ({listed(labels)}) use"
            network = f"a network that was trained for another trajectory ({path})"
            warn(f"Under {self.name}, {who} {network}.", about="scores")
