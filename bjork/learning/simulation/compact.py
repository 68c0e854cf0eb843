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
from bjork.learning.simulation.maps import calibrated_maps
from bjork.operators.grids import Planes, crop_or_pad, expand_maps, peak


class MeasuredCoils(NamedTuple):
    """A scan's own ``(coil, …)`` maps and their support, on the scan's grids and before the image's pose."""

    coarse_maps: Tensor
    support: Tensor
    pose: Pose

    def seen(self, image: Tensor) -> Tensor:
        return image

    def maps(self, image: Tensor) -> Tensor:
        maps = expand_maps(self.coarse_maps, self.support, periodic=True)
        return self.pose(crop_or_pad(maps, image.shape))


class SimulatedCoils(NamedTuple):
    """An array about a single-coil image, which it sees within the ``(*shape)`` support."""

    array: Ring | Helmet
    support: Tensor

    def seen(self, image: Tensor) -> Tensor:
        """Give the reference image, with a peak of 1."""
        image = image * self.support
        return image * (1 / peak(image).clamp_min(1e-20))

    def maps(self, image: Tensor) -> Tensor:
        return self.array.maps(image, self.support)


class CompactSlice(NamedTuple):
    """Its image, B0 map and T1 map are ``(*shape)``. Torch's loader pins, and Lightning sends, any such nest of tuples.

    With a ``calibration_noise_std``, it also gets the maps that a calibration scan with that noise gives.
    """

    image: Tensor
    coils: MeasuredCoils | SimulatedCoils
    virtual_coils: int | None
    fieldmap_hz: Tensor | None
    noise_seed: int
    white_matter: Tensor | None = None
    t1_s: Tensor | None = None
    calibration_noise_std: float | None = None

    def sent_to(self, device: torch.device | str) -> "CompactSlice":
        return tree_map_only(Tensor, lambda tensor: tensor.to(device, non_blocking=True), self)

    def _maps(self, image: Tensor, planes: Planes) -> Tensor:
        coils = self.coils
        if isinstance(coils, SimulatedCoils) and isinstance(coils.array, Helmet):  # it compresses its own coils
            return coils.array.maps(image, coils.support, planes)
        maps = coils.maps(image)
        return compress_coils(maps, image, self.virtual_coils or len(maps))[:, *planes]

    def expanded(self, planes: Planes = ()) -> Batch:
        """Make the maps, on the device that the slice is on. With ``planes``, the batch has only those."""
        image = self.coils.seen(self.image)
        if self.calibration_noise_std is None:
            maps, estimated = self._maps(image, planes), None
        else:
            whole = self._maps(image, ())
            maps = whole[:, *planes]
            estimated = calibrated_maps(image, whole, self.calibration_noise_std, self.noise_seed + 1)[:, *planes]

        def cut(values: Tensor | None) -> Tensor | None:
            return None if values is None else values[None, *planes]

        return Batch(
            image[None, *planes].contiguous(),
            maps[None].contiguous(),
            cut(self.fieldmap_hz),
            [self.noise_seed],
            [len(maps)],
            estimated_maps=None if estimated is None else estimated[None].contiguous(),
            white_matter=self.white_matter,
            t1_s=cut(self.t1_s),
        )
