"""Settings for finding, preparing and varying scans."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, NonNegativeFloat, NonNegativeInt, PositiveInt, field_validator

from bjork.settings import Settings, UserPath

Zoom = Annotated[float, Field(ge=0.25, le=4)]
Split = Literal["train", "val", "test"]


class Augmentation(Settings):
    """Random changes to training slices. Scans with their own coil maps are only flipped and turned."""

    flips: bool = False
    turns: bool = False
    zoom: tuple[Zoom, Zoom] = (1, 1)
    blur: NonNegativeFloat = 0  # the edge of k-space is damped by up to exp(-blur)
    contrast: NonNegativeFloat = 0  # magnitudes are raised to a power between exp(-contrast) and exp(contrast)
    phase_rad: NonNegativeFloat = 0  # the spread of an added smooth phase


class DataSettings(Settings):
    """docs/data.md describes each key."""

    demo: bool = False
    root: UserPath | None = None
    train: UserPath | None = None
    val: UserPath | None = None
    test: UserPath | None = None
    cache_dir: UserPath | None = None
    contrasts: Annotated[tuple[str, ...] | None, BeforeValidator(lambda v: (v,) if isinstance(v, str) else v)] = None
    slices: tuple[NonNegativeInt, PositiveInt] | None = None
    resample: bool = False
    virtual_coils: PositiveInt | None = None
    simulated_coils: tuple[PositiveInt, PositiveInt] = (4, 8)
    augment: Augmentation = Augmentation()
    seed: NonNegativeInt = 0
    workers: NonNegativeInt = 0

    @property
    def folders(self) -> list[Path]:
        """The folders that the user gave."""
        return [folder for folder in (self.root, self.train, self.val, self.test) if folder is not None]

    @field_validator("slices", "simulated_coils")
    @classmethod
    def _ascending(cls, pair: tuple[int, int] | None) -> tuple[int, int] | None:
        if pair and pair[0] > pair[1]:
            raise ValueError("the first value must not be larger than the second")
        return pair


class FieldSettings(Settings):
    """Off-resonance. ``maps`` is None, ``simulated``, a ``.npy`` file, or a folder with one for each scan."""

    maps: str | None = None
    peak_hz: Annotated[float, Field(gt=0, le=2000)] = 125
    correct: bool = True
