"""Cheaper plans for solves that only correct an image whose residual is exact.

The error of such a correction is part of the next residual, and so is itself corrected. Fewer virtual coils would not
do: where the weak ones undo aliasing that the strong ones leave, a correction overshoots.
"""

from dataclasses import replace

import torch
from torch import Tensor

from bjork.operators.engines.base import Accuracy, positions

ROUGH = Accuracy(tolerance=4e-2, oversampling=1.1)  # that takes a width of 4
NARROW_KERNEL = replace(ROUGH, tolerance=0.13)  # and this one of 3


def _seen_sizes(support: Tensor) -> tuple[int, ...]:
    """Of the smallest box about the image's centre that holds a ``(batch, *shape)`` support."""
    sizes = []
    for axis in range(1, support.ndim):
        is_seen = support.movedim(axis, 0).flatten(1).any(1)
        distances = positions(len(is_seen), torch.ones(())).abs()
        sizes.append(2 * int((distances * is_seen).max()))
    return tuple(sizes)


def rough_accuracy(support: Tensor, narrow_kernel: bool) -> Accuracy:
    """Choose the grid and the kernel. Only the ``(batch, *shape)`` support has to be oversampled."""
    accuracy = NARROW_KERNEL if narrow_kernel else ROUGH
    if support.device.type != "cpu":  # a GPU would have to wait for the sizes
        return accuracy
    return replace(accuracy, seen_sizes=_seen_sizes(support))
