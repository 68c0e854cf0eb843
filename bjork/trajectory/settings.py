"""Settings for the trajectory that is learned."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeFloat, SerializerFunctionWrapHandler, model_serializer, model_validator

from bjork.core.releases import with_former_keys, with_todays_keys
from bjork.core.settings import (
    MAX_SAMPLES,
    MAX_SHOTS,
    DwellMicroseconds,
    Follows,
    ImportPath,
    OneOrMore,
    Property,
    Settings,
    Verbatim,
    key,
    size_fault,
)
from bjork.recon.settings import DEFAULT_RECON, RECON_IS_ADAPTIVE, RECONS

USUAL_SPLINES = (38, 74, 146)  # at each level of detail; the finest has a knot every 36 µs of a 5 ms readout
MOST_HARMONICS = 16
StartKind = Literal["spokes", "spiral", "other"]
ALL_DESIGNS = "hand_designs"  # among the trajectories of a comparison, it stands for every one that fits
KINDS_OF_NAMES: dict[str, StartKind] = {
    "radial": "spokes",
    "golden_radial": "spokes",
    "spiral": "spiral",
    "evenly_slowed_spiral": "spiral",
    "stack_of_spirals": "spiral",
    "variable_stack": "spiral",
    "even_lines": "other",
    "variable_lines": "other",
    "poisson_disc": "other",
    "caipi": "other",
    "wave_caipi": "other",
}
STARTS_FROM_SPOKES = Property("the start is made of spokes", "trajectory.init_kind", ("spokes",))
STARTS_FROM_SPIRAL = Property("the start is a spiral", "trajectory.init_kind", ("spiral",))
UNTRAINED_RECONS = tuple(name for name, recon in RECONS.items() if not recon.is_trained)


class SpiralShape(Settings):
    """The gap between turns grows as ``1 + (thinning - 1) · radius^power``, out to ``extent`` of k-space."""

    thinning: float = key(1.25, "The gap between turns at the edge, over that at the centre", ge=1, le=100)
    power: float = key(3, "The power of the radius by which that gap grows", ge=0.5, le=8)
    extent: float = key(1, "How far the spiral reaches, as a share of the edge of k-space", gt=0, le=1)


class Spacing(Settings):
    """Where ``variable_lines`` has its lines, and ``variable_stack`` its planes."""

    centre_gap: float = key(1, "The gap between lines or planes at the centre, in 1/FOV", ge=0.25, le=8)
    power: float = key(2, "The power of the distance from the centre by which that gap grows", ge=0.25, le=16)
    extent: Annotated[float, Field(gt=0, le=1)] | None = key(
        None, "How far they reach, as a share of the edge; null is 1 for lines, and follows the shots for a stack"
    )
    planes: float = key(1, "A stack's planes, as a share of the most; inner ones get the spare shots", gt=0, le=1)


class Pattern(Settings):
    """Where ``poisson_disc`` and ``caipi`` have their lines."""

    centre: float = key(0, "The share of the shots that fill a fully sampled centre (ACS)", ge=0, le=0.9)
    extent: float = key(1, "How far the lines reach, as a share of the edge of k-space", ge=0.1, le=1.5)
    power: float = key(1, "The power of the radius by which a Poisson disc's gap grows", ge=0.05, le=8)


class WaveSettings(Settings):
    """The corkscrews of ``wave_caipi``, and the waveforms of ``trajectory=wave``."""

    turns: int = key(3, "The turns of a corkscrew in one readout", ge=1, le=100)
    amplitude: float = key(1, "Its radius, as a share of the most that the limits allow", ge=0, le=1)
    density: float = key(1, "1 spreads the shots evenly, and more gathers them at the centre", ge=0.5, le=4)
    extent: float = key(1, "How far their places reach, as a share of the edge; over 1 fills the corners", gt=0, le=1.5)
    harmonics: int = key(4, "The harmonics of each learned waveform", ge=1, le=MOST_HARMONICS)


class TrajectorySettings(Settings):
    model: Literal["spline", "lines", "wave", "rotations"] | ImportPath = key(
        "spline",
        "Free curves, straight lines whose positions move, waves about a constant gradient, shots that only rotate, "
        "or a module of your own",
    )
    arguments: dict[str, Any] = key({}, "Those of your own model. One that takes start is given that trajectory")
    init: Verbatim = key(
        "spiral",
        "The start: spiral, evenly_slowed_spiral, stack_of_spirals, variable_stack, radial, golden_radial, "
        "even_lines, variable_lines, poisson_disc, caipi, wave_caipi, a file or a run",
    )
    init_kind: StartKind | None = key(None, "What some defaults take the start for; null looks at its shape")
    shots: int = key(12, "Readouts, each after its own pulse", ge=1, le=MAX_SHOTS)
    samples: int = key(1280, "Samples in each shot", ge=8, le=MAX_SAMPLES)
    dwell_us: DwellMicroseconds = key(4, "The time between samples")
    readout_axis: int = key(0, "The image axis that lines and waves run along", ge=0, le=2)
    learn: bool = key(True, "false keeps the start, and trains only the network")
    splines: OneOrMore[Annotated[int, Field(ge=4, le=1000)]] = key(
        Follows(STARTS_FROM_SPOKES, (20, 38, 74), USUAL_SPLINES),
        "Splines in a shot at each level of detail, from coarse to fine; 38, 74 and 146 grow with a long readout",
        min_length=1,
    )
    constraint: Literal["projection", "penalty"] = key("projection", "How the scanner's limits are kept")
    penalty_weight: NonNegativeFloat = key(10, "The paper's μ, for constraint=penalty; it also draws your model back")
    echo_time_ms: NonNegativeFloat | None = key(
        None, "When each shot passes k = 0, from its first sample; 0 starts there from rest, and null leaves it free"
    )
    tune: bool = key(True, "Search validation scans for each hand design's best shape, starting from the stored one")
    tune_with: Literal[UNTRAINED_RECONS] = key(  # type: ignore[valid-type]
        Follows(RECON_IS_ADAPTIVE, "adaptive", DEFAULT_RECON),
        "What the start is tuned under. Unless you set it, a network takes adaptive, and a baseline its scorer",
    )
    spiral: SpiralShape = Field(default_factory=SpiralShape)
    spacing: Spacing = Field(default_factory=Spacing)
    pattern: Pattern = Field(default_factory=Pattern)
    wave: WaveSettings = Field(default_factory=WaveSettings)

    @property
    def has_module(self) -> bool:
        """Whether the model is a plain torch module, which knows nothing of the limits."""
        return self.model not in ("spline", "lines", "wave")

    @property
    def dwell_s(self) -> float:
        return self.dwell_us * 1e-6

    @property
    def echo_time_s(self) -> float | None:
        return None if self.echo_time_ms is None else self.echo_time_ms * 1e-3

    @model_validator(mode="before")
    @classmethod
    def _read_former_keys(cls, values: Any) -> Any:
        return with_todays_keys(values, "trajectory.") if isinstance(values, dict) else values

    @model_serializer(mode="wrap")
    def _write_former_keys(self, handler: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return with_former_keys(handler(self), "trajectory.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if fault := size_fault(self.shots, self.samples):
            raise ValueError(fault)
        if self.echo_time_ms is not None and (self.model != "spline" or self.constraint == "penalty"):
            raise ValueError("echo_time_ms needs model=spline and constraint=projection")
        if self.arguments and not self.has_module:
            raise ValueError(f"arguments are for a model of your own, and not for {self.model}")
        if self.has_module and not self.learn:
            raise ValueError("learn=false keeps the start, and takes no model; freeze the model's parameters instead")
        if list(self.splines) != sorted(set(self.splines)):
            raise ValueError("splines must be listed from coarse to fine")
        return self
