"""``bjork.learn``."""

import hashlib
from collections.abc import Sequence
from typing import Any

from torch import nn

from bjork.commands.api import PathLike, as_optional_path
from bjork.commands.api.arguments import Recon, Scans, call_of, given_scans, overrides_of, recon_choice
from bjork.commands.config.experiments import USUAL_EXPERIMENT, shipped_experiment
from bjork.commands.config.resolve import implied_by_training, resolve, settings_of
from bjork.commands.jobs import training_job
from bjork.core.kspace.trajectory import Trajectory
from bjork.core.settings.values import flatten, overlaid
from bjork.data.datasets.array_slices import HeldOut
from bjork.learning.losses import Loss
from bjork.learning.plugins import path_of
from bjork.learning.settings import Training
from bjork.learning.training.module_model import MODELS_OWN_START, positions_of
from bjork.learning.training.result import Run
from bjork.learning.training.run import train
from bjork.scanner.scanner import Scanner
from bjork.trajectory.designs.table import HAND_DESIGNS


def _name_of_start(init: PathLike | Trajectory | None) -> str | None:
    """A run records its start by name, so an object is named after its content."""
    if isinstance(init, Trajectory):
        content_hash = hashlib.sha256(init.k.tobytes()).hexdigest()
        return f"object {content_hash[:16]}"
    return None if init is None else str(init)


def _name_of_plugin(plugin: object) -> str | None:
    """A run records a model and a loss by their import paths."""
    return plugin if plugin is None or isinstance(plugin, str) else path_of(plugin)


def learn(
    scans: Scans = None,
    *,
    experiment: str = USUAL_EXPERIMENT,
    fov_mm: float | Sequence[float] | None = None,
    matrix: int | Sequence[int] | None = None,
    shots: int | None = None,
    samples: int | None = None,
    dwell_us: float | None = None,
    init: PathLike | Trajectory | None = None,
    steps: int | None = None,
    recon: Recon | None = None,
    scanner: Scanner | None = None,
    output_dir: PathLike | None = None,
    spiral_recon: Recon | None = None,
    model: nn.Module | str | None = None,
    loss: Loss | str | None = None,
    learning_rate: float | None = None,
    **settings: Any,
) -> Run:
    """Learn a trajectory. What you leave out comes from the experiment, as for ``bjork train``.

    Args:
        scans: a folder, or centred complex k-space ``(slice, coil, *shape)`` that covers ``fov_mm``. A tenth of an
            array's slices is held out for validation. ``{"train": …, "val": …, "test": …}`` gives the splits yourself.
            An experiment on the bundled brain, such as ``demo``, needs none.
        experiment: a shipped experiment, such as ``brain256``, ``site256`` or ``demo``.
        fov_mm: the field of view in mm, as one value or one for each axis.
        matrix: the image's size in voxels, likewise. An array is resampled to it.
        shots: the number of readouts.
        samples: the samples in each.
        dwell_us: the time between samples, in µs.
        init: the start: a name as for ``named_trajectory``, or a file or a ``Trajectory``, whose own size applies.
        steps: the length of the run. Under ``brain256`` it is 1200 from a spiral, 800 from another start, and 300 for
            the slower reconstructions: cs, adaptive, modl and unn.
        recon: any module that maps ``(operator, samples)`` to an image, or a name like ``"cs"``. If it has parameters,
            they are trained in place.
        scanner: the limits, in place of all of the experiment's.
        output_dir: a run folder, for the checkpoint and the report. The same call resumes it. By default there is none.
        spiral_recon: what the start and the baselines are tuned under, in place of ``trajectory.tune_with``.
        model: a torch module whose call, with no argument, returns ``(shots, samples, dims)`` in 1/m; or a name as for
            ``trajectory.model``. It is trained in place. The result is its trajectory wherever that is legal.
        loss: ``loss(image, reference)``, which takes complex ``(batch, *shape)`` and returns a scalar; or a name as for
            ``trainer.loss``. Your own also chooses the best step.
        learning_rate: Adam's, in the units of the model's parameters. It is 0.01 for a module unless you give it.
        settings: any other key of ``bjork train --help-all``, with a dictionary for a group: ``noise_std=0.01``,
            ``seed=1``, ``trainer={"batch_size": 4}``.

    Examples:
        >>> import bjork
        >>> scans = bjork.demo_scans(matrix=32, coils=2)
        >>> size = {"matrix": 32, "shots": 4, "samples": 64, "dwell_us": 20}
        >>> run = bjork.learn(scans, init="radial", steps=10, trajectory={"tune": False}, **size)
        >>> run.trajectory.k.shape
        (4, 64, 2)
        >>> run.scores["val"]["learned"].psnr > run.scores["val"]["radial"].psnr
        True
    """
    given = given_scans(scans, split_array=HeldOut)
    start = init if isinstance(init, Trajectory) else None
    module = None if isinstance(model, str) else model
    size = {"shots": shots, "samples": samples, "dwell_us": dwell_us}
    trajectory = {"init": _name_of_start(init), "model": _name_of_plugin(model), **size}
    trainer = {"max_steps": steps, "loss": _name_of_plugin(loss), "learning_rate": learning_rate}
    named = overrides_of(settings, fov_mm, matrix, trajectory=trajectory, trainer=trainer, scanner=scanner)
    overrides = overlaid({"data": given.data_keys}, named)
    added = implied_by_training(experiment, flatten(overrides))
    starts_from_module = module is not None and "init" not in overrides["trajectory"]
    if starts_from_module:
        added["trajectory"] = {"init": MODELS_OWN_START, "init_kind": "other"}

    base = shipped_experiment(experiment, Training, recon_choice(recon))
    values = resolve(base, added, overrides, usual_axes=given.dims, start=start)
    training = settings_of(Training, values, overrides)
    if start:
        start.require_geometry(training.image, "init")
    if module is not None:
        own_k = positions_of(module, training.image.dims).numpy(force=True)
        own = Trajectory(own_k, training.trajectory.dwell_s, training.image)
        start = own if starts_from_module else start
        if training.trajectory.init in HAND_DESIGNS:
            sized = overlaid(added, {"trajectory": dict(zip(("shots", "samples"), own.k.shape))})
            training = settings_of(Training, resolve(base, sized, overrides, usual_axes=given.dims), overrides)

    call = call_of(values, overrides, recon, spiral_recon, given)
    own_loss = None if isinstance(loss, str) else loss
    job = training_job(call, training, as_optional_path(output_dir), start, own_loss, module)
    return train(job)
