"""Coil compression."""

import torch
from torch import Tensor


def compress_coils(maps: Tensor, image: Tensor, count: int) -> Tensor:
    """The ``count`` virtual coils that keep the most signal. They are orthonormal, so noise stays white."""
    if count >= len(maps):
        return maps
    signal = (maps * image).flatten(1)
    vectors = torch.linalg.eigh(signal @ signal.mH)[1][:, -count:].flip(1)
    return (vectors.mH @ maps.flatten(1)).reshape(count, *image.shape)
