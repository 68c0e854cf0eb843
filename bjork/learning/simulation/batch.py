"""Slices, ready to be scanned, and their noise.

Torch's generators differ between kinds of device, and between GPUs. In ``hashed_noise`` each sample is a hash of the
slice's seed and of its own number: SplitMix64 (Steele, Lea and Flood, OOPSLA 2014), and then Box and Muller's.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from bjork.core.transfer import to_device

# SplitMix64's constants, as the signed numbers that torch can hold.
INCREMENT = 0x9E3779B97F4A7C15 - 2**64
FACTORS = (0xBF58476D1CE4E5B9 - 2**64, 0x94D049BB133111EB - 2**64)
FLOAT_BITS = 24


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


def _shifted(values: Tensor, bits: int) -> Tensor:
    """To the right, as unsigned numbers are."""
    return (values >> bits) & (2 ** (64 - bits) - 1)


def split_mix(seeds: Tensor, count: int) -> Tensor:
    """Give the first ``count`` results for each of the ``(batch,)`` seeds, as int64 ``(batch, count)``."""
    state = seeds[:, None] + INCREMENT * torch.arange(1, count + 1, device=seeds.device)
    state = (state ^ _shifted(state, 30)) * FACTORS[0]
    state = (state ^ _shifted(state, 27)) * FACTORS[1]
    return state ^ _shifted(state, 31)


def hashed_noise(batch: Batch, samples: int) -> Tensor:
    """Do as ``Batch.unit_noise`` does, with other values, on the batch's device."""
    seeds = to_device(np.array(batch.noise_seeds), batch.image, torch.int64)
    bits = split_mix(seeds, batch.maps.shape[1] * samples).unflatten(1, (-1, samples))
    uniform = (_shifted(bits, 64 - FLOAT_BITS) + 1) / 2**FLOAT_BITS
    turns = (bits & (2**FLOAT_BITS - 1)) / 2**FLOAT_BITS
    noise = torch.polar((-uniform.log()).sqrt(), 2 * math.pi * turns)
    for item, coils in zip(noise, batch.coils):
        item[coils:].zero_()
    return noise
