"""The shipped experiments, from their files in ``configs/``.

The commands have Hydra compose those files with the user's own. Python reads them here, without Hydra.
"""

from collections.abc import Mapping
from typing import Any

from omegaconf import OmegaConf

from bjork.commands.config import CONFIGS
from bjork.core.errors import require_known
from bjork.core.settings import Settings
from bjork.core.settings.interpolation import as_config, escaped
from bjork.core.settings.values import Values, defaults, overlaid
from bjork.recon.settings import DEFAULT_RECON, RECONS, default_config

USUAL_EXPERIMENT = "brain256"  # of a Python call


def default_lams() -> Values:
    """Give the ``lam.NAME`` keys, by which an experiment sets the weight of each reconstruction's penalty."""
    configs = {name: default_config(name) for name in RECONS}
    return {name: config["lam"] for name, config in configs.items() if "lam" in config}


def recon_group(name: str) -> Values:
    """Give the ``recon`` keys of a built-in reconstruction. Its ``lam`` and its ``dims`` follow the experiment."""
    references = {"lam": f"${{lam.{name}}}", "dims": "${len:${oc.select:image.matrix,[x,y]}}"}
    config = as_config(default_config(name))
    return {key: references.get(key, default) for key, default in config.items()}


def _read_option(group: str, name: str, choices: dict[str, str]) -> Values:
    """A shipped file, laid over those that its ``defaults`` list. ``choices`` gets the other groups that it picks."""
    options = [path.stem for path in (CONFIGS / group).glob("*.yaml")]
    require_known(group, name, options)
    own: Any = OmegaConf.to_container(OmegaConf.load(CONFIGS / group / f"{name}.yaml"))
    layers = []
    for entry in own.pop("defaults", []):
        if isinstance(entry, Mapping):
            choices |= {key.removeprefix("override /"): option for key, option in entry.items()}
        elif entry != "_self_":
            layers.append(_read_option(group, entry, choices))
    return overlaid(*layers, own)


def stated_by(experiment: str) -> Values:
    """Give what an experiment's own files state, without the groups that it picks."""
    return _read_option("experiment", experiment, {})


def shipped_protocol(name: str) -> Values:
    return _read_option("protocol", name, {})


def shipped_experiments() -> list[str]:
    return [path.stem for path in (CONFIGS / "experiment").glob("*.yaml")]


def own_recon_of(name: str) -> str:
    choices = {"recon": DEFAULT_RECON}
    _read_option("experiment", name, choices)
    return choices["recon"]


def shipped_experiment(name: str, model: type[Settings], recon: str | Mapping[str, Any] | None = None) -> Values:
    """Compose an experiment as ``experiment=NAME`` does, with any other ``recon``. Its references stay open."""
    choices = {"recon": DEFAULT_RECON}
    own = _read_option("experiment", name, choices)
    own_recon = choices.pop("recon")
    groups = {group: _read_option(group, option, {}) for group, option in choices.items()}
    recon = own_recon if recon is None else recon
    groups["recon"] = recon_group(recon) if isinstance(recon, str) else escaped(recon)
    return overlaid(as_config(defaults(model)), {"lam": default_lams()}, groups, own)
