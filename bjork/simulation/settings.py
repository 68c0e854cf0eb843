"""Settings for the simulation."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from bjork.settings import Settings

Tolerance = Annotated[float, Field(gt=0, lt=1)]


class NufftSettings(Settings):
    """The keywords of ``SenseNufft``."""

    engine: Literal["auto", "fused", "finufft", "sparse", "torchkbnufft", "exact"] = "auto"
    tolerance: Tolerance = 5e-4
    oversampling: Annotated[float, Field(ge=1.1, le=4)] | None = None
    width: Annotated[int, Field(ge=2, le=16)] | None = None
    field_tolerance: Tolerance = 5e-3

    @model_validator(mode="after")
    def _width_is_possible(self) -> Self:
        if self.engine == "finufft" and self.width is not None:
            raise ValueError("finufft picks its own kernel width; set tolerance instead of width")
        return self

    def accurate(self) -> "NufftSettings":
        """For evaluation, whatever shortcuts training takes."""
        tolerance = min(self.tolerance, NufftSettings().tolerance)
        return self.model_copy(update={"tolerance": tolerance, "oversampling": None, "width": None})
