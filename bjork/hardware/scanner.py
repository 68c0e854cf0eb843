"""A scanner's limits and timing."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from bjork.settings import Settings

GAMMA_HZ_PER_T = 42.576e6
Microseconds = Annotated[float, Field(ge=0.1, le=90)]
DeadTime = Annotated[float, Field(ge=0, le=5000)]


class Scanner(Settings):
    """The ranges admit any human or animal scanner, and refuse a value in the wrong unit."""

    max_gradient_mT_per_m: Annotated[float, Field(ge=2, le=1500)] = 50
    max_slew_T_per_m_per_s: Annotated[float, Field(ge=10, le=9000)] = 150
    norm: Literal["vector", "axis"] = "vector"
    gradient_raster_us: Microseconds = 10
    rf_raster_us: Microseconds = 1
    adc_raster_us: Annotated[float, Field(ge=0.01, le=9)] = 0.1
    rf_dead_time_us: DeadTime = 100
    rf_ringdown_us: DeadTime = 30
    adc_dead_time_us: DeadTime = 10
    max_stimulation: Annotated[float, Field(ge=0.05, le=5)] | None = None  # 1 is the model's threshold
    chronaxie_us: Annotated[float, Field(ge=50, le=5000)] = 359
    rheobase_T_per_s: Annotated[float, Field(ge=1, le=500)] = 26.5
    effective_length_m: Annotated[float, Field(ge=0.02, le=2)] = 0.37

    @field_validator("rf_dead_time_us", "rf_ringdown_us", "adc_dead_time_us")
    @classmethod
    def _not_milliseconds(cls, value: float) -> float:
        if 0 < value < 1:
            raise ValueError("must be 0, or at least 1 µs")
        return value

    @property
    def max_gradient_hz_per_m(self) -> float:
        return self.max_gradient_mT_per_m * 1e-3 * GAMMA_HZ_PER_T

    @property
    def max_slew_hz_per_m_per_s(self) -> float:
        return self.max_slew_T_per_m_per_s * GAMMA_HZ_PER_T
