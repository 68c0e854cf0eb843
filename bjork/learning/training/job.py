"""All that one training run is given, and digests of the files and the user's code among that.

Checkpoints hold those digests. So the way that one is computed must not change, unless its key does too.
"""

import hashlib
import json
import math
import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import astuple, dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import nn

from bjork.core.errors import BjorkError
from bjork.core.files import sha256_of
from bjork.core.kspace.trajectory import Trajectory
from bjork.core.notes import warn
from bjork.core.settings.values import flatten
from bjork.data.datasets.dataset import KspaceBySplit
from bjork.learning.evaluation.tuning import TuneWith
from bjork.learning.losses import ImageLoss, OwnLoss, TrainingLoss
from bjork.learning.plugins import code_digest
from bjork.learning.settings import Training
from bjork.learning.simulation.slices import Slices
from bjork.learning.training.folder import RunFolder
from bjork.scanner.girf import Girf

Digests = dict[str, str | float]
CODE = "the code of "
SAME_LOSS = 1e-3


@dataclass(frozen=True)
class TrainingJob:
    """Its settings are resolved. The arrays, the start and the model stand in for the keys that would give them."""

    settings: Training
    recon: nn.Module
    tune_with: TuneWith
    folder: RunFolder | None
    arrays: KspaceBySplit | None = None
    start: Trajectory | None = None
    given_keys: Collection[str] = ()
    loss: TrainingLoss = field(default_factory=ImageLoss)
    model: nn.Module | None = None


def _of_arrays(arrays: Iterable[np.ndarray]) -> str:
    """In single precision, so that rounding on another machine rarely counts."""
    digest = hashlib.sha256()
    for values in arrays:
        digest.update(np.ascontiguousarray(values, np.complex64).data)
    return digest.hexdigest()[:16]


def _of_files(paths: Iterable[Path]) -> str:
    return hashlib.sha256("".join(map(sha256_of, paths)).encode()).hexdigest()[:16]


def _b0_files(slices: Slices) -> list[Path]:
    given = slices.field.stored
    return [slices.source.companion(index, given, ".npy") for index in range(len(slices))] if given else []


def _named_files(job: TrainingJob) -> dict[str, Path]:
    """Those that the arguments of plug-ins name."""
    settings = job.settings
    arguments = {
        "recon": settings.recon,
        "trajectory.arguments": settings.trajectory.arguments,
        "trainer.loss_arguments": settings.trainer.loss_arguments,
    }
    paths = {key: os.path.expanduser(value) for key, value in flatten(arguments).items() if isinstance(value, str)}
    return {key: Path(path) for key, path in paths.items() if os.path.isfile(path) and Path(path).suffix}


@torch.no_grad()
def loss_of_fixed_images(job: TrainingJob) -> float:
    """Try the loss out. Its value also shows a change in a function's closure, its arguments or its weights."""
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        reference, error = torch.randn(2, 1, *job.settings.image.matrix, dtype=torch.complex64) / 4
        return float(job.loss(reference + error / 10, reference))


def digests_of(
    job: TrainingJob, girf: Girf, start: Trajectory | None, model: nn.Module | None, splits: Iterable[Slices]
) -> Digests:
    """Hash all such things, by the names that messages use. A hand design or a model's own start is None."""
    settings = job.settings
    digests: Digests = {key: _of_files([path]) for key, path in _named_files(job).items()}
    if settings.girf:
        digests["girf"] = _of_arrays(vars(girf).values())
    if coil := settings.scanner.coil:
        digests["scanner.asc"] = hashlib.sha256(json.dumps(astuple(coil)).encode()).hexdigest()[:16]
    if b0_files := dict.fromkeys(path for slices in splits for path in _b0_files(slices)):
        digests["field.maps"] = _of_files(filter(Path.is_file, b0_files))
    if start is not None:
        digests["trajectory.init"] = _of_arrays([start.k, np.array(start.dwell_s)])
    if settings.trainer.region:
        digests["trainer.region"] = _of_files([settings.trainer.region])
    if "." in settings.trainer.loss:
        digests["trainer.loss"] = loss_of_fixed_images(job)

    own_loss = [job.loss.function] if isinstance(job.loss, OwnLoss) else []
    of_model = model.modules() if model else []
    plugins = {"recon": job.recon.modules(), "trajectory.model": of_model, "trainer.loss": own_loss}
    for key, layers in plugins.items():
        if code := "".join(dict.fromkeys(map(code_digest, layers))):
            digests[CODE + key] = code
    return digests


def _is_same(then: str | float, now: str | float) -> bool:
    if isinstance(then, float) and isinstance(now, float):
        return math.isclose(then, now, rel_tol=SAME_LOSS) or (math.isnan(then) and math.isnan(now))
    return then == now


def require_same_digests(then: Mapping[str, str | float], now: Digests, folder: Path) -> None:
    """Refuse to go on with changed files. Changed code, which may be the mend of a fault, gives a warning."""
    changed = [key for key in now if key in then and not _is_same(then[key], now[key])]
    if contents := [key for key in changed if not key.startswith(CODE)]:
        raise BjorkError(
            f"the content of {', '.join(contents)} has changed since the run in {folder} began; "
            "restore it to resume the run, or choose another output_dir"
        )
    for key in changed:
        warn(f"{key.capitalize()} has changed since the run began, so its steps so far had other code.", about="scores")
