"""Turns prepared slices into batches for the simulation."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
import torch
from torch import Tensor

from bjork.data.augment import random_pose, vary_image
from bjork.data.catalogue import catalogue, open_cache
from bjork.data.coils import compress_coils, object_support, simulate_coils
from bjork.data.demo import DemoScans
from bjork.data.fieldmaps import simulate_field, stored_field
from bjork.data.folders import find_splits
from bjork.data.grids import crop_or_pad, expand_maps, peak
from bjork.data.preprocess import Prepared
from bjork.data.settings import Augmentation, DataSettings, FieldSettings, Split
from bjork.errors import BjorkError, counted
from bjork.settings import Geometry

log = logging.getLogger(__name__)


class Source(Protocol):
    """Numbered slices, from the cache or from the demo volume."""

    def __len__(self) -> int: ...
    def label(self, index: int) -> tuple[str, int]: ...
    def load(self, index: int) -> Prepared: ...
    def fingerprint(self) -> str: ...
    def relative_peak(self, index: int) -> float:
        """The peak of the slice over that of its volume, before both were scaled."""


@dataclass
class Batch:
    """Slices with fewer coils than the others have maps of zeros at the end."""

    image: Tensor  # (batch, *shape)
    maps: Tensor  # (batch, coil, *shape)
    fieldmap_hz: Tensor | None  # (batch, *shape)
    noise_seeds: list[int]
    coils: list[int]

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Self:
        field = None if self.fieldmap_hz is None else self.fieldmap_hz.to(device)
        return replace(self, image=self.image.to(device), maps=self.maps.to(device), fieldmap_hz=field)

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


@dataclass(frozen=True)
class Slices:
    """One split. Everything random about an item follows from its seed, so any process makes the same one."""

    source: Source
    geometry: Geometry
    settings: DataSettings
    field: FieldSettings

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, index: int) -> Batch:
        """The slice as it is evaluated. Its coils and noise do not depend on its file's name or neighbours."""
        return self._make(index, [self.settings.seed, self.source.label(index)[1]], Augmentation())

    def varied(self, index: int, seed: Sequence[int]) -> Batch:
        """The slice as it is trained on."""
        return self._make(index, seed, self.settings.augment)

    def spread(self, count: int | None) -> list[int]:
        """The indices of at most ``count`` evenly spaced slices."""
        count = min(count or len(self), len(self))
        return [(2 * i + 1) * len(self) // (2 * count) for i in range(count)]

    def _make(self, index: int, seed: Sequence[int], augment: Augmentation) -> Batch:
        rng, matrix = np.random.default_rng(seed), self.geometry.matrix
        noise_seed, pose = int(rng.integers(2**62)), random_pose(matrix, augment, rng)
        prepared = self.source.load(index)
        field = stored_field(self.field, *self.source.label(index), matrix)
        field = None if field is None else pose(field)
        image = pose(crop_or_pad(prepared.image, matrix))
        if prepared.coarse_maps is None or prepared.support is None:
            # A measured field map belongs to the anatomy at its true size.
            image = vary_image(image, augment if field is None else augment.model_copy(update={"zoom": (1, 1)}), rng)
            support = object_support(image)
            maps = simulate_coils(support, int(rng.integers(*self.settings.simulated_coils, endpoint=True)), rng)
            image = image * support
            image = image * (1 / peak(image).clamp_min(1e-20))
        else:
            support = pose(crop_or_pad(prepared.support, matrix))
            maps = pose(crop_or_pad(expand_maps(prepared.coarse_maps, prepared.support, periodic=True), matrix))
        if self.settings.virtual_coils:
            maps = compress_coils(maps, image, self.settings.virtual_coils)
        if self.field.maps == "simulated":
            field = simulate_field(support, self.field.peak_hz, rng)
        return Batch(image[None], maps[None], None if field is None else field[None], [noise_seed], [len(maps)])


def load_splits(
    splits: Sequence[Split], settings: DataSettings, geometry: Geometry, field: FieldSettings, processes: int = 1
) -> dict[Split, Slices]:
    """Find and prepare the splits. One may come back empty; the caller knows which it needs."""
    if not settings.folders:
        if not settings.demo:
            raise BjorkError("no scans are given; set data.root=DIR, or data.train, data.val and data.test")
        log.info("Data: Colin27, with simulated coils and phase.")
        return {split: Slices(DemoScans(split, geometry), geometry, settings, field) for split in splits}
    files, cache = find_splits(settings), open_cache(settings, geometry)
    found = {split: catalogue(files[split], settings, cache, processes) for split in splits}
    log.info(
        "Data: %s. Skipped %s and %s.",
        "; ".join(
            f"{split} {counted(len(c), 'slice')} in {counted(len(c.names), 'file')}" for split, c in found.items()
        ),
        counted(sum(c.skipped_files for c in found.values()), "file"),
        counted(sum(c.skipped_slices for c in found.values()), "slice"),
    )
    return {split: Slices(source, geometry, settings, field) for split, source in found.items()}


def require(slices: Slices, split: Split) -> Slices:
    """The slices, or an error that says where they were looked for."""
    if not len(slices):
        folder = getattr(slices.settings, split) or slices.settings.root
        raise BjorkError(f"no usable {split} scans in {folder}" if folder else f"no {split} scans; set data.{split}")
    return slices
