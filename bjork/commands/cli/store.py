"""Hands Python's defaults to Hydra, so that the YAML files need list only some of the keys."""

from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore

from bjork.commands import COMMANDS, Command, command_named
from bjork.commands.cli.user_configs import SHIPPED
from bjork.commands.config import CONFIGS
from bjork.commands.config.experiments import default_lams, recon_group, stated_by
from bjork.core.releases import FORMER_KEYS
from bjork.core.settings.interpolation import as_config
from bjork.core.settings.values import Values, defaults, overlaid
from bjork.recon.settings import RECONS


def _defaults(command: Command) -> Values:
    """One experiment serves all commands that have one, so each of those has the keys of ``train`` too."""
    values = defaults(command.keys)
    if command.has_experiment:
        values = overlaid(defaults(command_named("train").keys) | values, FORMER_KEYS)
    if command.has_experiment or command.builds_recon:
        values["lam"] = default_lams()
    return as_config(values)


def _primary_config(name: str, command: Command) -> Values:
    """What Hydra composes first: the defaults, then the groups, and then the experiment."""
    own = [f"builtin/{name}", *({group: option} for group, option in command.groups.items())]
    if not command.has_experiment:
        return {"defaults": [*own, "_self_"]}
    layers = [*own, "shared", "_self_", {"experiment": "demo"}, {"override hydra/job_logging": "none"}]
    config: dict[str, Any] = {"defaults": layers}
    if "processes" in command.keys.model_fields:
        config["processes"] = "${trainer.devices}"
    return config


def register_defaults() -> None:
    """Store each command's config, and the ``/builtin/brain256`` that users' copies of an earlier file name."""
    store = ConfigStore.instance()
    store.store("brain256", stated_by("brain256"), group="builtin", package="_global_")
    for name in COMMANDS:
        command = command_named(name)
        store.store(name, _defaults(command), group="builtin", package="_global_")
        store.store(name, _primary_config(name, command))
    register_recons(CONFIGS)


def register_recons(configs: Path) -> None:
    """Store each built-in reconstruction that has no file in ``recon/``, so that a new one needs none."""
    store = ConfigStore.instance()
    for name in RECONS:
        for alias in (name, f"{SHIPPED}{name}"):
            store.store(alias, recon_group(name), group="recon")
            if (configs / "recon" / f"{alias}.yaml").exists():
                del store.repo["recon"][f"{alias}.yaml"]
