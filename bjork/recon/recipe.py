"""A reconstruction together with how it is made, which a run records and an evaluation repeats."""

import inspect
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import nn

from bjork.errors import BjorkError, suggest
from bjork.recon import RECONS
from bjork.recon.keywords import keywords, target_of


@dataclass(frozen=True)
class Recipe:
    """``config`` holds ``_target_`` and the arguments. ``given`` is set where the user made the module."""

    config: Mapping[str, Any]
    builder: Callable[[Mapping[str, Any]], nn.Module]
    given: bool = False

    @property
    def target(self) -> str:
        return str(self.config["_target_"])

    def build(self, **changes: Any) -> nn.Module:
        return self.builder({**self.config, **changes})


def _call_target(config: Mapping[str, Any]) -> nn.Module:
    arguments = dict(config)
    return pkgutil.resolve_name(arguments.pop("_target_"))(**arguments)


def _described(module: nn.Module) -> dict[str, Any]:
    """The module's class, and those of its arguments that it keeps as plain attributes."""
    kind = type(module)
    package = "bjork.recon" if kind.__module__.startswith("bjork.recon.") else kind.__module__
    kept = {name: getattr(module, name) for name in inspect.signature(kind).parameters if hasattr(module, name)}
    plain = {name: value for name, value in kept.items() if value is None or type(value) in (bool, int, float, str)}
    return {"_target_": f"{package}.{kind.__qualname__}", **plain}


def recipe_for(recon: "str | nn.Module | Recipe", dims: int) -> Recipe:
    """For a built-in name with its defaults, or for a module as it is."""
    if isinstance(recon, Recipe):
        return recon
    if isinstance(recon, nn.Module):
        return Recipe(_described(recon), lambda _: recon, given=True)
    if not isinstance(recon, str):
        raise BjorkError(f"recon must be a torch.nn.Module or a name, not {recon!r}")
    if recon not in RECONS:
        raise BjorkError(f"unknown recon {recon}. {suggest(recon, RECONS)}")
    arguments = {name: dims if name == "dims" else keyword.default for name, keyword in keywords(recon).items()}
    return Recipe({"_target_": target_of(recon), **arguments}, _call_target)
