"""What the two trained reconstructions, ``modl`` and ``unn``, share."""

import math
from typing import Any, TypeGuard

import torch
from torch import nn

from bjork.core.errors import BjorkError
from bjork.operators.sense import SenseNufft
from bjork.recon.settings import ModlKeys, UnrolledNetworkKeys


class Network(nn.Module):
    """A denoiser among rounds of CG, with a learned ``lam``."""

    denoiser: Any

    def __init__(self, keys: ModlKeys | UnrolledNetworkKeys) -> None:
        super().__init__()
        self.dims = keys.dims
        self.lam = keys.lam  # as given, for a run's record; log_lam is what is learned
        self.blocks = keys.blocks
        self.iterations = keys.iterations
        self.channels = keys.channels
        self.stages = keys.stages
        self.gradient = keys.gradient
        self.log_lam = nn.Parameter(torch.tensor(math.log(self.lam)))

    @property
    def _is_legacy(self) -> bool:
        """Whether it computes what an earlier release did under its name."""
        return False

    def _require_own_dims(self, operator: SenseNufft) -> None:
        if len(operator.shape) != self.dims:
            raise BjorkError(f"the network has dims={self.dims}, but the images are {len(operator.shape)}D")


def is_current_network(recon: nn.Module) -> TypeGuard[Network]:
    """Only these are warmed up, and have their start tuned under ``adaptive``."""
    return isinstance(recon, Network) and not recon._is_legacy
