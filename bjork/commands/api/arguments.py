"""The arguments that ``learn``, ``evaluate`` and ``prepare`` share: the scans and the reconstructions."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from bjork.commands.jobs import Call
from bjork.core.errors import BjorkError, suggest
from bjork.core.releases import todays_keys
from bjork.core.settings.values import Values, flatten, overlaid, without_none
from bjork.data.datasets.array_slices import as_kspace
from bjork.data.datasets.dataset import KspaceBySplit
from bjork.data.datasets.splits import SPLITS
from bjork.recon.recipe import Recipe, recipe_for
from bjork.recon.settings import short_name

Scans = Any  # a folder, an array or a tensor, a mapping of splits to those, or None
Recon = str | nn.Module | Recipe


class GivenScans(NamedTuple):
    """The ``scans`` of a call: as keys of the data group, or else as k-space for each split."""

    data_keys: dict[str, Any]
    arrays: KspaceBySplit

    @property
    def dims(self) -> int | None:
        """The axes of the arrays, which a single matrix and field of view then serve."""
        return next((kspace.ndim - 2 for kspace in self.arrays.values()), None)


def given_scans(scans: Scans, split_array: Callable[[np.ndarray], KspaceBySplit]) -> GivenScans:
    """Sort out a caller's ``scans``. ``split_array`` shares the slices of a single array among the splits."""
    if scans is None:
        return GivenScans({}, {})
    no_folders = dict.fromkeys(("root", *SPLITS))  # these scans replace any that a run was trained on
    if isinstance(scans, str | os.PathLike):
        return GivenScans({**no_folders, "root": os.fspath(scans)}, {})
    if not isinstance(scans, Mapping):
        return GivenScans(no_folders, split_array(as_kspace(scans)))

    for split in scans:
        if split not in SPLITS:
            raise BjorkError(f"scans has the unknown split {split}. {suggest(str(split), SPLITS)}")
    if all(isinstance(value, str | os.PathLike) for value in scans.values()):
        folders = {split: os.fspath(folder) for split, folder in scans.items()}
        return GivenScans(no_folders | folders, {})
    arrays = {split: as_kspace(values) for split, values in scans.items()}
    return GivenScans(no_folders, arrays)


def recon_choice(recon: Recon | None) -> str | Mapping[str, Any] | None:
    """Give a reconstruction as ``shipped_experiment`` takes it."""
    if recon is None or isinstance(recon, str):
        return recon
    return recipe_for(recon).config


def recipe_in(values: Mapping[str, Any], recon: Recon | None) -> Recipe:
    """Give a reconstruction the ``lam`` and the axes of an experiment, if it is named and not a module."""
    if recon is None:
        return Recipe(values["recon"])
    if not isinstance(recon, str):
        return recipe_for(recon)
    return recipe_for(recon, dims=len(values["image"]["matrix"]), lam=values["lam"].get(recon))


def call_of(
    values: Values, overrides: Mapping[str, Any], recon: Recon | None, spiral_recon: Recon | None, scans: GivenScans
) -> Call:
    recipe = recipe_in(values, recon)
    tune_with = None if spiral_recon is None else recipe_in(values, spiral_recon)
    given_keys, recipe_named = todays_keys(flatten(overrides)), partial(recipe_in, values)
    return Call(values, given_keys, short_name(recipe.target), recipe, recipe_named, tune_with, scans.arrays)


def overrides_of(settings: Mapping[str, Any], fov_mm: Any, matrix: Any, **groups: Any) -> Values:
    """Give a call's named arguments as keys, but for those that are None. Its further ``settings`` overrule them."""
    return overlaid(without_none({"image": {"fov_mm": fov_mm, "matrix": matrix}, **groups}), settings)
