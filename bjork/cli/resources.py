"""Builds what a config names: reconstructions, the device and the output folder."""

import hashlib
import inspect
import json
import os
import pkgutil
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from pydantic import ValidationError
from torch import nn

from bjork.cli.config import Request, explain, override_key, resolved
from bjork.errors import BjorkError, suggest
from bjork.training.settings import TrainerSettings


def recon_config(request: Request, name: str) -> dict[str, Any]:
    """The named reconstruction under the request's experiment. ``recon.…`` overrides apply to ``recon=`` alone."""
    if name != request.recon:
        others = (o for o in request.overrides if override_key(o).partition(".")[0] != "recon")
        request = replace(request, overrides=(*others, f"recon={name}"))
    return resolved(request.compose().recon)


def build_recon(config: Mapping[str, Any]) -> nn.Module:
    """Instantiate a ``_target_``, which may be in a module in the current folder."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    target = str(config.get("_target_"))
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


def pick_device(trainer: TrainerSettings, engine: str) -> torch.device:
    """CUDA if there is one, unless the engine needs the CPU."""
    cpu_engine = engine in ("fused", "finufft")
    if trainer.accelerator == "cpu" or (
        trainer.accelerator == "auto" and (cpu_engine or not torch.cuda.is_available())
    ):
        return torch.device("cpu")
    if cpu_engine:
        raise BjorkError(f"nufft.engine={engine} runs on the CPU only")
    if (found := torch.cuda.device_count()) < trainer.devices:
        raise BjorkError(f"trainer.devices={trainer.devices} needs that many CUDA devices, and there are {found}")
    return torch.device("cuda")


def output_folder(request: Request, given: object, name: str, identity: object) -> Path:
    """The default is named after ``identity``, not the time, so every process and every restart finds it."""
    if given is not None:
        return Path(str(given)).expanduser() / request.sweep_label
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True, default=str).encode()).hexdigest()[:8]
    return Path("outputs", f"{name}-{digest}")
