"""Copies values from the host to a device without making the device wait."""

import numpy as np
import torch
from torch import Tensor


def to_device(values: Tensor | np.ndarray, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """With the device of ``like``, and by default its type. ``like.new_tensor`` would first drain a GPU's queue."""
    return torch.as_tensor(values).to(dtype or like.dtype).to(like.device, non_blocking=True)
