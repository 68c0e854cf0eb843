"""Settings for the sequence around a trajectory."""

from typing import Annotated

from pydantic import Field, NonNegativeFloat

from bjork.settings import Settings, key


class SequenceSettings(Settings):
    te_ms: Annotated[float, Field(ge=0.05, le=1000)] | None = key(
        None, "From the pulse's centre to the sample nearest to k = 0; null is the shortest"
    )
    tr_ms: Annotated[float, Field(ge=0.5, le=60_000)] | None = key(None, "From pulse to pulse; null is the shortest")
    flip_deg: float = key(15, "The flip angle", ge=0.5, le=180)
    slice_mm: float = key(5, "The slice's thickness; a 3D scan excites its whole field of view", ge=0.1, le=500)
    rf_ms: float = key(2, "The length of the sinc pulse", ge=0.1, le=50)
    time_bandwidth: float = key(4, "The pulse's time-bandwidth product", ge=1, le=50)
    spoiler_cycles: NonNegativeFloat = key(4, "The spoiler's twist across the slice, or across a voxel in 3D")
    rf_spoiling_deg: float = key(117, "The quadratic phase increment from pulse to pulse")
