"""Density compensation (DCF), and the gridded image that every reconstruction starts from."""

import torch
from torch import Tensor

from bjork.operators.basis import require_no_basis
from bjork.operators.complex_math import inner, outer_product, per_item, safe_ratio, times
from bjork.operators.engines.base import positions
from bjork.operators.sense import SenseNufft

DENSITY_ITERATIONS = 3


def density_weights(operator: SenseNufft) -> Tensor:
    """``(M,)`` weights by Pipe and Menon's iteration, differentiable in the trajectory.

    The weights are divided by their own convolution with a kernel. A triangular window on the image makes
    that kernel positive.

    Args:
        operator: holds the ``M`` samples' positions. Its maps, its field and its basis play no part.

    Examples:
        >>> import bjork, torch
        >>> radial = bjork.named_trajectory("radial", matrix=32, shots=48, samples=64)
        >>> operator = bjork.SenseNufft(torch.tensor(radial.omega), torch.ones(1, 1, 32, 32))
        >>> weights = bjork.density_weights(operator).reshape(48, 64)
        >>> bool(weights[0, 32] < weights[0, 8] / 5)  # spokes crowd at the centre
        True
    """
    triangles = [1 - positions(size, operator.maps).abs() / (size // 2 + 1) for size in operator.shape]
    window = outer_product(triangles)
    blur = operator.with_maps(window.sqrt()[None, None]).with_basis(None)
    weights = window.new_ones(1, 1, len(operator.omega))
    if operator.is_sampled is not None:
        weights = weights * operator.is_sampled
    for _ in range(DENSITY_ITERATIONS):
        density = blur(blur.adjoint(weights)).real.abs()
        weights = weights / density.clamp_min(1e-12)
    return weights[0, 0]


def compensated_adjoint(operator: SenseNufft, samples: Tensor) -> Tensor:
    """Compute the ``(batch, *shape)`` image ``α E' W y``, with the DCF ``W`` and the ``α`` that fits ``y`` best."""
    require_no_basis(operator.basis)
    image = operator.adjoint(times(density_weights(operator), samples))
    predicted = operator(image)
    energy = inner(predicted, predicted)
    has_signal = energy > torch.finfo(energy.dtype).tiny
    scale = safe_ratio(inner(predicted, samples), energy, has_signal)
    return times(per_item(scale, image), image)
