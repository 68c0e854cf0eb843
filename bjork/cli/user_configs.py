"""Lays a user's config folder over the shipped one, as files that Hydra reads correctly.

Hydra itself would prefer a shipped file to the user's of the same name, without a word.
"""

import functools
import hashlib
import logging
import re
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from bjork.cli.groups import CONFIGS, config_files
from bjork.errors import BjorkError
from bjork.files import default_cache_dir, read_text, write_text
from bjork.recon import RECONS

log = logging.getLogger(__name__)
ODD_SPACE = "[\u00a0\u2007\u202f]"  # no-break spaces, as text that is copied from a web page has them
PACKAGE_LINE = re.compile(r"^[ \t]*#+[ \t]*@package[ \t]+(\S+).*$", re.MULTILINE)
SHIPPED = "_shipped_"  # before the name of a file that the user's has replaced


@functools.cache
def _warn_once(message: str) -> None:
    """A command composes its config several times."""
    log.warning("%s", message)


def _plain_text(path: Path) -> str:
    """With ordinary spaces, but for those inside a word, which may be part of a path."""
    text = re.sub(rf"(?<!\w){ODD_SPACE}|{ODD_SPACE}(?!\w)|(?<=@package){ODD_SPACE}", " ", read_text(path))
    for number, line in enumerate(text.split("\n"), 1):
        if "\ufffd" in re.split(r"(?:^|\s)#", line)[0]:
            raise BjorkError(f"{path}, line {number}: this is not UTF-8; save the file as UTF-8")
    return text


def _with_base(name: Path, values: dict[str, Any]) -> dict[str, Any]:
    """A file may build on the shipped one that it replaces. A built-in reconstruction's always does."""
    entries = values.get("defaults")
    if isinstance(entries, list):
        return {**values, "defaults": [f"{SHIPPED}{entry}" if entry == name.stem else entry for entry in entries]}
    if name.parent.name == "recon" and name.stem in RECONS and "_target_" not in values:
        return {"defaults": [f"{SHIPPED}{name.stem}", "_self_"], **values}
    return values


def _for_hydra(name: Path, text: str) -> str:
    """Hydra sees ``# @package`` only on the first line. An experiment is global unless it says otherwise."""
    try:
        values: Any = OmegaConf.to_container(OmegaConf.create(text))
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError):
        return text  # Hydra names the fault and its line, if the file is used
    if isinstance(values, dict) and (based := _with_base(name, values)) != values:
        body = OmegaConf.to_yaml(based)
    else:
        body = text
    if stated := PACKAGE_LINE.search(text):
        return f"# @package {stated[1]}\n{PACKAGE_LINE.sub('', body)}"
    return f"# @package _global_\n{body}" if name.parts[0] == "experiment" else body


def _users_texts(folder: Path, shipped: dict[Path, str]) -> dict[Path, str]:
    texts: dict[Path, str] = {}
    for path in config_files(folder):
        name = path.relative_to(folder).with_suffix(".yaml")
        if name in texts:
            raise BjorkError(f"{path} and another file differ only in their suffix; keep one of them")
        if name in shipped and len(name.parts) == 1:
            _warn_once(f"{path} is not read: put its settings into a file in {folder / 'experiment'}.")
        else:
            texts[name] = _for_hydra(name, _plain_text(path))
    groups = {name.parts[0] for name in shipped if len(name.parts) > 1}
    if not any(name.parts[0] in groups for name in texts):
        _warn_once(f"{folder} holds no config files in folders like scanner/ or experiment/, so it changes nothing.")
    return texts


def merged_configs(folder: Path) -> Path:
    """A folder in the cache with the shipped files and the user's, which win."""
    if not folder.is_dir():
        raise BjorkError(f"the config folder {folder} does not exist")
    shipped = {path.relative_to(CONFIGS): read_text(path) for path in config_files(CONFIGS)}
    own = _users_texts(folder, shipped)
    replaced = {name.with_stem(f"{SHIPPED}{name.stem}"): shipped[name] for name in own if name in shipped}
    texts = shipped | replaced | own
    merged = default_cache_dir().resolve() / "configs" / hashlib.sha256(ascii(texts).encode()).hexdigest()[:16]
    for name, text in texts.items():
        if not (merged / name).exists():
            write_text(merged / name, text)
    return merged
