"""Composes a command's Hydra config, and turns it into typed settings with readable errors."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from pydantic import BaseModel, ValidationError

from bjork.cli.arguments import quoted
from bjork.errors import BjorkError, suggest
from bjork.files import default_cache_dir, read_text, write_text

S = TypeVar("S", bound=BaseModel)
_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package; a checkout has them beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


OmegaConf.register_new_resolver("len", len, replace=True)
# ${when:VALUE,[OPTIONS],THEN,OTHERWISE} lets a default follow another key.
OmegaConf.register_new_resolver("when", lambda value, options, a, b: a if value in options else b, replace=True)


def _plain_text(path: Path) -> str:
    """Hydra would miss ``# @package`` behind a byte-order mark or a ``---``."""
    text = re.sub(r"\A\s*---[ \t]*\n", "\n", read_text(path))
    for number, line in enumerate(text.split("\n"), 1):
        if "\ufffd" in re.split(r"(?:^|\s)#", line)[0]:
            raise BjorkError(f"{path}, line {number}: this is not UTF-8; save the file as UTF-8")
    return text


def _plain_copy(folder: Path) -> Path:
    """A copy of a user's configs that Hydra reads correctly."""
    if not folder.is_dir():
        raise BjorkError(f"the config folder {folder} does not exist")
    paths = sorted(path for path in folder.rglob("*.y*ml") if not path.name.startswith("."))
    texts = {path.relative_to(folder): _plain_text(path) for path in paths}
    copy = default_cache_dir().resolve() / "configs" / hashlib.sha256(ascii(texts).encode()).hexdigest()[:16]
    copy.mkdir(parents=True, exist_ok=True)
    for name, text in texts.items():
        if not (target := copy / name.with_suffix(".yaml")).exists():
            write_text(target, text)
    return copy


def override_key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


@dataclass(frozen=True)
class Request:
    """One command as the user gave it. ``sweep_label`` names a job among those of a sweep."""

    command: str
    overrides: tuple[str, ...] = ()
    config_dir: Path | None = None
    sweep_label: str = ""

    @property
    def recon(self) -> str:
        """The name that ``recon=`` picks."""
        return ["cg_sense", *(o.partition("=")[2] for o in self.overrides if override_key(o) == "recon")][-1]

    def folders(self) -> list[Path]:
        return [CONFIGS, *([_plain_copy(self.config_dir)] if self.config_dir else [])]

    def search_path(self) -> list[str]:
        """The override that adds the user's config folder."""
        return [f"hydra.searchpath=[{quoted(f'file://{folder}')}]" for folder in self.folders()[1:]]

    def compose(self) -> DictConfig:
        GlobalHydra.instance().clear()
        with _readable_errors(self), initialize_config_dir(str(CONFIGS), version_base="1.3"):
            return compose(self.command, [*self.search_path(), *self.overrides])


def choices(request: Request) -> dict[str, list[str]]:
    """The config groups of a command, with their options."""
    keys = {"check": ["scanner"], "export": ["scanner"], "convert": []}.get(request.command)
    groups = [p.name for p in sorted(CONFIGS.iterdir()) if p.is_dir() and p.name != "hydra"] if keys is None else keys
    return {
        group: sorted({p.stem for folder in request.folders() for p in folder.glob(f"{group}/*.yaml")})
        for group in groups
    }


def _dotted_keys(config: Any, prefix: str = "") -> Iterator[str]:
    for key, value in config.items():
        yield f"{prefix}{key}"
        if isinstance(value, dict):
            yield from _dotted_keys(value, f"{prefix}{key}.")


def _unknown_key(key: str, request: Request) -> str:
    groups = choices(request)
    selection = tuple(o for o in request.overrides if override_key(o) in groups)
    known = [
        *groups,
        *_dotted_keys(OmegaConf.to_container(Request(request.command, selection, request.config_dir).compose())),
    ]
    same_ending = [name for name in known if name.rpartition(".")[2] == key.rpartition(".")[2]]
    return f"unknown key {key}. " + (
        f"Did you mean {same_ending[0]}?" if len(same_ending) == 1 else suggest(key, known)
    )


@contextmanager
def _readable_errors(request: Request) -> Iterator[None]:
    try:
        yield
    except MissingConfigException as error:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        raise BjorkError(f"unknown {group} {name}. {suggest(name, error.options or [])}") from error
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError) as error:
        if isinstance(error, BjorkError):
            raise
        if unknown := re.search(r"Could not override '([^']+)'", str(error)):
            raise BjorkError(_unknown_key(unknown[1], request)) from error
        message = " ".join(f"{error} {error.__cause__ or ''}".split())
        if "Ambiguous value" in message:
            message = "a value with commas is a sweep, which needs --multirun; a list is written [a,b]"
        if request.config_dir:
            message = message.replace(str(request.folders()[-1]), str(request.config_dir))
        raise BjorkError(message) from error


def resolved(config: DictConfig) -> dict[str, Any]:
    """The config as plain values."""
    try:
        values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise BjorkError(f"{error.full_key} is required; add {error.full_key}=…") from error
    except OmegaConfBaseException as error:
        raise BjorkError(f"{error.full_key}: {str(error).splitlines()[0]}") from error
    return values


def explain(error: ValidationError, model: Any = None, prefix: str = "") -> BjorkError:
    """The first of pydantic's complaints, by its dotted key."""
    fault = error.errors()[0]
    path = [part for part in fault["loc"] if isinstance(part, str)]
    key, message = prefix + ".".join(path), fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "extra_forbidden":
        for part in path[:-1]:
            model = model.model_fields[part].annotation
        return BjorkError(f"unknown key {key}. {suggest(path[-1], model.model_fields)}")
    if fault["type"] == "literal_error":
        options = re.findall(r"\w+", fault["ctx"]["expected"].replace(" or ", " "))
        return BjorkError(f"{key} cannot be {fault['input']}. {suggest(str(fault['input']), options)}")
    if isinstance(fault["input"], dict):
        return BjorkError(f"{key}: {message}" if key else message)
    hint = "; check the unit" if "_than" in fault["type"] and re.search(r"_(mm|us|ms|m|s|hz)$", key) else ""
    return BjorkError(f"{key}={fault['input']}: {message[0].lower()}{message[1:]}{hint}")


def typed(model: type[S], values: dict[str, Any], unused: tuple[str, ...] = ()) -> S:
    """Check the values. ``unused`` names the shared keys that this command has no use for."""
    try:
        return model.model_validate({key: value for key, value in values.items() if key not in unused})
    except ValidationError as error:
        raise explain(error, model) from error
