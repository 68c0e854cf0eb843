"""Settings for reconstructing raw data."""

from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, TypeAdapter, ValidatorFunctionWrapHandler, field_validator

from bjork.core.settings import Accelerator, DwellMicroseconds, Millimetres, OneOrMore, Verbatim, Voxels, key
from bjork.data.arrays.settings import (
    CoordinateAxis,
    DelaysMicroseconds,
    GradientErrors,
    Hints,
    MeasuredResponse,
    Order,
    RawAxis,
    Units,
)
from bjork.operators.settings import NufftSettings, T2StarMilliseconds

MEASURED_RECON = "adaptive"  # the default for measured data
AUTO = "auto"
FROM_CENTRE = "centre"  # in place of a file of sensitivity maps
NO_FIELD = "none"  # in place of a B0 map


class ReconstructSettings(MeasuredResponse):
    delays_us: Literal["auto"] | DelaysMicroseconds | None = key(
        None,
        "How late the gradients are, on top of girf: auto, one value, or one for each of the magnet's x, y and z; "
        "null is auto without a girf, and else 0",
    )
    fov_mm: OneOrMore[Millimetres] | None = key(
        None, "The image's field of view, in place of the files': one value, or one an axis"
    )
    matrix: OneOrMore[Voxels] | None = key(
        None, "The image's size, likewise; where no file states one, it follows from the positions"
    )
    units: Units | None = key(None, "Those of positions whose file states none, as ISMRMRD does not")
    dwell_us: DwellMicroseconds | None = key(None, "The time between samples, in place of the trajectory's")
    variable: Verbatim | None = key(None, "The array or the ISMRMRD measurement to take from the input")
    trajectory_variable: Verbatim | None = key(None, "The array in the trajectory's file, or several, as kx,ky")
    order: Order | None = key(None, "That of the trajectory's array; null takes the longer axis as the samples")
    samples: Annotated[int, Field(ge=3)] | None = key(None, "The length of a shot, which cuts a flat trajectory")
    coordinate_axis: CoordinateAxis | None = key(None, "Its coordinates' axis, when two have 2 or 3 entries")
    axes: tuple[RawAxis, ...] | None = key(None, "The order of an array's axes; null works it out, and says so")
    t2star_ms: T2StarMilliseconds | None = key(None, "The decay during a readout, to make up for; null is none")
    noise_std: NonNegativeFloat | None = key(
        None, "σ of a sample, in the input's scale; null takes the noise scan's, or else an estimate from the data"
    )
    larger_grid: bool = key(True, "Whether signal past the field of view is looked for, solved for and cropped")
    crop_maps: bool = key(True, "Whether a calibration scan's maps, and so the image, are 0 where it shows nothing")
    device: Accelerator = key("auto", "auto is CUDA where there is one")
    nufft: NufftSettings

    @field_validator("axes")
    @classmethod
    def _each_once(cls, axes: tuple[RawAxis, ...] | None) -> tuple[RawAxis, ...] | None:
        if axes is not None and (axes.count("sample") != 1 or axes.count("shot") > 1 or axes.count("coil") > 1):
            raise ValueError("needs sample once, and only image may stand more than once")
        return axes

    @field_validator("delays_us", mode="wrap")
    @classmethod
    def _word_or_numbers(cls, given: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        """A union would give one message for each of its parts."""
        if given is None or (isinstance(given, str) and given == AUTO):
            return given
        if isinstance(given, str):
            raise ValueError(f"must be {AUTO}, one value in µs, or three")
        return TypeAdapter(DelaysMicroseconds).validate_python(given)

    @property
    def estimates_delays(self) -> bool:
        return self.delays_us == AUTO or (self.delays_us is None and self.girf is None)

    @property
    def known_errors(self) -> GradientErrors:
        delays_us = self.delays_us if isinstance(self.delays_us, tuple) else (0,)
        return GradientErrors(girf=self.girf, girf_raster_us=self.girf_raster_us, delays_us=delays_us)

    @property
    def t2star_s(self) -> float | None:
        return self.t2star_ms and self.t2star_ms / 1e3

    @property
    def hints(self) -> Hints:
        shared = self.model_dump(include=set(Hints.model_fields) - {"variable"})
        return Hints(**shared, variable=self.trajectory_variable)
