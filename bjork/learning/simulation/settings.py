"""Settings for the simulation."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat, model_validator

from bjork.core.settings import MAX_IMAGE_VOXELS, DwellMicroseconds, Follows, Geometry, Processes, key
from bjork.data.arrays.settings import GradientErrors
from bjork.data.datasets.settings import DataSettings, FieldSettings
from bjork.operators.settings import NufftSettings, T2StarMilliseconds
from bjork.scanner.scanner import Scanner
from bjork.scanner.sequence.settings import IS_MPRAGE, SequenceSettings
from bjork.trajectory.settings import TrajectorySettings


class Experiment(GradientErrors):
    """What is scanned, on which scanner, and how the scan is simulated. Every command with data shares these."""

    name: str = key(..., "Names the report and the default folder")
    image: Geometry
    noise_std: NonNegativeFloat = key(
        ..., "σ of the complex noise on a sample of noise_dwell_us, at an image peak of 1"
    )
    noise_dwell_us: DwellMicroseconds | None = key(
        None, "The dwell time that noise_std is stated for; longer ones get less noise; null is trajectory.dwell_us"
    )
    t2star_ms: T2StarMilliseconds | None = key(None, "The signal's decay during a readout; null is none")
    unknown_delay_us: float = key(
        0, "Each slice and axis draws a delay within ± this, which the reconstruction does not know", ge=0, le=50
    )
    t1_recovery: bool = key(Follows(IS_MPRAGE, True, False), "An MPRAGE's signal follows a shot's place in its train")
    maps: Literal["known", "calibration"] = key(
        "known", "calibration estimates the coil maps from a simulated calibration scan, and counts that scan's time"
    )
    g_factor_replicas: Annotated[int, Field(ge=0, le=10_000)] | None = key(
        None, "Noisy scans for each g-factor map in a report; 0 leaves the maps out; null is 4, or 2 in 3D"
    )
    data: DataSettings
    field: FieldSettings
    trajectory: TrajectorySettings
    scanner: Scanner
    sequence: SequenceSettings
    nufft: NufftSettings

    @property
    def has_t1_recovery(self) -> bool:
        return self.t1_recovery and self.sequence.kind == "mprage" and self.image.dims == 3

    @property
    def whole_sequence(self) -> SequenceSettings:
        """With the calibration scan that the maps need."""
        return self.sequence.model_copy(update={"calibration": True}) if self.maps == "calibration" else self.sequence

    @model_validator(mode="after")
    def _image_is_possible(self) -> Self:
        if math.prod(self.image.matrix) > MAX_IMAGE_VOXELS:
            raise ValueError(f"image.matrix={list(self.image.matrix)} is over the limit of {MAX_IMAGE_VOXELS:,} voxels")
        return self


class PrepareSettings(Experiment):
    processes: Processes = key(1, "Files to prepare at once")
