"""Settings for a comparison."""

from collections.abc import Collection
from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from bjork.core.settings import (
    MAX_SAMPLES,
    MAX_SHOTS,
    Accelerator,
    DwellMicroseconds,
    ImportPath,
    OneOrMore,
    Processes,
    Settings,
    UserPath,
    Verbatim,
    key,
)
from bjork.core.settings.values import defaults
from bjork.learning.simulation.settings import Experiment
from bjork.operators.settings import T2StarMilliseconds

Convention = Literal["slice", "volume"]
Reference = Literal["combined", "rss"]


class Flaws(Settings):
    """What a scan may have without the reconstruction's knowledge."""

    slices: NonNegativeInt = key(4, "The test slices on which the loss under each flaw is measured; 0 leaves that out")
    delay_us: float = key(2, "The unknown delay of all gradients", ge=-50, le=50)
    peak_hz: float = key(125, "The peak of the unknown off-resonance, which is simulated", ge=0, le=2000)
    t2star_ms: T2StarMilliseconds = key(30, "The unknown decay")
    nod_mm: float = key(1, "How far the head moves in the middle of a 3D scan, between two trains", ge=0, le=20)
    nod_deg: float = key(1, "How far it turns then, about its left-right axis", ge=0, le=20)


class EvaluationSettings(Experiment):
    """What both kinds of comparison share."""

    trajectories: OneOrMore[Verbatim] = key(
        ("radial", "spiral"), "Run folders, a sweep's folder, trajectory files or named shapes", min_length=1
    )
    recons: OneOrMore[str] | None = key(None, "Options of the recon group; null is the one that recon= picks")
    weights: OneOrMore[UserPath] = key((), "Runs or checkpoints with trained networks")
    metrics: OneOrMore[ImportPath] = key((), "Your own, as functions of (image, reference)")
    reference: Reference = key("combined", "rss scores against the coil images' root sum of squares, as fastMRI does")
    region: UserPath | None = key(None, "A file with each voxel's weight in the scores, such as a mask")
    convention: Convention = key("slice", "Score each slice, or each volume as fastMRI does")
    processes: Processes = key(1, "Worker processes, spread over the GPUs")
    seed: NonNegativeInt = key(0, "Added to data.seed, for other coils and noise; 0 gives those of training's report")


class ComparisonSettings(EvaluationSettings):
    baseline: Verbatim | None = key(
        None, "What gains refer to, after the spiral; null is the first named shape, or else the first trajectory"
    )
    flaws: Flaws


class Sizes(Settings):
    """Each named shape is made in every combination of these."""

    shots: OneOrMore[Annotated[int, Field(ge=1, le=MAX_SHOTS)]] = key(
        (), "The numbers of shots to try; none is trajectory.shots, or with a protocol a search"
    )
    samples: OneOrMore[Annotated[int, Field(ge=8, le=MAX_SAMPLES)]] = key(
        (), "The lengths of a shot to try; none is trajectory.samples"
    )
    dwell_us: OneOrMore[DwellMicroseconds] = key((), "The dwell times to try; none is trajectory.dwell_us")


class Target(Settings):
    """The quality that the quickest design must reach."""

    psnr: float | None = key(None, "The least mean PSNR, in dB")
    ssim: Annotated[float, Field(gt=0, le=1)] | None = key(None, "The least mean SSIM")


class ProtocolSettings(Settings):
    """A site's Cartesian scan. Of two values, the first is for the longer phase axis; the second may be left out."""

    acceleration: OneOrMore[Annotated[int, Field(ge=1, le=16)]] | None = key(
        None, "Every so many lines are sampled, on the longer phase axis and on the shorter; null is no protocol"
    )
    acs_lines: NonNegativeInt = key(24, "The fully sampled lines in the centre of each accelerated axis")
    partial_fourier: OneOrMore[Annotated[float, Field(gt=0.5, le=1)]] = key(
        (1, 1), "The share of k-space that is covered on those two axes"
    )
    bandwidth_hz_per_pixel: float = key(240, "One over the length of a readout", ge=20, le=10_000)
    kind: Literal["mprage", "gradient_echo"] = key("mprage", "As sequence.kind. The designs play this kind too")
    ti_ms: float = key(900, "An MPRAGE's inversion time, which the designs take over", ge=10, le=20_000)
    inversion_tr_ms: float = key(2300, "From one inversion to the next, likewise", ge=20, le=60_000)
    tr_ms: float = key(7, "An MPRAGE's echo spacing, or else the TR, which the designs take over", ge=0.5, le=60_000)
    flip_deg: float = key(9, "The flip angle, which the designs take over", ge=0.5, le=90)
    train_shots: PositiveInt | None = key(
        None, "The shots after one inversion; null is one train for each line of the longer axis"
    )
    snr: PositiveFloat | None = key(
        None, "That of white matter in its magnitude image, which sets the noise of all; null leaves that to noise_std"
    )

    @model_validator(mode="after")
    def _at_most_two_axes(self) -> Self:
        for name in ("acceleration", "partial_fourier"):
            if getattr(self, name) is not None and len(getattr(self, name)) not in (1, 2):
                raise ValueError(f"{name} takes one value for each phase axis")
        if self.acceleration is None and self.model_dump() != defaults(ProtocolSettings):
            raise ValueError("set its acceleration too, which is 1 for a full scan, or pick one with protocol=NAME")
        return self

    @property
    def accelerations(self) -> tuple[int, ...]:
        return (*(self.acceleration or (1,)), 1)[:2]

    @property
    def partial_fouriers(self) -> tuple[float, ...]:
        return (*self.partial_fourier, 1)[:2]

    @property
    def contrast(self) -> dict[str, Any]:
        """The ``sequence`` keys with which a design gives the same."""
        timing = {"ti_ms", "inversion_tr_ms"} if self.kind == "mprage" else {"tr_ms"}
        return self.model_dump(include={"kind", "flip_deg", *timing})


class ScanTimeSettings(EvaluationSettings):
    sweep: Sizes
    target: Target
    protocol: ProtocolSettings = Field(default_factory=ProtocolSettings)

    def like_protocol(self, given_keys: Collection[str]) -> Self:
        """Give the designs its contrast, and a calibration scan for their maps. What the caller has set stays."""
        keys = self.protocol.contrast | {"calibration": True}
        kept = {name: value for name, value in keys.items() if f"sequence.{name}" not in given_keys}
        t1_recovery = self.t1_recovery or "t1_recovery" not in given_keys
        return self.model_copy(update={"sequence": self.sequence.model_copy(update=kept), "t1_recovery": t1_recovery})


class SelfTestSettings(Settings):
    device: Accelerator = key("auto", "Where to test; auto is CUDA where there is one")
    matrix: int = key(320, "The image's size for the times; 320 is the paper's", ge=16, le=1024)
