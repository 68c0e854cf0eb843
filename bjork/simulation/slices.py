"""Gives prepared slices their coils, their field and their variations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bjork.coils.compression import compress_coils
from bjork.data.augment import random_pose, vary_image
from bjork.data.dataset import Arrays, Source, open_sources
from bjork.data.demo import DemoScans
from bjork.data.fieldmaps import stored_field
from bjork.data.folders import SPLITS
from bjork.data.settings import Augmentation, DataSettings, FieldSettings, Split
from bjork.errors import BjorkError, suggest
from bjork.memory import require_memory
from bjork.operators.grids import crop_or_pad, expand_maps, peak, to_kspace
from bjork.settings import Geometry
from bjork.simulation.batch import Batch, collate
from bjork.simulation.coils import object_support, simulate_coils
from bjork.simulation.field import simulate_field
from bjork.simulation.full_heads import WithFullHeads, enlarged
from bjork.trajectory.spiral import GOLDEN_TURN
from bjork.values import typed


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
        """The slice as it is evaluated. It has coils and noise of its own, which its file's name does not change."""
        return self._make(index, [self.settings.seed, *self.source.seed(index)], Augmentation())

    def varied(self, index: int, seed: Sequence[int]) -> Batch:
        """The slice as it is trained on."""
        enlarge = np.random.default_rng([*seed, 1]).random() < self.settings.full_heads
        return self._make(index, seed, self.settings.augment, enlarge)

    def for_choosing(self, most: int | None = None) -> "Slices":
        """The slices that a spiral or a step is chosen on: these, and enlarged copies of single-coil ones.

        The copies have their share among ``most`` of the others.
        """
        share = self.settings.full_heads
        has_own_field = self.field.maps not in (None, "simulated")
        if not (count := round(min(most or len(self), len(self)) * share / (1 - share))) or has_own_field:
            return self
        repeated = [index for index in self.spread(count) if self.source.load(index).coarse_maps is None]
        return replace(self, source=WithFullHeads(self.source, repeated)) if repeated else self

    def spread(self, count: int | None) -> list[int]:
        """The indices of at most ``count`` slices, spread over the files and over the places within a file.

        Even steps would meet the same place in every file, so that place moves on by the golden ratio.
        """
        count = min(count or len(self), len(self))
        chosen = []
        for number in range(count):
            stretch = range(number * len(self) // count, (number + 1) * len(self) // count)
            file, _ = self.source.label(stretch[len(stretch) // 2])
            candidates = [index for index in stretch if self.source.label(index)[0] == file]
            place = (0.5 + number * GOLDEN_TURN) % 1
            chosen.append(candidates[int(place * len(candidates))])
        return chosen

    def _make(self, index: int, seed: Sequence[int], augment: Augmentation, enlarge: bool = False) -> Batch:
        rng, matrix = np.random.default_rng(seed), self.geometry.matrix
        noise_seed, pose = int(rng.integers(2**62)), random_pose(self.geometry, augment, rng)
        prepared = self.source.load(index)
        is_enlarged = enlarge or prepared.is_enlarged
        field = stored_field(self.field, self.source, index, matrix)
        field = None if field is None else pose(field)
        image = pose(crop_or_pad(prepared.image, matrix))
        if prepared.coarse_maps is None or prepared.support is None:
            if field is not None:  # a measured field map belongs to the anatomy at its true size
                augment, is_enlarged = augment.model_copy(update={"zoom": (1, 1)}), False
            if is_enlarged:
                image, augment = enlarged(image), augment.model_copy(update={"zoom": (1, 1)})
            image = vary_image(image, augment, rng)
            support = object_support(image)
            fewest, most = self.settings.simulated_coils
            maps = simulate_coils(
                support, int(rng.integers(fewest, fewest if is_enlarged else most, endpoint=True)), rng
            )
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
    splits: Sequence[Split],
    settings: DataSettings,
    geometry: Geometry,
    field: FieldSettings,
    processes: int = 1,
    arrays: Arrays | None = None,
) -> dict[Split, Slices]:
    """``arrays`` stand in for the folders."""
    sources = open_sources(splits, settings, geometry, processes, arrays)
    return {split: Slices(source, geometry, settings, field) for split, source in sources.items()}


def require(slices: Slices, split: Split) -> Slices:
    """The slices, or an error that says where they were looked for."""
    if not len(slices):
        folder = getattr(slices.settings, split) or slices.settings.root
        raise BjorkError(f"no usable {split} scans in {folder}" if folder else f"no {split} scans; set data.{split}")
    return slices


def demo_kspace(split: Split, geometry: Geometry, coils: int) -> np.ndarray:
    """The demo's slices as a Cartesian scan would give them: ``(slice, coil, *shape)``."""
    if split not in SPLITS:
        raise BjorkError(f"unknown split {split}. {suggest(split, SPLITS)}")
    settings = typed(DataSettings, {"simulated_coils": (coils, coils)})
    slices = Slices(DemoScans(split, geometry), geometry, settings, FieldSettings())
    require_memory(3 * 8 * len(slices) * coils * math.prod(geometry.matrix), "this array", "lower matrix or coils")
    batch = collate([slices[index] for index in range(len(slices))])
    return to_kspace(batch.maps * batch.image[:, None], geometry.dims).numpy()
