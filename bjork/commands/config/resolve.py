"""An experiment, a stored run and overrides go in, and settings come out. Later ones overrule earlier ones."""

import logging
import math
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from bjork.commands.config.experiments import default_lams
from bjork.core import releases
from bjork.core.errors import BjorkError, naming, suggest
from bjork.core.kspace.trajectory import Trajectory
from bjork.core.notes import warn
from bjork.core.settings import Settings, axes_of, is_single
from bjork.core.settings.interpolation import as_config, decided, decided_key, escaped
from bjork.core.settings.values import Values, default_of, flatten, nested, overlaid, typed, without_key, without_none
from bjork.data.formats.run_folder import StoredRun
from bjork.learning.settings import Training
from bjork.learning.simulation.settings import Experiment
from bjork.scanner.asc import EXAMPLE
from bjork.scanner.scanner import Scanner
from bjork.scanner.sequence.sequencer import Sequencer
from bjork.scanner.sequence.settings import OF_MPRAGE, SequenceSettings
from bjork.trajectory.designs.kinds import kind_of
from bjork.trajectory.settings import ALL_DESIGNS, KINDS_OF_NAMES, StartKind, TrajectorySettings

log = logging.getLogger(__name__)
S = TypeVar("S", bound=Settings)
IMAGE_KEYS = ("matrix", "fov_mm")
# One experiment serves train, evaluate and prepare, so each passes over the keys that only the others have a use for.
SHARED_KEYS = {"lam", "output_dir", *Training.model_fields}
TUNE_WITH = "trajectory.tune_with"


def image_axes(values: Mapping[str, Any]) -> int | None:
    """Count the axes that a matrix or a field of view lists. The result is None if both are single values."""
    return axes_of(decided_key(values, f"image.{key}") for key in IMAGE_KEYS)


def _with_all_axes(values: Values, usual_axes: int | None) -> Values:
    """A single matrix or field of view serves the axes of the other."""
    if not isinstance(values.get("image"), Mapping):
        return values
    image = {key: decided_key(values, f"image.{key}") for key in IMAGE_KEYS}
    dims = axes_of(image.values()) or usual_axes or 2
    lists = {key: [value] * dims for key, value in image.items() if value is not None and is_single(value)}
    return overlaid(values, {"image": escaped(lists)})


def _kind_of_start(init: str | Trajectory) -> StartKind:
    if isinstance(init, Trajectory):
        return kind_of(init)
    if init in KINDS_OF_NAMES:
        return KINDS_OF_NAMES[init]
    try:
        return kind_of(Trajectory.read(init))
    except BjorkError:  # whoever needs the start says what is wrong with it
        return "other"


def _with_kind_of_start(values: Values, start: Trajectory | None) -> Values:
    if not isinstance(values.get("trajectory"), Mapping) or values["trajectory"].get("init_kind"):
        return values
    kind = _kind_of_start(start or str(decided_key(values, "trajectory.init")))
    return overlaid(values, {"trajectory": {"init_kind": kind}})


def resolve(
    experiment: Mapping[str, Any],
    run: Mapping[str, Any] | None = None,
    overrides: Mapping[str, Any] | None = None,
    usual_axes: int | None = None,
    complete: bool = True,
    start: Trajectory | None = None,
) -> Values:
    """Lay the three over each other, and decide every default that follows another key.

    Args:
        experiment: all keys, as ``shipped_experiment`` or Hydra composes them. Only these may hold references.
        run: what is taken over from a stored run, or follows from the overrides.
        usual_axes: those of an image whose matrix and field of view are both single values. By default it has the
            axes that it had before the overrides.
        complete: whether a value that is missing is an error.
        start: it stands in for ``trajectory.init``.
    """
    below = overlaid(releases.with_todays_keys(experiment), escaped(releases.with_todays_keys(run or {})))
    if overrides and "image" in overrides:
        usual_axes = usual_axes or image_axes(below)
    values = overlaid(below, escaped(releases.with_todays_keys(overrides or {})))
    values = _with_kind_of_start(values, start)
    return decided(releases.with_former_keys(_with_all_axes(values, usual_axes)), complete)


def settings_of(model: type[S], values: Mapping[str, Any], overrides: Mapping[str, Any] | None = None) -> S:
    """Check the values that one job has a use for. A key that a Python call ``overrides`` is never passed over."""
    unused = (SHARED_KEYS - set(model.model_fields) - set(overrides or ())) | {"lam"}
    for name in set(values["lam"]) - set(default_lams()):
        if name in (overrides or {}).get("lam", ()):
            raise BjorkError(f"unknown key lam.{name}. {suggest(name, default_lams())}")
    return typed(model, {name: value for name, value in values.items() if name not in unused})


def chooses_tune_with(values: Mapping[str, Any], given_keys: Collection[str]) -> bool:
    """Tell whether the user has chosen what the hand designs are tuned under, in the call or in a config file."""
    usual = as_config(default_of(TrajectorySettings.model_fields["tune_with"]))
    with_usual = {"recon": escaped(values["recon"]), "usual": usual}
    return TUNE_WITH in given_keys or flatten(values)[TUNE_WITH] != decided_key(with_usual, "usual")


def _scanner_for(source: str, learned_for: Mapping[str, Any] | None, given: Scanner | Mapping[str, Any]) -> Scanner:
    if isinstance(given, Scanner):
        now = given.model_dump(mode="json")
        differing = [f"scanner.{key}={value}" for key, value in (learned_for or {}).items() if value != now.get(key)]
        if differing:
            warn(f"{source} was learned with {', '.join(differing)}, which is not what you give now.", about="job")
        return given
    if not learned_for:
        return typed(Scanner, given, "scanner.")

    keys = dict(learned_for)
    usual_vendor = Scanner.model_fields["vendor"].default
    learned_vendor = keys.get("vendor", usual_vendor)
    if given.get("vendor", learned_vendor) != learned_vendor:  # its rasters and pauses change with it
        keys = {name: value for name, value in keys.items() if name not in Scanner.defaults_for_ge()}
    keys |= given
    asc = keys.get("asc")
    if "asc" not in given and asc not in (None, EXAMPLE) and not os.path.isfile(str(asc)):
        raise BjorkError(
            f"{source} was learned for a scanner whose gradient file {asc} is gone; "
            "put it back, give its new place as scanner.asc, or name another scanner"
        )
    with naming(source):
        scanner = typed(Scanner, keys, "scanner.")
    log.info("The limits are those of the scanner that %s was learned for.", source)
    return scanner


def _sequence_keys(run_settings: Mapping[str, Any]) -> Values:
    """The usual flip angle is left out, so that it follows the kind of sequence."""
    keys = dict(run_settings.get("sequence", {}))
    usual = typed(SequenceSettings, {"kind": keys.get("kind", "gradient_echo")})
    return without_key(keys, "flip_deg") if keys.get("flip_deg") == usual.flip_deg else keys


def sequencer_for(
    source: Path | None,
    trajectory: Trajectory | None,
    scanner: Scanner | Mapping[str, Any] | None,
    overrides: Mapping[str, Any],
) -> Sequencer:
    """Resolve the settings of ``check`` and ``export``. ``overrides`` are the caller's ``sequence`` keys.

    A run gives the others. The trajectory, or else its run, gives the scanner, unless the caller changes that.
    """
    run = StoredRun.find(source) if source else None
    stored = run.settings if run else {}
    learned_for = (trajectory.learned_for if trajectory else None) or stored.get("scanner")
    chosen = _scanner_for(str(source or "the trajectory"), learned_for, scanner or {})
    for_maps = {"calibration": True} if stored.get("maps") == "calibration" else {}
    settings = typed(SequenceSettings, overlaid(_sequence_keys(stored), for_maps, overrides))
    if settings.kind != "mprage" and (idle := [f"sequence.{name}" for name in OF_MPRAGE if name in overrides]):
        warn(f"{', '.join(idle)} can have no effect without sequence.kind=mprage.", about="job")
    return Sequencer(chosen, settings)


class Inheritance(NamedTuple):
    """Keys that lie between the experiment's and the caller's, and the name of a run's experiment."""

    values: Values
    experiment: str | None = None


def size_of(trajectory: Trajectory) -> Values:
    """Give the keys with which a hand design takes the same scan time."""
    shots, samples, _ = trajectory.k.shape
    size = {"shots": shots, "samples": samples, "dwell_us": round(trajectory.dwell_s * 1e6, 9)}
    return {"trajectory": without_none({**size, "readout_axis": trajectory.readout_axis})}


def _inherited_from(trajectory: Trajectory, run_settings: Mapping[str, Any]) -> Values:
    """A run gives its experiment, and any trajectory its grid and its size."""
    experiment = {name: value for name, value in run_settings.items() if name in Experiment.model_fields}
    size = size_of(trajectory)

    # How the run's start was tuned says nothing of the baselines here.
    experiment = without_key(releases.with_todays_keys(experiment), TUNE_WITH)

    if "data" in experiment:
        experiment["data"] |= releases.scans_as_they_were(experiment["data"])

    if experiment.get("sequence", {}).get("kind") == "mprage":
        experiment["t1_recovery"] = releases.with_former_simulation(run_settings)["t1_recovery"]
    elif "sequence" in experiment:  # if it is now scored as an MPRAGE, then as export would play it
        experiment = without_key(experiment, "t1_recovery") | {"sequence": _sequence_keys(run_settings)}

    if region := run_settings.get("trainer", {}).get("region"):
        experiment["region"] = region

    # The noise is stated for the run's dwell time, which differs if the run started from a file.
    run_dwell_us = experiment.get("trajectory", {}).get("dwell_us")
    if run_dwell_us and not experiment.get("noise_dwell_us"):
        noise_ratio = math.sqrt(run_dwell_us / size["trajectory"]["dwell_us"])
        experiment["noise_std"] = experiment.get("noise_std", 0) * noise_ratio
    return overlaid(experiment, size, {"image": trajectory.geometry.model_dump(mode="json")})


def _first_own(sources: Iterable[Trajectory | str]) -> Trajectory | None:
    for source in sources:
        if isinstance(source, Trajectory):
            return source
        if source != ALL_DESIGNS and Path(source).expanduser().exists():
            return Trajectory.read(source)
    return None


def inheritance(
    sources: Iterable[Trajectory | str],
    names_experiment: bool,
    runs: Sequence[tuple[Trajectory, Mapping[str, Any]]] = (),
) -> Inheritance:
    """Take over from the first run object, or else the first run folder, or else the first file or trajectory.

    If the caller names an experiment, a run gives nothing, and another trajectory only its size.
    """
    own = [source for source in sources if source not in KINDS_OF_NAMES]
    if not runs and (stored := StoredRun.first_among(source for source in own if isinstance(source, str))):
        runs = [(stored.trajectory, stored.settings)]
    if runs:
        trajectory, settings = runs[0]
        if names_experiment:
            return Inheritance({})
        return Inheritance(_inherited_from(trajectory, settings), releases.experiment_of(settings))
    first = _first_own(own)
    if first is None:
        return Inheritance({})
    return Inheritance(size_of(first) if names_experiment else _inherited_from(first, {}))


def implied_by_training(experiment: str, overrides: Mapping[str, Any]) -> Values:
    """Record the experiment, and let given epochs overrule its steps. The overrides are by their dotted keys."""
    implied: Values = {"based_on": experiment}
    if overrides.get("trainer.epochs"):
        implied["trainer.max_steps"] = None
    return nested({key: value for key, value in implied.items() if key not in overrides})
