"""Gives the recipe of each reconstruction that a command names."""

import os
import sys
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from bjork.commands.cli.request import Request
from bjork.commands.jobs import Call
from bjork.core.errors import require_known
from bjork.recon.recipe import Recipe


def _instantiate(config: Mapping[str, Any]) -> object:
    """Hydra's, without its wrapping of errors."""
    try:
        return instantiate(dict(config), _convert_="all")
    except InstantiationException as error:
        raise error.__cause__ or error from None


def recon_recipe(request: Request, name: str) -> Recipe:
    """Find a reconstruction. ``recon.…`` keys, typed or in the experiment, apply only to the one that is picked."""
    if os.getcwd() not in sys.path:  # a user's module may lie there
        sys.path.append(os.getcwd())
    if name == request.recon:
        return Recipe(request.values()["recon"], _instantiate)
    options = request.groups()["recon"]
    require_known("recon", name, options)
    with_other = replace(request, overrides=(*request.overrides, f"+recon@other_recon={name}"))
    return Recipe(with_other.values()["other_recon"], _instantiate)


def call_of(request: Request) -> Call:
    recipe_named = partial(recon_recipe, request)
    return Call(request.values(), request.given_keys, request.recon, recipe_named(request.recon), recipe_named)
