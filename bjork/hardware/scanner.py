"""A scanner's limits and timing."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from bjork.settings import Settings, key

GAMMA_HZ_PER_T = 42.576e6
Microseconds = Annotated[float, Field(ge=0.1, le=90)]
DeadTime = Annotated[float, Field(ge=0, le=5000)]


class Scanner(Settings):
    """A scanner's limits and timing. Each attribute is one number, in the unit that its name ends with.

    The ranges admit any human or animal scanner, and refuse a value in the wrong unit.
    ``bjork check --help`` describes each one.
    """

    max_gradient_mT_per_m: float = key(50, "The strongest gradient", ge=2, le=1500)
    max_slew_T_per_m_per_s: float = key(150, "The fastest change of the gradient", ge=10, le=9000)
    norm: Literal["vector", "axis"] = key("vector", "What those two apply to; only vector holds for an oblique slice")
    gradient_raster_us: Microseconds = key(10, "The step of gradient waveforms")
    rf_raster_us: Microseconds = key(1, "The step of RF waveforms")
    adc_raster_us: float = key(0.1, "The step of dwell times", ge=0.01, le=9)
    rf_dead_time_us: DeadTime = key(100, "The pause before a pulse")
    rf_ringdown_us: DeadTime = key(30, "The pause after a pulse")
    adc_dead_time_us: DeadTime = key(10, "The pause around a readout")
    max_stimulation: Annotated[float, Field(ge=0.05, le=5)] | None = key(
        None, "The most nerve stimulation, where 1 is the model's threshold; null only reports it"
    )
    chronaxie_us: float = key(359, "The stimulation model's time constant", ge=50, le=5000)
    rheobase_T_per_s: float = key(26.5, "The weakest lasting change of field that stimulates", ge=1, le=500)
    effective_length_m: float = key(0.37, "Turns a slew rate into the change of field at the nerve", ge=0.02, le=2)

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
