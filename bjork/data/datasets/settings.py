"""Settings for finding, preparing and varying scans."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, NonNegativeFloat, NonNegativeInt, PositiveInt, field_validator

from bjork.core.settings import MAX_COILS, OneOrMore, Settings, UserPath, Verbatim, key
from bjork.data.arrays.settings import ScanHints
from bjork.data.coils import CROP, THRESHOLD

Zoom = Annotated[float, Field(ge=0.25, le=4)]
Coils = Annotated[int, Field(ge=1, le=2 * MAX_COILS)]
Split = Literal["train", "val", "test"]


class Augmentation(Settings):
    """Random changes to training slices. Scans with their own coil maps are only flipped and turned."""

    flips: bool = key(False, "Flip training slices at random")
    turns: bool = key(False, "Turn them by random quarter turns; by half turns if the grid is not square")
    zoom: tuple[Zoom, Zoom] = key((1, 1), "The range of their size (single-coil scans only, like the next three)")
    blur: NonNegativeFloat = key(0, "Damp the edge of their k-space by up to exp(-blur)")
    contrast: NonNegativeFloat = key(0, "Raise their magnitude to a power between exp(-contrast) and exp(contrast)")
    phase_rad: NonNegativeFloat = key(0, "The spread of a smooth phase that is added to them")


class EspiritSettings(Settings):
    """The keywords of ``bjork.espirit``."""

    calibration: Annotated[int, Field(ge=4, le=64)] | None = key(
        None, "The width of k-space's centre that the coil maps come from; null is 24, or 20 in 3D"
    )
    kernel: Annotated[int, Field(ge=2, le=12)] | None = key(None, "The kernel's width; null is 6, or 5 in 3D")
    threshold: float = key(THRESHOLD, "Keeps the kernels above this share of the largest singular value", gt=0, lt=1)
    crop: float = key(CROP, "The eigenvalue at which the object ends; lower it if the maps drop signal", ge=0, lt=1)


class Preparation(ScanHints):
    """All that decides what becomes of a file's values."""

    resample: bool = key(False, "Resample scans to the experiment's voxel size, instead of taking their voxels as that")
    swap_halves: OneOrMore[Annotated[int, Field(ge=0, le=2)]] = key(
        (), "The image axes on which the object is split over the edges, and is to be joined"
    )
    maps_variable: Verbatim | None = key(None, "The array with your coil maps: in data.maps, or else in each scan")
    espirit: EspiritSettings = Field(default_factory=EspiritSettings)


class Folders(Settings):
    demo: bool = key(False, "Use the bundled brain unless a folder is given")
    root: UserPath | None = key(None, "A folder that holds train, val and test, or just scans")
    train: UserPath | None = key(None, "The training scans, in place of the root's")
    val: UserPath | None = key(None, "The validation scans, in place of the root's")
    test: UserPath | None = key(None, "The test scans, in place of the root's")
    test_from_val: float = key(
        0, "Where there is no usable test scan, this share of val's people becomes the test set", ge=0, lt=1
    )
    split_by: Literal["person", "file"] = key(
        "person", "How loose files are shared among the splits; runs of release 0.3.0 and earlier keep file"
    )
    cache_dir: UserPath | None = key(None, "Where prepared slices are kept; null is $BJORK_CACHE or ~/.cache/bjork")
    suffixes: OneOrMore[str] | None = key(None, "Read only the files that end in one of these")
    maps: UserPath | None = key(
        None, "Your own coil maps, also for magnitude images: one file for all scans, or a folder with one for each"
    )
    t1_maps: UserPath | None = key(
        None, "Your T1 maps in s or ms, given likewise; with null, t1_recovery takes T1 from the image's intensity"
    )

    @property
    def folders(self) -> list[Path]:
        return [folder for folder in (self.root, self.train, self.val, self.test) if folder is not None]


class DataSettings(Preparation, Folders):
    contrasts: OneOrMore[str] | None = key(
        None, "Keep only these of T1, T1PRE, T1POST, T2, FLAIR, PD and PDFS, or of fastMRI's names, such as AXT2"
    )
    slices: tuple[NonNegativeInt, PositiveInt] | None = key(
        None, "The first slice of each file to keep, and one past the last, counted from 0"
    )
    phase_images: bool = key(False, "Use files too that seem to be phase images, by their names or their sidecars")
    screen: bool = key(True, "Skip masks, label maps and slices of air")
    virtual_coils: PositiveInt | None = key(None, "Compress the coils to this many")
    simulated_coils: tuple[Coils, Coils] = key((4, 8), "The fewest and the most coils for a single-coil scan")
    coil_array: Literal["ring", "helmet"] = key(
        "ring", "The simulated coils lie on a ring about the array's last axis, or on a helmet about the head's own"
    )
    full_heads: float = key(
        0,
        "The share of single-coil slices in training and validation that fill the field of view, with the fewest coils",
        ge=0,
        le=0.5,
    )
    augment: Augmentation = Field(default_factory=Augmentation)
    seed: NonNegativeInt = key(0, "Draws the coils, field and noise of validation and test slices")
    workers: Annotated[int, Field(ge=0, le=256)] | None = key(
        None, "Processes that load the training slices; null is up to 4 for each GPU under Linux, and else none"
    )

    @property
    def preparation(self) -> Preparation:
        """Without the orientation, since only the scans that lie otherwise are prepared again for it."""
        return Preparation(**{name: getattr(self, name) for name in Preparation.model_fields if name != "orientation"})

    @field_validator("slices", "simulated_coils")
    @classmethod
    def _ascending(cls, pair: tuple[int, int] | None) -> tuple[int, int] | None:
        if pair and pair[0] > pair[1]:
            raise ValueError("the first value must not be larger than the second")
        return pair


def _path_as_text(value: object) -> object:
    return str(value) if isinstance(value, Path) else value


class FieldSettings(Settings):
    maps: Annotated[Verbatim, BeforeValidator(_path_as_text)] | None = key(
        None, "simulated, a .npy file in Hz, or a folder with <scan name>.npy for each scan"
    )
    peak_hz: float = key(125, "The peak of simulated maps", gt=0, le=2000)
    correct: bool = key(True, "false: the scan has the field and t2star_ms, and the reconstruction ignores them")

    @property
    def stored(self) -> Path | None:
        """The user's file or folder of maps."""
        return None if self.maps is None or self.maps == "simulated" else Path(self.maps).expanduser()
