"""Gives prepared slices their sensitivity maps, their B0 map and their variations.

Some heads are enlarged to fill the field of view, and the fewest coils then see them. They need denser sampling than
small heads do. Without them, the tuning and the choice of the best step favour trajectories that alias on a large head.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from bjork.core.errors import BjorkError, require_known
from bjork.core.memory import COMPLEX_BYTES, require_memory
from bjork.core.orientation import USUAL_ORIENTATION, posed
from bjork.core.settings import Geometry
from bjork.core.settings.values import typed
from bjork.data.datasets.augment import random_pose, vary_image
from bjork.data.datasets.catalogue import SliceSource
from bjork.data.datasets.dataset import KspaceBySplit, open_sources
from bjork.data.datasets.demo import DemoScans
from bjork.data.datasets.settings import Augmentation, DataSettings, FieldSettings, Split
from bjork.data.datasets.splits import SPLITS
from bjork.learning.simulation.batch import Batch, collate
from bjork.learning.simulation.coils import Helmet, loops_about_head, object_support, random_ring
from bjork.learning.simulation.compact import CompactSlice, MeasuredCoils, SimulatedCoils
from bjork.learning.simulation.maps import simulate_b0_map, stored_b0_map
from bjork.learning.simulation.tissues import core_of, white_matter_level
from bjork.operators.complex_math import abs_squared
from bjork.operators.grids import crop_or_pad, resize, to_kspace
from bjork.trajectory.designs.spiral import GOLDEN_TURN

MOST_ZOOM = 1.4
OVERFILL = 1.1  # the support has a margin around the head


def enlarged(image: Tensor) -> Tensor:
    """Zoom in until the head reaches the edges on its narrowest axis. ``image`` is complex ``(*shape)``."""
    inside = torch.nonzero(object_support(image))
    if not len(inside):
        return image
    head_size = inside.amax(0) - inside.amin(0) + 1
    filled_shares = head_size / torch.tensor(image.shape)
    zoom = min(OVERFILL / float(filled_shares.min()), MOST_ZOOM)
    return vary_image(image, Augmentation(zoom=(zoom, zoom)), np.random.default_rng(0))


def _in_scale_of(reference: Tensor, fine: Tensor, extent: tuple[int, ...]) -> Tensor:
    """The reference is that image, low-passed, cut to its support and scaled to a peak of 1."""
    low_passed = crop_or_pad(resize(fine, extent), reference.shape) * math.sqrt(math.prod(extent) / fine.numel())
    return fine * (abs_squared(reference).sum() / (reference.conj() * low_passed).real.sum())


@dataclass(frozen=True)
class Slices:
    """One split. Everything random about an item follows from its seed, so any process makes the same one.

    With a ``calibration_noise_std``, each item also has the maps that a calibration scan with that noise gives. If that
    noise is stated for a ``noise_white_matter``, it follows each volume's own, as the imaging's does.
    """

    source: SliceSource
    geometry: Geometry
    settings: DataSettings
    field: FieldSettings
    calibration_noise_std: float | None = None
    noise_white_matter: float | None = None
    repeated: Sequence[int] = ()  # these of the source's slices come once more after its last, enlarged

    def __len__(self) -> int:
        return len(self.source) + len(self.repeated)

    def __getitem__(self, index: int) -> Batch:
        return self.on("cpu", index)

    def on(self, device: torch.device | str, index: int) -> Batch:
        """Give a slice as it is evaluated. It has coils and noise of its own, which its file's name does not change."""
        original, is_enlarged = self._original(index), self.is_enlarged(index)
        seed = [self.settings.seed, *self.source.seed(original)]
        batch = self._make(original, seed, Augmentation(), is_enlarged).sent_to(device).expanded()
        if not is_enlarged and (fine := self.source.fine(index)):
            batch.fine_image = _in_scale_of(batch.image[0], fine.image.to(device), fine.extent)[None]
            batch.fine_extent = fine.extent
        return batch

    def varied(self, index: int, seed: Sequence[int]) -> CompactSlice:
        """Give a slice as it is trained on. The seed draws its variations, coils and noise."""
        draw = np.random.default_rng([*seed, 1]).random()
        return self._make(index, seed, self.settings.augment, is_enlarged=draw < self.settings.full_heads)

    def root_sum_of_squares(self, index: int) -> Tensor:
        """Give that of the scan's own coil images, ``(*shape)``. It has the noise and the background that they have."""
        prepared = self.source.load(index)
        return crop_or_pad(prepared.image.abs() if prepared.rss is None else prepared.rss, self.geometry.matrix)

    def with_virtual_coils(self, most: int | None) -> "Slices":
        """Give these slices with their coils compressed to ``most``, if that is fewer."""
        counts = [count for count in (most, self.settings.virtual_coils) if count]
        return replace(self, settings=self.settings.model_copy(update={"virtual_coils": min(counts, default=None)}))

    def for_choosing(self, most: int | None = None) -> "Slices":
        """Add enlarged copies of single-coil slices, to their share among the ``most`` that a choice will use."""
        share = self.settings.full_heads
        used = min(most or len(self), len(self))
        copies = round(used * share / (1 - share))
        if not copies or self.field.stored or self.settings.t1_maps:
            return self
        repeated = [index for index in self.spread(copies) if self.source.load(index).coarse_maps is None]
        return replace(self, repeated=repeated)

    def is_enlarged(self, index: int) -> bool:
        return index >= len(self.source)

    def _original(self, index: int) -> int:
        return self.repeated[index - len(self.source)] if self.is_enlarged(index) else index

    def _file_of(self, index: int) -> tuple[str, bool]:
        return self.source.label(self._original(index))[0], self.is_enlarged(index)

    def spread(self, count: int | None) -> list[int]:
        """Choose ``count`` slices, or all, that are spread over the files and over the places within a file.

        Even steps would meet the same place in every file, so that place moves on by the golden ratio.
        """
        total = len(self)
        count = min(count or total, total)
        chosen = []
        for number in range(count):
            stretch = range(number * total // count, (number + 1) * total // count)
            file = self._file_of(stretch[len(stretch) // 2])
            candidates = [index for index in stretch if self._file_of(index) == file]
            place = (0.5 + number * GOLDEN_TURN) % 1
            chosen.append(candidates[int(place * len(candidates))])
        return chosen

    def _with_simulated_coils(
        self, image: Tensor, orientation: str, augment: Augmentation, is_enlarged: bool, rng: np.random.Generator
    ) -> tuple[Tensor, SimulatedCoils]:
        """A single-coil slice's varied image, and the coils about it."""
        fewest, most = self.settings.simulated_coils
        if is_enlarged:
            image = enlarged(image)
            augment = _without_zoom(augment)
            most = fewest
        image = vary_image(image, augment, rng)
        support = object_support(image)
        count = int(rng.integers(fewest, most, endpoint=True))
        if self.settings.coil_array == "ring":
            return image, SimulatedCoils(random_ring(count, image.ndim, rng), support)
        loops = loops_about_head(support, self.geometry, orientation, count, rng)
        return image, SimulatedCoils(Helmet(loops, self.settings.virtual_coils or count), support)

    def _make(self, index: int, seed: Sequence[int], augment: Augmentation, is_enlarged: bool) -> CompactSlice:
        matrix = self.geometry.matrix
        rng = np.random.default_rng(seed)
        noise_seed = int(rng.integers(2**62))
        pose = random_pose(self.geometry, augment, rng)
        prepared = self.source.load(index)
        image = pose(crop_or_pad(prepared.image, matrix))
        b0_hz = stored_b0_map(self.field, self.source, index, matrix)
        b0_hz = None if b0_hz is None else pose(b0_hz)
        t1_s = None if prepared.t1_s is None else pose(crop_or_pad(prepared.t1_s, matrix))
        if b0_hz is not None or t1_s is not None:  # a measured map belongs to the anatomy at its true size
            augment = _without_zoom(augment)
            is_enlarged = False

        coils: MeasuredCoils | SimulatedCoils
        if prepared.coarse_maps is None or prepared.support is None:
            dims = self.geometry.dims
            corners = pose(torch.from_numpy(np.indices((2,) * dims))).numpy()
            orientation = posed(self.source.orientation(index) or USUAL_ORIENTATION[:dims], corners)
            image, coils = self._with_simulated_coils(image, orientation, augment, is_enlarged, rng)
        else:
            coils = MeasuredCoils(prepared.coarse_maps, prepared.support, pose)
        support = coils.support
        if isinstance(coils, MeasuredCoils) and (self.field.maps == "simulated" or self.geometry.dims == 3):
            support = pose(crop_or_pad(support, matrix))
        if self.field.maps == "simulated":
            b0_hz = simulate_b0_map(support, self.field.peak_hz, rng)
        white_matter = None
        if self.geometry.dims == 3:
            white_matter = torch.tensor([white_matter_level(coils.seen(image), core_of(support, self.geometry))])
        noise_std = self.calibration_noise_std
        if noise_std and white_matter is not None and self.noise_white_matter:
            noise_std *= float(white_matter) / self.noise_white_matter
        return CompactSlice(image, coils, self.settings.virtual_coils, b0_hz, noise_seed, white_matter, t1_s, noise_std)


def _without_zoom(augment: Augmentation) -> Augmentation:
    return augment.model_copy(update={"zoom": (1, 1)})


def load_splits(
    splits: Sequence[Split],
    settings: DataSettings,
    geometry: Geometry,
    field: FieldSettings,
    processes: int = 1,
    arrays: KspaceBySplit | None = None,
) -> dict[Split, Slices]:
    sources = open_sources(splits, settings, geometry, processes, arrays)
    return {split: Slices(source, geometry, settings, field) for split, source in sources.items()}


def lack_of(split: Split, settings: DataSettings) -> str:
    folder = getattr(settings, split) or settings.root
    lack = f"no usable {split} scans in {folder}" if folder else f"no {split} scans; set data.{split}"
    if split != "test" or not (settings.root or settings.val):
        return lack
    if settings.test_from_val:
        return f"{lack}, and val has too few people for data.test_from_val"
    return f"{lack}; data.test_from_val=0.5, in train and in evaluate, makes half of val's people the test set"


def require(slices: Slices, split: Split) -> Slices:
    if not len(slices):
        raise BjorkError(lack_of(split, slices.settings))
    return slices


def demo_kspace(split: Split, geometry: Geometry, coils: int) -> np.ndarray:
    """Give the demo's slices as a Cartesian scan would: centred k-space ``(slice, coil, *shape)``."""
    require_known("split", split, SPLITS)
    settings = typed(DataSettings, {"simulated_coils": (coils, coils)})
    slices = Slices(DemoScans(split, geometry), geometry, settings, FieldSettings())
    array_bytes = COMPLEX_BYTES * len(slices) * coils * math.prod(geometry.matrix)
    require_memory(3 * array_bytes, "this array", "lower matrix or coils")  # the maps, the coil images and k-space
    batch = collate([slices[index] for index in range(len(slices))])
    coil_images = batch.maps * batch.image[:, None]
    return to_kspace(coil_images, geometry.dims).numpy()
