"""The base of all settings, and the image geometry that every part shares."""

import math
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

# A folder may be named with digits alone, which a config file reads as a number.
UserPath = Annotated[
    Path, BeforeValidator(lambda v: str(v) if isinstance(v, int) else v), AfterValidator(Path.expanduser)
]
Millimetres = Annotated[float, Field(ge=2, le=2000)]
Voxels = Annotated[int, Field(ge=8, le=4096)]
DwellMicroseconds = Annotated[float, Field(ge=0.1, le=500)]


class Settings(BaseModel):
    """A frozen, typed record that checks its values and refuses unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)


class Geometry(Settings):
    """The image's matrix and field of view, with one value per axis."""

    matrix: tuple[Voxels, ...] = Field(min_length=2, max_length=3)
    fov_mm: tuple[Millimetres, ...]

    @model_validator(mode="after")
    def _same_axes(self) -> Self:
        if len(self.matrix) != len(self.fov_mm):
            raise ValueError("matrix and fov_mm need one value for each axis")
        return self

    @property
    def dims(self) -> int:
        return len(self.matrix)

    @property
    def fov_m(self) -> np.ndarray:
        return np.array(self.fov_mm) / 1000

    @property
    def voxel_mm(self) -> np.ndarray:
        return np.array(self.fov_mm) / self.matrix

    @property
    def nyquist_per_m(self) -> np.ndarray:
        """The edge of k-space on each axis."""
        return np.array(self.matrix) / (2 * self.fov_m)

    @property
    def radians_per_k(self) -> np.ndarray:
        """Turns ``k`` in 1/m into ``omega`` in rad/voxel."""
        return math.pi / self.nyquist_per_m

    def matches(self, other: "Geometry") -> bool:
        return self.matrix == other.matrix and np.allclose(self.fov_mm, other.fov_mm, rtol=1e-4)

    def __str__(self) -> str:
        return f"{'×'.join(map(str, self.matrix))} over {'×'.join(f'{v:g}' for v in self.fov_mm)} mm"
