"""Settings for a training run."""

from typing import Annotated, Any, Literal, get_args

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from bjork.core.settings import Accelerator, Follows, ImportPath, Processes, Settings, UserPath, key
from bjork.learning.simulation.settings import Experiment
from bjork.recon.settings import RECON_IS_MODL
from bjork.trajectory.settings import STARTS_FROM_SPIRAL, STARTS_FROM_SPOKES

Decay = Annotated[float, Field(ge=0, lt=1)]
BuiltInLoss = Literal["log_magnitude", "log_complex", "l2", "l1_l2", "ssim"]


class TrainerSettings(Settings):
    max_steps: PositiveInt | None = key(None, "The length of the run; it overrules epochs")
    epochs: PositiveFloat | None = key(None, "The length of the run, in passes over the training slices")
    batch_size: PositiveInt = key(1, "Slices in a step, over all processes together", le=4096)
    slices_at_once: PositiveInt | None = key(
        None, "Lower it to save memory: the gradient is summed over micro-batches; null is 2 on a CPU, and all on a GPU"
    )
    in_parts: bool = key(
        True, "Learn 3D lines on a few planes, and waves on one period, where the scan falls apart into subvolumes"
    )
    virtual_coils: PositiveInt | None = key(
        None, "Compress the coils to this many in the steps of learning alone, which speeds those up"
    )
    loss: BuiltInLoss | ImportPath = key(
        Follows(RECON_IS_MODL, "l1_l2", "log_magnitude"),
        "What is minimised; log_magnitude is minus the PSNR, and your own takes (image, reference)",
    )
    loss_arguments: dict[str, Any] = key({}, "Those of your own loss's class, or further ones of its function")
    region: UserPath | None = key(None, "A file with each voxel's weight in a built-in loss, such as a mask")
    learning_rate: PositiveFloat | None = key(
        None, "Adam's step in the units of the model's parameters; null is step_size_per_m, or 0.01 for a module"
    )
    step_size_per_m: PositiveFloat = key(
        Follows(STARTS_FROM_SPOKES, 20, 3), "Adam's step for the trajectory; spokes have far to go"
    )
    step_falloff: NonNegativeFloat = key(
        Follows(STARTS_FROM_SPIRAL, 1.5, 0), "At n splines that step is multiplied by (coarsest / n)^this"
    )
    network_step_size: PositiveFloat = key(1e-3, "Adam's step for a reconstruction's parameters")
    patch_steps: NonNegativeInt = key(900, "Steps on patches, which warm up the denoiser of a new modl or unn")
    schedule: Literal["cosine", "constant"] = key("cosine", "How the steps change; cosine warms up for ten steps")
    adam_betas: tuple[Decay, Decay] = key((0.9, 0.99), "Adam's memory of the gradient and of its square")
    clip: Annotated[float, Field(ge=1)] | None = key(2, "A gradient is cut to this many times its recent length")
    validate_every_steps: PositiveInt = key(100, "How often to validate; the best state is the one that is kept")
    validation_slices: PositiveInt | None = key(64, "The most slices to validate on; null is all")
    test_slices: NonNegativeInt | None = key(64, "The most test slices in the report; 0 leaves them untouched")
    accelerator: Accelerator = key("auto", "The kind of device; auto is CUDA where there is one")
    devices: Processes = key(1, "Processes on each node, each with its own device")
    num_nodes: Processes = key(1, "Machines")

    @model_validator(mode="after")
    def _consistent(self) -> "TrainerSettings":
        if self.max_steps is None and self.epochs is None:
            raise ValueError("set max_steps or epochs")
        is_built_in = self.loss in get_args(BuiltInLoss)
        if self.loss_arguments and is_built_in:
            raise ValueError(f"loss_arguments are for a loss of your own, and not for {self.loss}")
        if self.region and not is_built_in:
            raise ValueError("region weights a built-in loss, and not one of your own")
        return self


class CheckpointSettings(Settings):
    every_steps: PositiveInt = key(100, "How much work a killed run can lose")


class LoggerSettings(Settings):
    kind: Literal["csv", "wandb"] = key("csv", "log.csv is always written; wandb adds Weights & Biases")
    project: str = key("bjork", "The W&B project")
    entity: str | None = key(None, "The W&B team")
    mode: Literal["auto", "online", "offline"] = key("auto", "auto is online only if you are logged in")
    send_images: bool = key(False, "Send the report's figures to W&B")
    send_paths: bool = key(False, "Send settings that may hold paths to W&B")


class Training(Experiment):
    recon: dict[str, Any] = key({}, "The reconstruction's _target_ and arguments, for the checkpoint")
    based_on: str | None = key(None, "The experiment whose lam keys evaluate takes for the run; null is the one picked")
    trainer: TrainerSettings
    checkpoint: CheckpointSettings
    logger: LoggerSettings
    seed: NonNegativeInt = key(0, "Draws the order of the training slices, their variations and noise, and a network")
