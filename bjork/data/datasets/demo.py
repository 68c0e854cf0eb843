"""The demo's scans, made from Colin27 (Holmes et al., J Comput Assist Tomogr 22(2), 1998).

``colin27.npz`` holds the 1 mm magnitude volume; ``colin27-notice.txt`` is its licence. The phase and the coils
are simulated. In 2D the splits are separate slabs of slices; in 3D they are different poses of the one head.
"""

import functools
from dataclasses import dataclass
from importlib import resources

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bjork.core.settings import Geometry
from bjork.data.datasets.augment import smooth_noise
from bjork.data.datasets.catalogue import SliceSource
from bjork.data.datasets.preprocess import PreparedSlice
from bjork.data.datasets.settings import Split
from bjork.operators.grids import crop_or_pad, peak, resize

TRAINING_SLICES = [*range(30, 64, 2), *range(90, 104, 2), *range(130, 150, 2)]
SLICES = {"train": TRAINING_SLICES, "val": [68, 72, 108, 112], "test": [78, 82, 86, 118, 122, 126]}
POSES = {"train": list(range(3, 15)), "val": [2], "test": [0, 1]}


@functools.cache
def _volume() -> np.ndarray:
    """Axes: front to back, left to right, foot to head."""
    with resources.files(__package__).joinpath("colin27.npz").open("rb") as file:
        return np.load(file)["volume"].astype(np.float32)


def _axial_slice(number: int, geometry: Geometry) -> torch.Tensor:
    """The magnitude in 1 mm voxels, over the field of view."""
    magnitude = torch.from_numpy(_volume()[..., number])
    return crop_or_pad(magnitude, [round(mm) for mm in geometry.fov_mm])


def _posed_volume(geometry: Geometry, rng: np.random.Generator) -> torch.Tensor:
    """The magnitude of the head, turned and shifted at random, in voxels of half the experiment's size."""
    volume = _volume()
    fine_shape = 2 * np.array(geometry.matrix)
    rotation = Rotation.from_rotvec(rng.uniform(-0.3, 0.3, 3))
    voxel_to_mm = rotation.as_matrix() * geometry.voxel_mm / 2
    centre_mm = np.array(volume.shape) / 2 + rng.uniform(-6, 6, 3)
    offset_mm = centre_mm - voxel_to_mm @ (fine_shape / 2)
    posed = ndimage.affine_transform(volume, voxel_to_mm, offset_mm, tuple(fine_shape), order=1)
    return torch.from_numpy(posed)


@functools.lru_cache(maxsize=64)
def _image(number: int, geometry: Geometry) -> torch.Tensor:
    rng = np.random.default_rng(number)
    magnitude = _axial_slice(number, geometry) if geometry.dims == 2 else _posed_volume(geometry, rng)
    image = resize(magnitude.to(torch.complex64), geometry.matrix)
    image = image * torch.exp(0.7j * smooth_noise(geometry.matrix, rng))
    return image / peak(image)


@dataclass(frozen=True)
class DemoScans(SliceSource):
    """One split of the demo volume."""

    split: Split
    geometry: Geometry

    @property
    def numbers(self) -> list[int]:
        return (SLICES if self.geometry.dims == 2 else POSES)[self.split]

    def __len__(self) -> int:
        return len(self.numbers)

    def label(self, index: int) -> tuple[str, int]:
        return "colin27", self.numbers[index]

    def load(self, index: int) -> PreparedSlice:
        return PreparedSlice(_image(self.numbers[index], self.geometry))

    def seed(self, index: int) -> tuple[int, ...]:
        return (self.numbers[index],)

    def orientation(self, index: int) -> str:
        return "PRS"[: self.geometry.dims]

    def fingerprint(self) -> str:
        return f"colin27-{self.split}"
