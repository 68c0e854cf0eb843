"""Centred FFTs, cropping and interpolation over the last axes of a tensor."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor


def to_image(kspace: Tensor, dims: int) -> Tensor:
    """The centred, unitary inverse FFT over the last ``dims`` axes."""
    axes = tuple(range(-dims, 0))
    return torch.fft.fftshift(torch.fft.ifftn(torch.fft.ifftshift(kspace, axes), dim=axes, norm="ortho"), axes)


def to_kspace(image: Tensor, dims: int) -> Tensor:
    """The centred, unitary FFT over the last ``dims`` axes."""
    axes = tuple(range(-dims, 0))
    return torch.fft.fftshift(torch.fft.fftn(torch.fft.ifftshift(image, axes), dim=axes, norm="ortho"), axes)


def crop_or_pad(x: Tensor, shape: Sequence[int]) -> Tensor:
    """Crop or zero-pad the last axes, so that index ``size // 2`` stays the centre."""
    padding = []
    for old, new in zip(reversed(x.shape), reversed(shape)):
        before = new // 2 - old // 2
        padding += [before, new - old - before]
    return torch.nn.functional.pad(x, padding) if any(padding) else x


def resize(image: Tensor, shape: Sequence[int]) -> Tensor:
    """Fourier interpolation of the last axes, up to a constant factor."""
    if tuple(image.shape[-len(shape) :]) == tuple(shape):
        return image
    return to_image(crop_or_pad(to_kspace(image, len(shape)), shape), len(shape))


def peak(x: Tensor) -> Tensor:
    """The largest magnitude."""
    return torch.view_as_real(x).square().sum(-1).max().sqrt()


@functools.lru_cache(maxsize=64)
def _cubic(old: int, new: int, periodic: bool) -> Tensor:
    """The ``(old, new)`` Catmull-Rom matrix between two centred grids over one field of view."""
    at = (torch.arange(new, dtype=torch.float64) - new // 2) * old / new + old // 2
    nodes = at.floor().long() + torch.arange(-1, 3)[:, None]
    d = (at - nodes).abs()
    weights = torch.where(d < 1, (1.5 * d - 2.5) * d * d + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2)
    nodes = nodes % old if periodic else nodes.clamp(0, old - 1)
    return torch.zeros(old, new, dtype=torch.float64).scatter_add_(0, nodes, weights)


def interpolate(x: Tensor, shape: Sequence[int], periodic: bool = False) -> Tensor:
    """Cubic interpolation of the last axes of a real tensor."""
    for size in shape:
        x = x.movedim(-len(shape), -1)
        x = x @ _cubic(x.shape[-1], size, periodic).to(x)
    return x


def expand_maps(coarse: Tensor, support: Tensor, periodic: bool) -> Tensor:
    """Coarse ``(coil, ...)`` maps on the grid of ``support``: of unit norm inside it, and zero outside."""
    parts = interpolate(torch.stack([coarse.real, coarse.imag]), support.shape, periodic)
    parts *= support * parts.square().sum((0, 1)).clamp_min(1e-20).rsqrt()
    return torch.complex(parts[0], parts[1])
