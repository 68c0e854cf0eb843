"""``bjork.evaluate`` and ``bjork.scantime``."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bjork.commands.api import PathLike, as_optional_path
from bjork.commands.api.arguments import Recon, Scans, call_of, given_scans, overrides_of, recipe_in, recon_choice
from bjork.commands.config.experiments import (
    USUAL_EXPERIMENT,
    own_recon_of,
    shipped_experiment,
    shipped_experiments,
    shipped_protocol,
)
from bjork.commands.config.resolve import inheritance, resolve, settings_of
from bjork.commands.config.sweeps import runs_in
from bjork.commands.jobs import evaluation_job
from bjork.core.kspace.trajectory import Trajectory
from bjork.core.settings.values import overlaid
from bjork.learning.evaluation.compare import Evaluation, compare
from bjork.learning.evaluation.metrics import Metric, own_metrics
from bjork.learning.evaluation.pairings import EvaluationJob
from bjork.learning.evaluation.scan_time_sweep import sweep_scan_times
from bjork.learning.evaluation.scan_times import ScanTimes
from bjork.learning.evaluation.settings import ComparisonSettings, EvaluationSettings, ScanTimeSettings
from bjork.learning.training.result import LEARNED, Run
from bjork.recon.recipe import recipe_for
from bjork.recon.settings import short_name
from bjork.scanner.scanner import Scanner

Contender = str | os.PathLike[str] | Trajectory | Run
Contenders = Contender | Sequence[Contender] | Mapping[str, Contender]
Recons = Recon | Sequence[Recon] | Mapping[str, Recon]
Metrics = Metric | str | Sequence[Metric | str] | Mapping[str, Metric | str]


def _by_name(given: Any, name_of: Callable[[Any], str]) -> dict[str, Any]:
    """One item, a list or a mapping as a mapping. Different objects with one name are numbered."""
    if isinstance(given, Mapping):
        return dict(given)
    items = given if isinstance(given, list | tuple) else [given]
    named: dict[str, Any] = {}
    for item in items:
        name = name_of(item)
        if name in named and named[name] != item:
            name = f"{name} {len(named) + 1}"
        named[name] = item
    return named


def _trajectory_name(item: Contender) -> str:
    if isinstance(item, Run):
        return LEARNED
    return "given" if isinstance(item, Trajectory) else os.fspath(item)


def _recon_name(recon: Recon) -> str:
    return short_name(recipe_for(recon).target)


def _trajectory_or_name(item: Contender) -> Trajectory | str:
    if isinstance(item, Run):
        return item.trajectory
    return item if isinstance(item, Trajectory) else os.fspath(item)


def _job(
    model: type[EvaluationSettings],
    scans: Scans,
    trajectories: Contenders,
    overrides: Mapping[str, Any],
    experiment: str | None,
    recons: Recons | None,
    metrics: Metrics,
    device: str | None,
    region: Any,
    spiral_recon: Recon | None = None,
) -> EvaluationJob:
    contenders = _by_name(trajectories, _trajectory_name)
    runs = {name: item for name, item in contenders.items() if isinstance(item, Run)}
    sources = {name: _trajectory_or_name(item) for name, item in contenders.items()}
    of_runs = [(run.trajectory, run.settings) for run in runs.values()]
    inherited, own_experiment = inheritance(sources.values(), experiment is not None, of_runs)
    if experiment is None:
        experiment = own_experiment if own_experiment and own_experiment in shipped_experiments() else USUAL_EXPERIMENT
    own_recons = {}
    if recons is None and not any(map(runs_in, sources.values())):  # a sweep brings its own
        own_recons = {name: run.recon for name, run in runs.items()}
        recons = next(iter(own_recons.values())) if runs else own_recon_of(experiment)
    named_recons = {} if recons is None else _by_name(recons, _recon_name)
    if isinstance(region, str | os.PathLike):
        overrides, region = {**overrides, "region": os.fspath(region)}, None
    elif region is None and runs and inherited:
        region = next(iter(runs.values())).region

    given = given_scans(scans, split_array=lambda kspace: {"test": kspace})
    names = {"trajectories": list(sources), "recons": None if recons is None else list(named_recons)}
    overrides = overlaid({"data": given.data_keys}, overrides, names)
    first_recon = next(iter(named_recons.values()), None)  # some defaults follow it
    base = shipped_experiment(experiment, model, recon_choice(first_recon))
    values = resolve(base, inherited, overrides, usual_axes=given.dims)
    return evaluation_job(
        call_of(values, overrides, first_recon, spiral_recon, given),
        settings_of(model, values, overrides),
        device or "auto",
        sources,
        runs,
        recons={name: recipe_in(values, recon) for name, recon in named_recons.items()},
        own_recons=own_recons,
        metrics=own_metrics([metrics] if callable(metrics) or isinstance(metrics, str) else metrics),
        region=region,
    )


def evaluate(
    scans: Scans,
    trajectories: Contenders,
    *,
    experiment: str | None = None,
    recons: Recons | None = None,
    fov_mm: float | Sequence[float] | None = None,
    matrix: int | Sequence[int] | None = None,
    shots: int | None = None,
    samples: int | None = None,
    dwell_us: float | None = None,
    scanner: Scanner | None = None,
    device: str | None = None,
    output_dir: PathLike | None = None,
    spiral_recon: Recon | None = None,
    metrics: Metrics = (),
    region: Any = None,
    **settings: Any,
) -> Evaluation:
    """Score each trajectory under each reconstruction, on the same scans with the same noise.

    What you leave out comes from the first run or trajectory that is given, and otherwise from ``brain256``.

    Args:
        scans: a folder, whose test split is scored, or centred complex k-space ``(slice, coil, *shape)``, all of which
            is. ``{"test": …, "val": …}`` gives both yourself. Hand designs are tuned on ``val``, if there is one.
        trajectories: ``Run`` and ``Trajectory`` objects, names of shapes, files, run folders or a sweep's folder.
            ``hand_designs`` stands for every shape that fits. In a list, a run is called ``learned`` and a trajectory
            ``given``. A dictionary names them.
        experiment: a shipped experiment, such as ``site256``. What you leave out then comes from it, and from no run.
            A file or a ``Trajectory`` still gives the named shapes its size.
        recons: modules, or names like ``"cs"``; a dictionary names them. The default is the first ``Run`` object's own,
            those of a sweep's runs, or else the experiment's. Further ``Run`` objects with such a network are then
            scored with their own.
        fov_mm: the field of view in mm, as one value or one for each axis.
        matrix: the image's size in voxels, likewise.
        shots: the readouts of the named shapes.
        samples: the samples in each.
        dwell_us: the time between them, in µs.
        scanner: the limits that the spiral is designed for.
        device: ``"cpu"`` or ``"cuda"``. The default is CUDA where there is one.
        output_dir: where to write the numbers, ``table.tex`` and ``report.html``. By default nothing is written.
        spiral_recon: what all hand designs are tuned under. By default each is tuned under the one that scores it.
        metrics: your own, each ``metric(image, reference)`` on complex ``(1, *shape)`` tensors. A dict names them.
        region: each voxel's weight in the scores, as an array or a file. A run for a region brings its own.
        settings: any other key of ``bjork evaluate --help-all``, with a dictionary for a group: ``baseline="spiral"``,
            ``noise_std=0.01``, ``field={"maps": "simulated"}``.

    Examples:
        >>> import bjork
        >>> scans = bjork.demo_scans(matrix=32, coils=2, split="test")
        >>> size = {"matrix": 32, "shots": 4, "samples": 256}
        >>> result = bjork.evaluate(scans, ["radial", "spiral"], flaws={"slices": 0}, **size)
        >>> result.mean("spiral") > result.mean("radial")
        True
    """
    size = {"shots": shots, "samples": samples, "dwell_us": dwell_us}
    overrides = overrides_of(settings, fov_mm, matrix, trajectory=size, scanner=scanner)
    choices = experiment, recons, metrics, device, region
    job = _job(ComparisonSettings, scans, trajectories, overrides, *choices, spiral_recon)
    return compare(job, as_optional_path(output_dir))


def scantime(
    scans: Scans,
    trajectories: Contenders = "spiral",
    *,
    shots: int | Sequence[int] | None = None,
    samples: int | Sequence[int] | None = None,
    dwell_us: float | Sequence[float] | None = None,
    psnr: float | None = None,
    ssim: float | None = None,
    experiment: str | None = None,
    recons: Recons | None = None,
    fov_mm: float | Sequence[float] | None = None,
    matrix: int | Sequence[int] | None = None,
    scanner: Scanner | None = None,
    device: str | None = None,
    output_dir: PathLike | None = None,
    metrics: Metrics = (),
    region: Any = None,
    protocol: str | Mapping[str, Any] | None = None,
    **settings: Any,
) -> ScanTimes:
    """Score designs against the time of their whole sequences, and name the quickest that is good enough.

    Each named shape is made in every combination of the sizes, and in the size of each run or file. ``noise_std``
    holds for the experiment's dwell time, so a longer one has less noise.

    Args:
        scans: as for ``evaluate``.
        trajectories: named shapes, and runs, trajectories or files, which keep their own size.
        shots: the numbers of shots to try.
        samples: the lengths of a shot to try.
        dwell_us: the dwell times to try, in µs.
        psnr: the least mean PSNR that is good enough, in dB.
        ssim: the least mean SSIM that is.
        experiment: as for ``evaluate``.
        recons: as for ``evaluate``.
        fov_mm: as for ``evaluate``.
        matrix: as for ``evaluate``.
        scanner: the limits. A design that breaks one is marked, and is never the answer.
        device: as for ``evaluate``.
        output_dir: where to write ``scan_time.csv`` and ``scan_time.html``. By default nothing is written.
        metrics: as for ``evaluate``.
        region: as for ``evaluate``.
        protocol: a Cartesian scan to match: ``"mprage_grappa2"``, or the ``protocol`` keys of your own. The designs
            take its contrast and its noise, and without ``shots`` the fewest that are as good are searched for.
        settings: any other key of ``bjork scantime --help-all``, such as ``sequence={"slices": 20}``.

    Examples:
        >>> import bjork
        >>> scans = bjork.demo_scans(matrix=32, coils=2, split="test")
        >>> times = bjork.scantime(scans, "radial", matrix=32, shots=[2, 32, 48], samples=[256], psnr=30)
        >>> len(times.quickest().trajectory.k)
        32
    """
    sizes = {"shots": shots, "samples": samples, "dwell_us": dwell_us}
    sweep = {name: np.ravel(values).tolist() for name, values in sizes.items() if values is not None}
    target = {"psnr": psnr, "ssim": ssim}
    protocol = shipped_protocol(protocol) if isinstance(protocol, str) else protocol
    overrides = overrides_of(settings, fov_mm, matrix, sweep=sweep, target=target, protocol=protocol, scanner=scanner)
    job = _job(ScanTimeSettings, scans, trajectories, overrides, experiment, recons, metrics, device, region)
    return sweep_scan_times(job, as_optional_path(output_dir))
