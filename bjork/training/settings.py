"""Settings for a training run."""

from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from bjork.settings import Settings
from bjork.simulation.experiment import Experiment

Decay = Annotated[float, Field(ge=0, lt=1)]


class TrainerSettings(Settings):
    """docs/configuration.md describes each key."""

    max_steps: PositiveInt | None = None
    epochs: PositiveFloat | None = None
    batch_size: PositiveInt = 1
    slices_at_once: PositiveInt | None = None
    loss: Literal["log_magnitude", "log_complex", "l2", "l1_l2"] = "log_magnitude"
    step_size_per_m: PositiveFloat = 3
    step_falloff: NonNegativeFloat = 0
    network_step_size: PositiveFloat = 1e-3
    schedule: Literal["cosine", "constant"] = "cosine"
    adam_betas: tuple[Decay, Decay] = (0.9, 0.99)
    clip: Annotated[float, Field(ge=1)] | None = 2
    validate_every_steps: PositiveInt = 100
    validation_slices: PositiveInt | None = 64
    test_slices: NonNegativeInt | None = 64
    accelerator: Literal["auto", "cpu", "cuda"] = "auto"
    devices: PositiveInt = 1
    num_nodes: PositiveInt = 1

    @model_validator(mode="after")
    def _has_an_end(self) -> "TrainerSettings":
        if self.max_steps is None and self.epochs is None:
            raise ValueError("set max_steps or epochs")
        return self


class CheckpointSettings(Settings):
    every_steps: PositiveInt = 100


class LoggerSettings(Settings):
    """The CSV log is always written. ``wandb`` adds Weights & Biases."""

    kind: Literal["csv", "wandb"] = "csv"
    project: str = "bjork"
    entity: str | None = None
    mode: Literal["auto", "online", "offline"] = "auto"
    send_images: bool = False
    send_paths: bool = False


class Training(Experiment):
    """``recon`` records how the reconstruction was built, for the checkpoint."""

    recon: dict[str, Any]
    trainer: TrainerSettings
    checkpoint: CheckpointSettings
    logger: LoggerSettings
    seed: NonNegativeInt = 0
