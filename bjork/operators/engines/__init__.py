"""NUFFT engines. Each is imported on first use, so that its library loads only when it is needed."""

import importlib

import torch
from torch import Tensor

from bjork.operators.engines.base import Accuracy, Engine

ENGINES = {
    "fused": ("fused.engine", "FusedEngine"),
    "finufft": ("finufft", "FinufftEngine"),
    "sparse": ("sparse", "SparseEngine"),
    "torchkbnufft": ("torchkbnufft", "TorchKbEngine"),
    "exact": ("exact", "ExactEngine"),
}
CPU_ENGINES = ("fused", "finufft")


def make_engine(name: str, omega: Tensor, maps: Tensor, accuracy: Accuracy) -> Engine:
    """Plan the named engine. ``auto`` is the fastest one for the device and the type of ``maps``."""
    on_cpu, single = maps.device.type == "cpu", maps.dtype == torch.complex64
    if name == "auto":
        name = "sparse" if not on_cpu else "fused" if single else "finufft"
    if name not in ENGINES:
        raise ValueError(f"unknown engine {name!r}; choose auto, {', '.join(ENGINES)}")
    if name in CPU_ENGINES and not on_cpu:
        raise ValueError(f"the {name} engine runs on the CPU only, but the maps are on {maps.device}")
    if name == "fused" and not single:
        raise ValueError("the fused engine computes in complex64; use finufft for complex128 maps")
    module, engine = ENGINES[name]
    return getattr(importlib.import_module(f"{__name__}.{module}"), engine)(omega, maps, accuracy)
