"""A slice as it travels to a device: its image, and the little that its sensitivity maps follow from.

The host does what takes only the image. All that is as large as the coils together is made on the device.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from bjork.data.coils.mixing import compress_coils
from bjork.data.datasets.augment import Pose
from bjork.learning.simulation.batch import Batch
from bjork.learning.simulation.coils import Helmet, Ring
from bjork.operators.grids import crop_or_pad, expand_maps, peak


class MeasuredCoils(NamedTuple):
    """A scan's own ``(coil, …)`` maps and their support, on the scan's grids and before the image's pose."""

    coarse_maps: Tensor
    support: Tensor
    pose: Pose

    def seeing(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """Give the reference image, and its ``(coil, *shape)`` maps."""
        maps = expand_maps(self.coarse_maps, self.support, periodic=True)
        return image, self.pose(crop_or_pad(maps, image.shape))


class SimulatedCoils(NamedTuple):
    """An array about a single-coil image, which it sees within the ``(*shape)`` support."""

    array: Ring | Helmet
    support: Tensor

    def seeing(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """Give the reference image with a peak of 1, and its ``(coil, *shape)`` maps."""
        image = image * self.support
        scale = 1 / peak(image).clamp_min(1e-20)
        return image * scale, self.array.maps(image, self.support)


class CompactSlice(NamedTuple):
    """Its image and its B0 map are ``(*shape)``. Torch's loader pins, and Lightning sends, any such nest of tuples."""

    image: Tensor
    coils: MeasuredCoils | SimulatedCoils
    virtual_coils: int | None
    fieldmap_hz: Tensor | None
    noise_seed: int

    def sent_to(self, device: torch.device | str) -> "CompactSlice":
        return tree_map_only(Tensor, lambda tensor: tensor.to(device, non_blocking=True), self)

    def expanded(self) -> Batch:
        """Make the maps, on the device that the slice is on."""
        image, maps = self.coils.seeing(self.image)
        if self.virtual_coils:
            maps = compress_coils(maps, image, self.virtual_coils)
        fieldmap_hz = None if self.fieldmap_hz is None else self.fieldmap_hz[None]
        return Batch(image[None], maps[None], fieldmap_hz, [self.noise_seed], [len(maps)])
