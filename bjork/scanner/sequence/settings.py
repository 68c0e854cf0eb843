"""Settings for the sequence around a trajectory."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, NonNegativeFloat, model_validator

from bjork.core.settings import Follows, Property, Settings, key

MAX_OVERSAMPLING = 128
VERSIONS = {"1.4": (1, 4), "1.5": (1, 5)}
PulseqVersion = Annotated[Literal["1.4", "1.5"], BeforeValidator(str)]
IS_MPRAGE = Property("the sequence is an MPRAGE", "sequence.kind", ("mprage",))
MPRAGE_FLIP_DEG = 7
OF_MPRAGE = ("ti_ms", "inversion_tr_ms", "train_shots")


class SequenceSettings(Settings):
    kind: Literal["gradient_echo", "mprage"] = key(
        "gradient_echo", "A spoiled gradient echo, or for a 3D scan its shots in trains after inversions"
    )
    ti_ms: float = key(1100, "From an inversion's centre to where the shots' order crosses k = 0", ge=10, le=20_000)
    inversion_tr_ms: float = key(2500, "From one inversion to the next", ge=20, le=60_000)
    train_shots: Annotated[int, Field(ge=1, le=100_000)] | None = key(
        None, "The most shots after one inversion; null is as many as fit, up to 256"
    )
    te_ms: Annotated[float, Field(ge=0.05, le=1000)] | None = key(
        None, "From the pulse's centre to the sample nearest to k = 0; null is the shortest"
    )
    tr_ms: Annotated[float, Field(ge=0.5, le=60_000)] | None = key(
        None, "From pulse to pulse, which is an MPRAGE's echo spacing; null is the shortest"
    )
    flip_deg: float = key(Follows(IS_MPRAGE, MPRAGE_FLIP_DEG, 15), "The flip angle", ge=0.5, le=180)
    slice_mm: float = key(5, "The slice's thickness; a 3D scan excites a slab in its field of view", ge=0.1, le=500)
    selective: bool = key(True, "false gives a 3D scan a short hard pulse, which excites all that the coil reaches")
    rf_ms: float = key(2, "The length of the sinc pulse; a slab's is longer where B1 needs that", ge=0.1, le=50)
    time_bandwidth: float = key(4, "The pulse's time-bandwidth product; a slab's is at least 32", ge=1, le=50)
    adc_oversampling: Annotated[int, Field(ge=1, le=MAX_OVERSAMPLING)] | None = key(
        None, "ADC samples for each sample of the design; null is the least that keeps every step within 1/FOV"
    )
    spoiler_cycles: NonNegativeFloat = key(4, "The spoiler's twist across the slice, or across a voxel in 3D")
    rf_spoiling_deg: float = key(117, "The quadratic phase increment from pulse to pulse")
    dummy_shots: Annotated[int, Field(ge=0, le=100_000)] | None = key(
        None,
        "Shots without an ADC before each slice, or in whole trains; null is what a brain's steady state needs",
    )
    slices: int = key(1, "Slices of a 2D scan, which are scanned one after another", ge=1, le=512)
    slice_gap_mm: float = key(0, "The space between two slices", ge=0, le=500)
    repetitions: int = key(1, "How often all slices are scanned", ge=1, le=10_000)
    fat_saturation: bool = key(False, "A pulse and a spoiler before each shot remove fat, which would blur a spiral")
    calibration: bool = key(False, "Ends with a small Cartesian scan of two echoes, for coil maps and a field map")
    pulseq_version: PulseqVersion = key("1.5", "The file's format; 1.4 is for older interpreters")

    @model_validator(mode="before")
    @classmethod
    def _usual_flip_angle(cls, values: Any) -> Any:
        is_mprage = isinstance(values, dict) and values.get("kind") == "mprage"
        return {"flip_deg": MPRAGE_FLIP_DEG, **values} if is_mprage else values

    @property
    def version(self) -> tuple[int, int]:
        """``pulseq_version`` as its major and its minor number."""
        return VERSIONS[self.pulseq_version]


class ThinSliceSettings(Settings):
    axes: Annotated[str, Field(pattern="^x?y?z?$", min_length=1)] = key("xyz", "The axes to measure, in this order")
    slice_mm: float = key(1.5, "The slices' thickness; thicker ones give more signal, but bear less", ge=0.3, le=5)
    offset_mm: float = key(30, "Their distance from the isocentre, to both sides; well inside the ball", ge=2, le=150)
    readout_ms: float = key(40, "How long the response is followed; about the ball's T2*", ge=5, le=200)
    averages: int = key(2, "How often each test pulse is played", ge=1, le=100)
    tr_ms: float = key(1000, "From pulse to pulse; each slice is excited by every other one", ge=20, le=60_000)
    flip_deg: float = key(60, "The flip angle", ge=1, le=90)
    pulseq_version: PulseqVersion = key("1.5", "The file's format; 1.4 is for older interpreters")

    @property
    def version(self) -> tuple[int, int]:
        """``pulseq_version`` as its major and its minor number."""
        return VERSIONS[self.pulseq_version]
