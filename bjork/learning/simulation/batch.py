"""Slices, ready to be scanned."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor


@dataclass
class Batch:
    """Slices, or volumes in 3D. Those with fewer coils than the others have maps of zeros at the end."""

    image: Tensor  # the reference, (batch, *shape)
    maps: Tensor  # the sensitivity maps, (batch, coil, *shape)
    fieldmap_hz: Tensor | None  # the B0 map, (batch, *shape)
    noise_seeds: list[int]
    coils: list[int]
    noise: Tensor | None = None  # (batch, coil, M), where it has been drawn ahead
    estimated_maps: Tensor | None = None  # what the reconstruction knows, if not the true maps; only in evaluation

    def unit_noise(self, samples: int) -> Tensor:
        """Draw complex ``(batch, coil, M)`` noise of unit variance, which depends on each slice's seed alone.

        Args:
            samples: ``M``, the samples of all shots.
        """
        if self.noise is not None and self.noise.shape[2] == samples:
            return self.noise
        noise = torch.zeros(*self.maps.shape[:2], samples, dtype=torch.complex64)
        for item, seed, coils in zip(noise, self.noise_seeds, self.coils):
            generator = torch.Generator().manual_seed(seed)
            item[:coils].normal_(generator=generator)
        return noise

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Self:
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        moved: dict[str, Any] = {name: value.to(device, non_blocking=non_blocking) for name, value in tensors.items()}
        return replace(self, **moved)


def collate(items: Sequence[Batch]) -> Batch:
    """Join batches.

    Args:
        items: of one slice each, with any numbers of coils.
    """
    if len(items) == 1:
        return items[0]
    images = torch.cat([item.image for item in items])
    coils = [item.coils[0] for item in items]
    maps = items[0].maps.new_zeros(len(items), max(coils), *images.shape[1:])
    for target, item, count in zip(maps, items, coils):
        target[:count] = item.maps[0]
    b0_maps = [item.fieldmap_hz for item in items if item.fieldmap_hz is not None]
    fieldmap_hz = torch.cat(b0_maps) if b0_maps else None
    seeds = [item.noise_seeds[0] for item in items]
    return Batch(images, maps, fieldmap_hz, seeds, coils)
