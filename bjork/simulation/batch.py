"""Slices, ready to be scanned."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor


@dataclass
class Batch:
    """Slices with fewer coils than the others have maps of zeros at the end."""

    image: Tensor  # (batch, *shape)
    maps: Tensor  # (batch, coil, *shape)
    fieldmap_hz: Tensor | None  # (batch, *shape)
    noise_seeds: list[int]
    coils: list[int]
    noise: Tensor | None = None  # (batch, coil, M), where a loader has drawn it ahead

    def unit_noise(self, samples: int) -> Tensor:
        """Complex noise of unit variance that depends on a slice's seed alone, not on its batch or device."""
        if self.noise is not None:
            return self.noise
        noise = torch.zeros(*self.maps.shape[:2], samples, dtype=torch.complex64)
        for item, seed, coils in zip(noise, self.noise_seeds, self.coils):
            item[:coils].normal_(generator=torch.Generator().manual_seed(seed))
        return noise

    def _with_tensors(self, change: Callable[[Tensor], Tensor]) -> Self:
        tensors: dict[str, Any] = {
            name: change(value) for name, value in vars(self).items() if isinstance(value, Tensor)
        }
        return replace(self, **tensors)

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Self:
        return self._with_tensors(lambda tensor: tensor.to(device, non_blocking=non_blocking))

    def pin_memory(self) -> Self:
        return self._with_tensors(Tensor.pin_memory)

    def split(self, size: int) -> list["Batch"]:
        """Batches of at most ``size`` slices, each without the coils that it does not need."""
        parts = [slice(first, first + size) for first in range(0, len(self.image), size)]
        return [
            Batch(
                self.image[part],
                self.maps[part, : max(self.coils[part])],
                None if self.fieldmap_hz is None else self.fieldmap_hz[part],
                self.noise_seeds[part],
                self.coils[part],
                None if self.noise is None else self.noise[part, : max(self.coils[part])],
            )
            for part in parts
        ]


def collate(items: Sequence[Batch]) -> Batch:
    """Join batches of one slice each."""
    if len(items) == 1:
        return items[0]
    coils = [item.coils[0] for item in items]
    maps = items[0].maps.new_zeros(len(items), max(coils), *items[0].image.shape[1:])
    for target, item in zip(maps, items):
        target[: item.coils[0]] = item.maps[0]
    fields = [item.fieldmap_hz for item in items if item.fieldmap_hz is not None]
    images, seeds = torch.cat([item.image for item in items]), [item.noise_seeds[0] for item in items]
    return Batch(images, maps, torch.cat(fields) if fields else None, seeds, coils)
