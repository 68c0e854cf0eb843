"""What a user can say about a file that the file does not."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field, field_validator

from bjork.core.settings import DwellMicroseconds, Millimetres, OneOrMore, Settings, UserPath, Verbatim, Voxels, key

Units = Literal["per_m", "rad_per_voxel", "cycles_per_voxel", "cycles_per_fov"]

Domain = Literal["auto", "kspace", "image"]
Axis = Literal["slice", "coil", "x", "y", "z", "complex"]
RawAxis = Literal["image", "shot", "coil", "sample"]

Order = Literal["shots_first", "samples_first"]
CoordinateAxis = Annotated[int, Field(ge=-3, le=2)]
AS_STORED = "stored"


class ScanHints(Settings):
    """How a scan's file is read. All but the orientation are for bare arrays."""

    variable: Verbatim | None = key(None, "The array to take from an .npz, .mat or .h5 scan")
    axes: tuple[Axis, ...] | None = key(
        None, "The order of an array's axes, where complex holds the two parts; null works it out, and says so"
    )
    domain: Domain = key("auto", "Whether arrays hold k-space or coil images; auto looks at their values")
    fov_mm: OneOrMore[Millimetres] | None = key(None, "For scans with no field of view: one value, or one an axis")
    orientation: str | None = key(
        None,
        "Turn the scans that state their axes to these, such as PSR; null follows the first; stored turns none",
    )

    @field_validator("orientation")
    @classmethod
    def _one_letter_an_axis(cls, letters: str | None) -> str | None:
        if letters is None or letters == AS_STORED:
            return letters
        lines = ["RLAPSI".find(letter) // 2 for letter in letters.upper()]
        if len(lines) < 2 or -1 in lines or len(set(lines)) < len(lines):
            raise ValueError("needs a letter for each axis: one of R and L, one of A and P, and one of S and I")
        return letters.upper()

    @field_validator("axes")
    @classmethod
    def _each_once(cls, axes: tuple[Axis, ...] | None) -> tuple[Axis, ...] | None:
        if axes is not None and (axes.count("x") != 1 or axes.count("y") != 1):
            raise ValueError("needs x and y once each")
        if axes and any(axes.count(name) > 1 for name in ("coil", "z", "complex")):
            raise ValueError("only slice may stand more than once")
        return axes


class Hints(Settings):
    units: Units | None = key(None, "The units of the coordinates; for an input that states them, the output's")
    fov_mm: OneOrMore[Millimetres] | None = key(None, "The field of view: one value, or one an axis")
    matrix: OneOrMore[Voxels] | None = key(None, "The image's size: one value, or one an axis")
    dwell_us: DwellMicroseconds | None = key(None, "The time between samples")
    variable: Verbatim | None = key(None, "The array to take from an .npz or .mat file, or one for each axis, as kx,ky")
    samples: Annotated[int, Field(ge=3)] | None = key(
        None, "The length of a shot: it cuts a flat array, and picks among shots that differ; null is the longest"
    )
    coordinate_axis: CoordinateAxis | None = key(None, "The coordinates' axis, when two have 2 or 3 entries")
    order: Order | None = key(None, "null takes the longer axis as the samples")


class MaskHints(Hints):
    readout_axis: Annotated[int, Field(ge=0, le=2)] | None = key(
        None, "The image axis that a sampling mask's lines run along; null follows the mask's shape, or else is 0"
    )


def _one_or_three(delays_us: tuple[float, ...]) -> tuple[float, ...]:
    if len(delays_us) not in (1, 3):
        raise ValueError("needs one value, or three")
    return delays_us


DelaysMicroseconds = Annotated[OneOrMore[Annotated[float, Field(ge=-200, le=200)]], AfterValidator(_one_or_three)]


class MeasuredResponse(Settings):
    girf: UserPath | None = key(None, "A measured gradient response: an .npz, .npy or .mat file")
    girf_raster_us: DwellMicroseconds | None = key(
        None, "The time step of a response that states no frequencies, which is 1 / its bandwidth"
    )


class GradientErrors(MeasuredResponse):
    """What is known of how the scanner's gradients are played."""

    delays_us: DelaysMicroseconds = key(
        (0,), "How late the gradients are, on top of girf: one value, or one for each of the magnet's x, y and z"
    )
