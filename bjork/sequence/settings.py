"""Settings for the sequence around a trajectory."""

from typing import Annotated

from pydantic import Field, NonNegativeFloat

from bjork.settings import Settings


class SequenceSettings(Settings):
    """TE runs from the centre of the pulse to the sample nearest to the centre of k-space. None is shortest."""

    te_ms: Annotated[float, Field(ge=0.05, le=1000)] | None = None
    tr_ms: Annotated[float, Field(ge=0.5, le=60_000)] | None = None
    flip_deg: Annotated[float, Field(ge=0.5, le=180)] = 15
    slice_mm: Annotated[float, Field(ge=0.1, le=500)] = 5  # a 3D scan excites its whole field of view
    rf_ms: Annotated[float, Field(ge=0.1, le=50)] = 2
    time_bandwidth: Annotated[float, Field(ge=1, le=50)] = 4
    spoiler_cycles: NonNegativeFloat = 4  # across the slice, or across a voxel in 3D
    rf_spoiling_deg: float = 117
