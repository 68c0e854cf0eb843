"""Slices, ready to be scanned."""

from collections.abc import Callable, Sequence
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
    estimated_maps: Tensor | None = None  # what the reconstruction knows, if not the true maps
    white_matter: Tensor | None = None  # its intensity in each volume, (batch,)
    t1_s: Tensor | None = None  # the user's map, (batch, *shape)
    fine_image: Tensor | None = None  # at a finer scan's own resolution, (batch, *fine shape); only for the scores
    fine_extent: tuple[int, ...] = ()  # what that covers about the centre, in voxels of the image

    def unit_noise(self, samples: int) -> Tensor:
        """Draw complex ``(batch, coil, M)`` noise of unit variance, which depends on each slice's seed alone."""
        if self.noise is not None and self.noise.shape[2] == samples:
            return self.noise
        noise = torch.zeros(*self.maps.shape[:2], samples, dtype=torch.complex64)
        for item, seed, coils in zip(noise, self.noise_seeds, self.coils):
            generator = torch.Generator().manual_seed(seed)
            item[:coils].normal_(generator=generator)
        return noise

    def _with_each_tensor(self, change: Callable[[Tensor], Tensor]) -> Self:
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        changed: dict[str, Any] = {name: change(value) for name, value in tensors.items()}
        return replace(self, **changed)

    def to(self, device: torch.device | str) -> Self:
        return self._with_each_tensor(lambda values: values.to(device))

    def only(self, item: int) -> Self:
        one = self._with_each_tensor(lambda values: values[item, None])
        return replace(one, noise_seeds=[self.noise_seeds[item]], coils=[self.coils[item]])


def collate(items: Sequence[Batch]) -> Batch:
    """Join batches of one slice each, with any numbers of coils."""
    if len(items) == 1:
        return items[0]
    coils = [item.coils[0] for item in items]

    def joined(name: str) -> Any:
        values = [getattr(item, name) for item in items]
        return None if values[0] is None else torch.cat(values)

    def padded(name: str) -> Any:
        if getattr(items[0], name) is None:
            return None
        maps = items[0].maps.new_zeros(len(items), max(coils), *items[0].image.shape[1:])
        for target, item, count in zip(maps, items, coils):
            target[:count] = getattr(item, name)[0]
        return maps

    return Batch(
        **{name: joined(name) for name in ("image", "fieldmap_hz", "white_matter", "t1_s")},
        **{name: padded(name) for name in ("maps", "estimated_maps")},
        noise_seeds=[item.noise_seeds[0] for item in items],
        coils=coils,
    )
