"""Settings for the trajectory that is learned."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveInt, model_validator

from bjork.settings import DwellMicroseconds, Settings


class SpiralShape(Settings):
    """The gap between turns grows as ``1 + (thinning - 1) · radius^power``, out to ``extent`` of k-space."""

    thinning: Annotated[float, Field(ge=1, le=100)] = 4
    power: Annotated[float, Field(ge=0.5, le=8)] = 2
    extent: Annotated[float, Field(gt=0, le=1)] = 0.9


class SpiralSettings(SpiralShape):
    """With ``tune``, the shape is only where the search on validation data starts."""

    tune: bool = True
    tune_with: Literal["cg_sense", "qpls", "cs"] = "cg_sense"


class TrajectorySettings(Settings):
    """docs/trajectories.md describes each key."""

    model: Literal["spline", "lines"] = "spline"
    init: str = "spiral"
    shots: PositiveInt = 12
    samples: Annotated[int, Field(ge=8)] = 1280
    dwell_us: DwellMicroseconds = 4
    learn: bool = True
    splines: Annotated[
        tuple[Annotated[int, Field(ge=4, le=1000)], ...],
        BeforeValidator(lambda v: (v,) if isinstance(v, int) else v),
        Field(min_length=1),
    ] = (20, 38, 74)
    constraint: Literal["projection", "penalty"] = "projection"
    penalty_weight: NonNegativeFloat = 10
    echo_time_ms: NonNegativeFloat | None = None
    spiral: SpiralSettings = SpiralSettings()

    @property
    def dwell_s(self) -> float:
        return self.dwell_us * 1e-6

    @property
    def echo_time_s(self) -> float | None:
        return None if self.echo_time_ms is None else self.echo_time_ms * 1e-3

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        readout_ms = (self.samples - 1) * self.dwell_us / 1000
        if self.echo_time_ms is not None:
            if self.echo_time_ms > readout_ms:
                raise ValueError(f"echo_time_ms counts from the first sample, so it is at most {readout_ms:g}")
            if self.model == "lines" or self.constraint == "penalty":
                raise ValueError("echo_time_ms needs model=spline and constraint=projection")
        if list(self.splines) != sorted(set(self.splines)):
            raise ValueError("splines must be listed from coarse to fine")
        return self
