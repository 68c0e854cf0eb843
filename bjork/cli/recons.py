"""Builds the reconstructions that a config names."""

import inspect
import os
import pkgutil
import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate
from pydantic import ValidationError
from torch import nn

from bjork.cli.config import Request, resolved
from bjork.errors import BjorkError, suggest
from bjork.recon.recipe import Recipe
from bjork.values import explain

# A user's config that names these classes and leaves lam out keeps the value that release 0.1.0 gave it.
FIRST_LAM = {"bjork.recon.Qpls": 4e-3, "bjork.recon.CompressedSensing": 1e-3}


def build_recon(config: Mapping[str, Any]) -> nn.Module:
    """Instantiate a ``_target_``, which may be in a module in the current folder."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    target = str(config.get("_target_"))
    if target in FIRST_LAM:
        config = {"lam": FIRST_LAM[target], **config}
    try:
        factory = pkgutil.resolve_name(target)
    except (ImportError, AttributeError, ValueError) as error:
        raise BjorkError(f"cannot import recon._target_={target}: {error.__cause__ or error}") from error
    parameters = inspect.signature(factory).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for key in config:
            if not key.startswith("_") and key not in parameters:
                raise BjorkError(f"{target} takes no argument {key}. {suggest(key, parameters)}")
    try:
        module = instantiate(dict(config), _convert_="all")
    except InstantiationException as error:
        if isinstance(error.__cause__, ValidationError):
            raise explain(error.__cause__, prefix="recon.") from error
        raise BjorkError(f"cannot build {target}: {error.__cause__ or error}") from error
    if not isinstance(module, nn.Module):
        raise BjorkError(f"recon._target_={target} is not a torch.nn.Module")
    return module


def recon_recipe(request: Request, name: str) -> Recipe:
    """The named reconstruction. ``recon.…`` keys, typed or in the experiment, apply only to the one that is picked."""
    if name == request.recon:
        return Recipe(resolved(request.compose().recon), build_recon)
    if name not in (options := request.groups()["recon"]):
        raise BjorkError(f"unknown recon {name}. {suggest(name, options)}")
    with_other = replace(request, overrides=(*request.overrides, f"+recon@other_recon={name}"))
    return Recipe(resolved(with_other.compose().other_recon), build_recon)
