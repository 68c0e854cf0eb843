"""One command as the user gave it. Hydra composes its files and overrides, and ``config/`` resolves them."""

import copy
import functools
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NoReturn, Self, TypeVar, get_args, get_origin

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from bjork.commands import command_named
from bjork.commands.cli.arguments import override_key
from bjork.commands.cli.groups import config_files, group_options
from bjork.commands.cli.store import register_defaults, register_recons
from bjork.commands.cli.user_configs import Configs, merged_configs
from bjork.commands.config import CONFIGS
from bjork.commands.config.resolve import image_axes, resolve, settings_of
from bjork.core.errors import BjorkError, suggest
from bjork.core.releases import todays_keys
from bjork.core.settings import VERBATIM, Settings
from bjork.core.settings.interpolation import decided_key
from bjork.core.settings.values import Values, keys_of, typed
from bjork.recon.settings import RECONS, short_name

S = TypeVar("S", bound=Settings)
IMAGE_OVERRIDES = ("image.matrix", "image.fov_mm")

register_defaults()

LIST_ITEM = re.compile(r"""\s*('[^']*'|"[^"]*"|[^,]+)""")


@dataclass(frozen=True)
class Request:
    """A command and its arguments. ``bare`` are the trajectories that were named without a key.

    ``stored`` is what is taken over from a stored run, or follows from the overrides. None of it is among them.
    """

    command: str
    overrides: tuple[str, ...] = ()
    config_dir: Path | None = None
    sweep_label: str = ""
    bare: tuple[str, ...] = ()
    stored: Mapping[str, Any] = field(default_factory=dict)

    @functools.cached_property
    def configs(self) -> Configs:
        return merged_configs(self.config_dir) if self.config_dir else Configs(CONFIGS, {})

    def groups(self) -> dict[str, list[str]]:
        return group_options(self.command, self.config_dir)

    @property
    def _choices(self) -> Mapping[str, str | None]:
        return self._composition[1]

    @property
    def experiment(self) -> str | None:
        return self._choices.get("experiment")

    @functools.cached_property
    def recon(self) -> str:
        """The name of the reconstruction that ``recon=`` or the experiment picks."""
        choice = self._choices.get("recon")
        target = decided_key(self.composed, "recon._target_")
        has_other_target = choice in RECONS and target != RECONS[choice].target  # it was set apart from the group
        if has_other_target or choice is None:
            return short_name(str(target))
        return choice

    @property
    def given_keys(self) -> set[str]:
        """The dotted keys and the groups that the overrides set."""
        return todays_keys(map(override_key, self.overrides))

    def sets(self, key: str) -> bool:
        """Tell whether an override sets a key, or one of its groups."""
        return any(key == set_key or key.startswith(f"{set_key}.") for set_key in self.given_keys)

    def has_own_file(self, name: str) -> bool:
        """Tell whether the user's config folder holds ``GROUP/NAME``, with any suffix."""
        folder = self.config_dir
        if folder is None:
            return False
        return any(path.relative_to(folder).with_suffix("") == Path(name) for path in config_files(folder))

    def after(self, *overrides: str) -> Self:
        """Add overrides, which the user's own overrule."""
        return replace(self, overrides=(*overrides, *self.overrides))

    @property
    def overrides_for_hydra(self) -> list[str]:
        """``+group.key`` adds a key or sets it, so that a command keeps working once that key has a default."""
        return [f"+{text}" if re.match(r"\+\w+(\.\w+)+=", text) else text for text in self.overrides]

    @functools.cached_property
    def _composition(self) -> tuple[Values, Mapping[str, str | None]]:
        overrides = self.overrides_for_hydra
        # Hydra takes a key for a group if any command has a group of that name, as with trajectory=FILE.
        own_keys = set(command_named(self.command).keys.model_fields) - set(self.groups())
        like_groups = {key for key in own_keys if (self.configs.folder / key).is_dir()}
        set_by_hand = [text for text in overrides if override_key(text) in like_groups]
        for_hydra = [text for text in overrides if text not in set_by_hand]

        register_recons(self.configs.folder)
        GlobalHydra.instance().clear()
        with _readable_errors(self), initialize_config_dir(str(self.configs.folder), version_base="1.3"):
            config = compose(self.command, for_hydra, return_hydra_config=True)
            for override in OverridesParser.create().parse_overrides(set_by_hand):
                config[override.key_or_group] = override.value()
        values: Any = OmegaConf.to_container(config)
        return values, values.pop("hydra")["runtime"]["choices"]

    @property
    def composed(self) -> Values:
        """The experiment under the overrides. Its references are not yet decided."""
        return self._composition[0]

    def with_stored(self, stored: Mapping[str, Any]) -> Self:
        """Give the same request with other ``stored`` keys. It is not composed again."""
        twin = replace(self, stored=stored)
        vars(twin)["_composition"] = self._composition
        return twin

    def _axes_before_overrides(self) -> int | None:
        """The experiment's, if they are needed because the overrides leave only single values."""
        others = tuple(override for override in self.overrides if override_key(override) not in IMAGE_OVERRIDES)
        if others == self.overrides or image_axes(self.composed):
            return None
        return image_axes(replace(self, overrides=others).composed)

    def values(self, complete: bool = True) -> Values:
        """Resolve the config into plain values. If they must be complete, a missing one is an error."""
        return copy.deepcopy(self._complete_values) if complete else self._resolved(complete=False)

    def _resolved(self, complete: bool) -> Values:
        return resolve(self.composed, self.stored, usual_axes=self._axes_before_overrides(), complete=complete)

    @functools.cached_property
    def _complete_values(self) -> Values:
        return self._resolved(complete=True)

    def settings(self, model: type[S]) -> S:
        values = self.values()
        command = command_named(self.command)
        if command.has_experiment:
            return settings_of(model, values)
        if command.builds_recon:
            values = {key: value for key, value in values.items() if key not in ("recon", "lam")}
        return typed(model, values)


def _dotted_keys(config: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    """Those of the groups too."""
    for key, value in config.items():
        yield f"{prefix}{key}"
        if isinstance(value, dict):
            yield from _dotted_keys(value, f"{prefix}{key}.")


def _unknown_key(key: str, request: Request) -> str:
    groups = request.groups()
    selection = tuple(override for override in request.overrides if override_key(override) in groups)
    config = Request(request.command, selection, request.config_dir).composed
    known = [*groups, *_dotted_keys(config)]
    ending = key.rpartition(".")[2]
    same_ending = [name for name in known if name.rpartition(".")[2] == ending]
    advice = f"Did you mean {same_ending[0]}?" if len(same_ending) == 1 else suggest(key, known)
    return f"unknown key {key}. {advice}"


@contextmanager
def _readable_errors(request: Request) -> Iterator[None]:
    try:
        yield
    except BjorkError:
        raise
    except MissingConfigException as error:
        group, _, name = str(error.missing_cfg_file).removesuffix(".yaml").rpartition("/")
        if fault := request.configs.faults.get(Path(group, f"{name}.yaml")):
            raise BjorkError(fault) from error
        options = request.groups().get(group) or error.options or []
        raise BjorkError(f"unknown {group} {name}. {suggest(name, options)}") from error
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError) as error:
        if unknown := re.search(r"Could not override '([^']+)'", str(error)):
            raise BjorkError(_unknown_key(unknown[1], request)) from error
        message = " ".join(f"{error} {error.__cause__ or ''}".split())
        if request.config_dir:
            message = message.replace(str(request.configs.folder), str(request.config_dir))
        raise BjorkError(message) from error


def quoted(text: str) -> str:
    """Make text one string in Hydra's grammar. ``null``, and what is quoted already, stay as they are."""
    if text == "null" or re.fullmatch(r"'.*'|\".*\"", text):
        return text
    return QuotedString(text, Quote.single).with_quotes()


def _is_verbatim(kind: Any) -> bool:
    return kind is VERBATIM or any(map(_is_verbatim, get_args(kind)))


def _refuse_bare_list(key: str, value: str) -> NoReturn:
    raise BjorkError(f"a list is written '{key}=[{value}]'; a sweep over its values needs --multirun")


def _protected_text(key: str, value: str, multirun: bool) -> str:
    is_quoted = value[:1] in "'\""
    is_swept = multirun and key.lstrip("+") != "output_dir" and not is_quoted
    options = value.split(",") if is_swept else [value]
    return f"{key}={','.join(map(quoted, options))}"


def _protected_value(override: str, multirun: bool) -> str:
    """What Hydra cannot parse is taken as text."""
    key, _, value = override.partition("=")
    try:
        parsed = OverridesParser.create().parse_override(override)
    except HydraException:
        return f"{key}={quoted(value)}"
    if parsed.is_sweep_override() and not multirun:
        _refuse_bare_list(key, value)
    return override


def _protected_list_of_text(override: str, multirun: bool) -> str:
    key, _, value = override.partition("=")
    listed = re.fullmatch(r"\[(.*)\]", value)
    if listed and multirun and "],[" in value:  # a sweep over lists
        return _protected_value(override, multirun)
    if listed:
        items = [quoted(item.strip()) for item in LIST_ITEM.findall(listed[1])]
        return f"{key}=[{','.join(items)}]"
    is_one_item = value[:1] in "'\"" or os.path.exists(value)
    if "," in value and not multirun and not is_one_item:
        _refuse_bare_list(key, value)
    return _protected_text(key, value, multirun)


def protected(override: str, keys: type[Settings], multirun: bool) -> str:
    """Quote what Hydra would misread. The keys' types say which values are paths or other verbatim text."""
    key, _, value = override.partition("=")
    field = dict(keys_of(keys)).get(key.lstrip("+"))
    if field is None or not any(map(_is_verbatim, [field.annotation, *field.metadata])):
        return _protected_value(override, multirun)
    if get_origin(field.annotation) is tuple:
        return _protected_list_of_text(override, multirun)
    return _protected_text(key, value, multirun)
