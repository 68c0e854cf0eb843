"""A rough mask of the brain, from a T1-weighted head alone, and the PSNR inside it as a metric for ``evaluate``."""

import functools

import numpy as np
import torch
from scipy import ndimage

from bjork import Geometry
from bjork.learning.simulation.coils import object_support
from bjork.learning.simulation.tissues import core_of, white_matter_level

FOV_MM = (240, 240, 180)  # of wave120 and wave240
BLUR_MM = 2
TISSUE = (0.47, 1.3)  # of white matter's intensity
BRIDGE_MM = 7  # thinner links to the scalp, the eyes and the neck are cut
CORTEX_MM = 10  # what is left then grows by this
SULCI_MM = 15  # what is narrower is filled


def brain_mask(reference: torch.Tensor) -> np.ndarray:
    """``reference`` is complex ``(*shape)``."""
    geometry = Geometry(matrix=tuple(reference.shape), fov_mm=FOV_MM)
    distance_mm = functools.partial(ndimage.distance_transform_edt, sampling=geometry.voxel_mm)
    core = core_of(object_support(reference), geometry)
    blurred = ndimage.gaussian_filter(reference.abs().numpy(), BLUR_MM / geometry.voxel_mm)
    intensity = blurred / white_matter_level(reference, core)
    is_tissue = (TISSUE[0] < intensity) & (intensity < TISSUE[1])
    parts, _ = ndimage.label(distance_mm(is_tissue) > BRIDGE_MM)
    is_inner = parts == 1 + np.bincount(parts[core.numpy()], minlength=2)[1:].argmax()
    is_near = distance_mm(~is_inner) <= CORTEX_MM + SULCI_MM
    return ndimage.binary_fill_holes(distance_mm(is_near) > SULCI_MM)


class BrainPsnr:
    """It keeps the mask of the latest head, since all trajectories are scored on that in turn."""

    def __init__(self) -> None:
        self.reference = torch.zeros(0)

    def __call__(self, image: torch.Tensor, reference: torch.Tensor) -> float:
        if not torch.equal(reference, self.reference.to(reference)):
            self.reference, self.mask = reference, brain_mask(reference[0])
        return float(-10 * (image.abs() - reference.abs())[0, self.mask].square().mean().log10())
