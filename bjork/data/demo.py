"""The demo's scans, made from Colin27 (Holmes et al., J Comput Assist Tomogr 22(2), 1998).

``colin27.npz`` holds the 1 mm magnitude volume; ``colin27-notice.txt`` is its licence. The phase and the coils
are simulated. In 2D the splits are separate slabs of slices; in 3D they are different poses of the one head.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bjork.data.augment import smooth_noise
from bjork.data.companions import companion
from bjork.data.preprocess import Prepared
from bjork.data.settings import Split
from bjork.operators.grids import crop_or_pad, peak, resize
from bjork.settings import Geometry

SLICES = {
    "train": [*range(30, 64, 2), *range(90, 104, 2), *range(130, 150, 2)],
    "val": [68, 72, 108, 112],
    "test": [78, 82, 86, 118, 122, 126],
}
POSES = {"train": list(range(3, 15)), "val": [2], "test": [0, 1]}


@functools.cache
def _volume() -> np.ndarray:
    """Axes: front to back, left to right, foot to head."""
    with resources.files(__package__).joinpath("colin27.npz").open("rb") as file:
        return np.load(file)["volume"].astype(np.float32)


@functools.lru_cache(maxsize=64)
def _image(number: int, geometry: Geometry) -> torch.Tensor:
    rng, volume = np.random.default_rng(number), _volume()
    if geometry.dims == 2:
        magnitude = crop_or_pad(torch.from_numpy(volume[..., number]), [round(mm) for mm in geometry.fov_mm])
    else:
        fine = 2 * np.array(geometry.matrix)
        matrix = Rotation.from_rotvec(rng.uniform(-0.3, 0.3, 3)).as_matrix() * geometry.voxel_mm / 2
        offset = np.array(volume.shape) / 2 + rng.uniform(-6, 6, 3) - matrix @ (fine / 2)
        magnitude = torch.from_numpy(ndimage.affine_transform(volume, matrix, offset, tuple(fine), order=1))
    image = resize(magnitude.to(torch.complex64), geometry.matrix) * torch.exp(
        0.7j * smooth_noise(geometry.matrix, rng)
    )
    return image / peak(image)


@dataclass(frozen=True)
class DemoScans:
    split: Split
    geometry: Geometry
    notices: Sequence[str] = ()

    @property
    def numbers(self) -> list[int]:
        return (SLICES if self.geometry.dims == 2 else POSES)[self.split]

    def __len__(self) -> int:
        return len(self.numbers)

    def label(self, index: int) -> tuple[str, int]:
        return "colin27", self.numbers[index]

    def load(self, index: int) -> Prepared:
        return Prepared(_image(self.numbers[index], self.geometry))

    def seed(self, index: int) -> tuple[int, ...]:
        return (self.numbers[index],)

    def companion(self, index: int, given: Path, suffix: str) -> Path:
        return companion(given, Path("colin27"), "colin27", [suffix])

    def relative_peak(self, index: int) -> float:
        return 1.0

    def fingerprint(self) -> str:
        return f"colin27-{self.split}"
