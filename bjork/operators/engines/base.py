"""The interface that every NUFFT engine implements."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Accuracy:
    """The relative error to stay under. ``oversampling`` and ``width`` overrule it when given.

    With ``seen_sizes``, it holds only within a box of these sizes about the image's centre.
    """

    tolerance: float
    oversampling: float | None = None
    width: int | None = None
    seen_sizes: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        if not 0 < self.tolerance < 1:
            raise ValueError(f"tolerance must lie between 0 and 1, not {self.tolerance}")
        if self.oversampling is not None and not 1.1 <= self.oversampling <= 4:
            raise ValueError(f"oversampling must lie between 1.1 and 4, not {self.oversampling}")
        if self.width is not None and not 2 <= self.width <= 16:
            raise ValueError(f"width must lie between 2 and 16, not {self.width}")


def positions(size: int, like: Tensor) -> Tensor:
    """Give the voxel positions ``r = index - size // 2`` along one axis."""
    return torch.arange(size, dtype=like.dtype.to_real(), device=like.device) - size // 2


def wrap(omega: Tensor) -> Tensor:
    """Fold frequencies into [-π, π], in which the transform is periodic. ``omega`` is in rad/voxel, of any shape."""
    return omega - 2 * math.pi * torch.round(omega / (2 * math.pi))


class Engine(ABC):
    """Applies ``E`` and ``E'`` for one trajectory. Engines know nothing of autograd.

    ``omega`` is ``(M, D)`` in rad/voxel. ``maps`` are ``(batch or 1, coil, *shape)``. They set the type and the device.
    Images ``x`` are complex ``(batch, *shape)``, and samples ``y`` are ``(batch, coil, M)``.
    """

    differentiates_kernel = False
    gains_from_rough_plan = True

    def __init__(self, omega: Tensor, maps: Tensor, accuracy: Accuracy) -> None:
        self.shape = tuple(maps.shape[2:])
        self.norm = math.prod(self.shape) ** -0.5
        self.maps = maps
        self.plan(omega, accuracy)
        self.bind(maps)

    @abstractmethod
    def plan(self, omega: Tensor, accuracy: Accuracy) -> None:
        """Build everything that depends on the trajectory alone."""

    def bind(self, maps: Tensor) -> None:
        """Build everything that depends on the maps."""
        self.maps = maps

    def with_maps(self, maps: Tensor) -> Self:
        """Make an engine with the same plan."""
        twin = copy.copy(self)
        twin.bind(maps)
        return twin

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """``E x``."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """``E' y``."""

    def coil_images(self, y: Tensor) -> Tensor:
        """Compute ``E' y`` before the maps combine it, which is ``(batch, coil, *shape)``."""
        one_coil = self.with_maps(self.maps.new_ones(1, 1, *self.shape))
        return torch.stack([one_coil.adjoint(of_coil) for of_coil in y.split(1, dim=1)], 1)

    def gram(self, x: Tensor) -> Tensor:
        return self.adjoint(self.forward(x))

    def blended_gram(self, blend: Tensor) -> Callable[[Tensor], Tensor] | None:
        """Offer a faster way from ``(L, batch, *shape)`` images to each ``E' conj(blend_l) Σ_k blend_k E x_k``, if any.

        ``blend`` is ``(L, M)``: the weights of off-resonance's terms.
        """
        return None

    def forward_each(self, images: Sequence[Tensor]) -> Tensor:
        """Compute ``E x`` for each of some batches, as ``(len(images), batch, coil, M)``."""
        return torch.stack([self.forward(x) for x in images])

    def forward_and_derivatives(self, x: Tensor) -> Tensor:
        """``E x``, then ``∂(E x)/∂ω_d`` from the kernel's own derivative, as ``(1 + D, batch, coil, M)``.

        That needs no more FFTs than ``E x``, and is less accurate. It is called only if ``differentiates_kernel``.
        """
        raise NotImplementedError


class SumEngine(Engine):
    """``E x = Σ_l diag(weights_l) E_inner x_l``, around a planned engine. ``weights`` are ``(L, M)``."""

    def __init__(self, inner: Engine, weights: Tensor, times_s: Tensor | None) -> None:
        self.inner = inner
        self.weights = weights
        self.times_s = times_s
        self.shape = inner.shape
        self.differentiates_kernel = inner.differentiates_kernel
        self.maps = inner.maps

    def plan(self, omega: Tensor, accuracy: Accuracy) -> None:
        self.inner.plan(omega, accuracy)

    @abstractmethod
    def _terms(self, x: Tensor) -> Iterator[Tensor]:
        """Each ``x_l``."""

    def _weighted_sum(self, transform: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        terms = self._terms(x)
        total = transform(next(terms)).mul_(self.weights[0])
        for weights in self.weights[1:]:
            total.addcmul_(transform(next(terms)), weights)
        return total

    def forward(self, x: Tensor) -> Tensor:
        return self._weighted_sum(self.inner.forward, x)

    def forward_and_derivatives(self, x: Tensor) -> Tensor:
        return self._weighted_sum(self.inner.forward_and_derivatives, x)
