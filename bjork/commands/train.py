"""``bjork train``."""

from pathlib import Path
from typing import TYPE_CHECKING

from bjork.commands import Command
from bjork.core.settings import Settings, UserPath, key
from bjork.core.settings.values import flatten, typed
from bjork.learning.settings import Training

if TYPE_CHECKING:
    from bjork.commands.cli.request import Request


class OutputKeys(Settings):
    output_dir: UserPath | None = key(None, "Where results go; null is a folder in outputs/, named after the settings")


class TrainKeys(Training, OutputKeys):
    @property
    def training(self) -> Training:
        """Without the folder, which is no part of a run's settings."""
        return typed(Training, {name: getattr(self, name) for name in Training.model_fields})


def run_folder(request: "Request") -> Path:
    from bjork.learning.training.folder import default_folder

    keys = request.settings(TrainKeys)
    if keys.output_dir is not None:
        return keys.output_dir / request.sweep_label
    return default_folder(keys.training.model_dump(mode="json"), request.sweep_label, request.given_keys)


def complete(request: "Request") -> "Request":
    from bjork.commands.config.resolve import implied_by_training

    overrides = {key: value for key, value in flatten(request.composed).items() if key in request.given_keys}
    return request.with_stored(implied_by_training(request.experiment or "none", overrides))


def run(request: "Request") -> None:
    from bjork.commands.cli.recons import call_of
    from bjork.commands.jobs import training_job
    from bjork.learning.training.folder import RunFolder
    from bjork.learning.training.run import train

    folder = RunFolder(run_folder(request))
    result = train(training_job(call_of(request), request.settings(TrainKeys).training, folder.path))
    if not result.scores:  # another process of the job speaks for it
        return
    if result.already_finished:
        print(f"The run in {folder.path} is already finished; nothing was changed.")
    print(f"\n{result}\n")
    print(f"Trajectory: {folder.trajectory}")
    print(f"Report: {folder.report}")


USUAL_KEYS = """
    output_dir data.root data.test_from_val data.contrasts data.slices data.resample data.virtual_coils data.workers
    image.matrix image.fov_mm noise_std field.maps
    trajectory.init trajectory.shots trajectory.samples trajectory.dwell_us trajectory.tune trajectory.learn
    scanner.max_gradient_mT_per_m scanner.max_slew_T_per_m_per_s scanner.max_stimulation sequence.kind sequence.tr_ms
    trainer.max_steps trainer.epochs trainer.batch_size trainer.loss trainer.step_size_per_m
    trainer.slices_at_once trainer.accelerator trainer.devices seed
"""
COMMAND = Command(
    TrainKeys,
    run,
    "experiment=brain256 data.root=DIR recon=cs output_dir=RUN",
    usual_keys=USUAL_KEYS,
    builds_recon=True,
    complete=complete,
)
