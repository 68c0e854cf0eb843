"""The base of all settings, and the image geometry that every part shares.

Modules of settings import neither NumPy nor torch at their top, because ``--help`` reads them.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

if TYPE_CHECKING:
    import numpy as np

# Marks a key whose value the command line takes as it is, with any commas, brackets or spaces.
VERBATIM = "verbatim"
Verbatim = Annotated[str, VERBATIM]
IMPORT_PATH = "an import path, as package.name"


def _digits_as_text(value: object) -> object:
    """A folder may be named with digits alone, which a config file reads as a number."""
    return str(value) if isinstance(value, int) else value


UserPath = Annotated[Path, BeforeValidator(_digits_as_text), AfterValidator(Path.expanduser), VERBATIM]
ImportPath = Annotated[str, Field(pattern=r"^\w+[.:][\w.<>]+$"), IMPORT_PATH]
Millimetres = Annotated[float, Field(ge=2, le=2000)]
Voxels = Annotated[int, Field(ge=8, le=4096)]
# Limits far above real use. They turn a slip of the finger into an error, where it would be a hang.
MAX_SHOTS = 500_000
MAX_SAMPLES = 500_000  # in a shot
MAX_TOTAL_SAMPLES = 2**27
MAX_IMAGE_VOXELS = 2**28
MAX_COILS = 128
Processes = Annotated[int, Field(ge=1, le=1024)]
DwellMicroseconds = Annotated[float, Field(ge=0.1, le=500)]
Accelerator = Literal["auto", "cpu", "cuda"]


def size_fault(shots: int, samples: int) -> str | None:
    if shots <= MAX_SHOTS and samples <= MAX_SAMPLES and shots * samples <= MAX_TOTAL_SAMPLES:
        return None
    limits = f"{MAX_SHOTS:,} shots, {MAX_SAMPLES:,} samples a shot and {MAX_TOTAL_SAMPLES:,} in all"
    return f"{shots:,} shots × {samples:,} samples is over the limits of {limits}"


def slice_or_volume(dims: int) -> str:
    return "volume" if dims == 3 else "slice"


def is_single(value: object) -> bool:
    return isinstance(value, str | Path) or not hasattr(value, "__len__")


def axes_of(values: Iterable[Any]) -> int | None:
    """Count the axes of the first value that has one entry for each. The result is None if all are single."""
    return next((len(value) for value in values if not is_single(value)), None)


Item = TypeVar("Item")
OneOrMore = Annotated[tuple[Item, ...], BeforeValidator(lambda value: (value,) if is_single(value) else value)]


class Property(NamedTuple):
    """Something that is true of an experiment if its dotted ``key`` has one of the ``options``."""

    words: str
    key: str
    options: tuple[str, ...]


@dataclass(frozen=True)
class Follows:
    """A default that is ``then`` where a property holds, and else ``otherwise``, which may follow another."""

    condition: Property
    then: Any
    otherwise: Any


def key(default: Any, meaning: str, **bounds: Any) -> Any:
    """Declare a config key. Its default may be a ``Follows``, or ``...``. Its meaning has no full stop."""
    if isinstance(default, Follows):
        rule: dict[str, Any] = {"follows": default}
        return Field(default.otherwise, description=meaning, json_schema_extra=rule, **bounds)
    return Field(default, description=meaning, **bounds)


class Settings(BaseModel):
    """A frozen, typed record that checks its values and refuses unknown keys."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        validate_default=True,
        defer_build=True,
    )


def _array(values: tuple[float, ...]) -> "np.ndarray":
    import numpy as np

    return np.array(values)


class Geometry(Settings):
    """The image's grid. A single value serves every axis; if both are single, the image is 2D.

    Attributes:
        matrix: voxels on each of the 2 or 3 axes.
        fov_mm: the field of view on each axis, in mm.

    Examples:
        >>> import bjork
        >>> print(bjork.Geometry(matrix=256, fov_mm=256).nyquist_per_m)
        [500. 500.]
    """

    matrix: tuple[Voxels, ...] = key(..., "Voxels on each of 2 or 3 axes, or one for all", min_length=2, max_length=3)
    fov_mm: tuple[Millimetres, ...] = key(..., "The field of view on each axis, or one value for all")

    @model_validator(mode="before")
    @classmethod
    def _single_values(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        dims = axes_of(values.values()) or 2
        return {name: (value,) * dims if is_single(value) else value for name, value in values.items()}

    @model_validator(mode="after")
    def _same_axes(self) -> Self:
        if len(self.matrix) != len(self.fov_mm):
            raise ValueError("matrix and fov_mm need one value for each axis")
        return self

    @property
    def dims(self) -> int:
        """The number of axes."""
        return len(self.matrix)

    @property
    def fov_m(self) -> "np.ndarray":
        """``(dims,)``."""
        return _array(self.fov_mm) / 1000

    @property
    def voxel_mm(self) -> "np.ndarray":
        """``(dims,)``."""
        return _array(self.fov_mm) / self.matrix

    @property
    def nyquist_per_m(self) -> "np.ndarray":
        """``(dims,)``: the edge of k-space on each axis."""
        return _array(self.matrix) / (2 * self.fov_m)

    @property
    def radians_per_k(self) -> "np.ndarray":
        """``(dims,)``: turns ``k`` in 1/m into ``omega`` in rad/voxel."""
        return math.pi / self.nyquist_per_m

    def matches(self, other: "Geometry") -> bool:
        """Tell whether two grids are the same, up to rounding.

        Args:
            other: the second grid.
        """
        sides_mm = zip(self.fov_mm, other.fov_mm)
        same_fov = all(math.isclose(own, others, rel_tol=1e-4) for own, others in sides_mm)
        return self.matrix == other.matrix and same_fov

    def __str__(self) -> str:
        matrix = "×".join(map(str, self.matrix))
        fov = "×".join(f"{side:g}" for side in self.fov_mm)
        return f"{matrix} over {fov} mm"
