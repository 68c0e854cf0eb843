"""Settings for the NUFFT, which ``--help`` reads without torch."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from bjork.core.settings import Settings, key
from bjork.operators import FIELD_TOLERANCE, TOLERANCE

Tolerance = Annotated[float, Field(gt=0, lt=1)]
T2StarMilliseconds = Annotated[float, Field(ge=0.5, le=10_000)]


class NufftSettings(Settings):
    """The keywords of ``SenseNufft``."""

    engine: Literal["auto", "fused", "finufft", "cufinufft", "triton", "sparse", "torchkbnufft", "exact"] = key(
        "auto", "How the non-uniform FFT is computed; auto is the fastest for the device"
    )
    tolerance: Tolerance = key(TOLERANCE, "Its relative error")
    oversampling: Annotated[float, Field(ge=1.1, le=4)] | None = key(
        None, "Its grid's size over the image's, in training; null follows the tolerance"
    )
    width: Annotated[int, Field(ge=2, le=16)] | None = key(
        None, "Its kernel's width in grid points, in training; null follows the tolerance"
    )
    field_tolerance: Tolerance = key(FIELD_TOLERANCE, "The largest error in the phase factors of off-resonance")
    rough: bool = key(True, "Whether adaptive and unn may use a cheaper NUFFT for corrections whose residual is exact")

    @model_validator(mode="after")
    def _width_is_possible(self) -> Self:
        if self.engine in ("finufft", "cufinufft") and self.width is not None:
            raise ValueError("finufft picks its own kernel width; set tolerance instead of width")
        return self

    def accurate(self) -> "NufftSettings":
        """For evaluation, whatever shortcuts training takes."""
        tolerance = min(self.tolerance, TOLERANCE)
        return self.model_copy(update={"tolerance": tolerance, "oversampling": None, "width": None})
