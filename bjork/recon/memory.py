"""Trades time for memory when a batch is large."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

RECOMPUTE_ABOVE_VOXELS = 2**18


def lean_call(function: Callable[..., Any], image: Tensor, *rest: Any) -> Any:
    """Call ``function``. For a large ``image`` its activations are recomputed for the gradient, not kept."""
    if torch.is_grad_enabled() and image.numel() > RECOMPUTE_ABOVE_VOXELS:
        return checkpoint(function, image, *rest, use_reentrant=False)
    return function(image, *rest)
