"""Parses the command line, and quotes paths so that Hydra's grammar takes them as they are."""

import argparse
import re
from typing import NoReturn

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from bjork.errors import BjorkError

PATH_KEYS = {"input", "output", "output_dir", "baseline", "variable", "field.maps", "trajectory.init"}
PATH_KEYS |= {f"data.{key}" for key in ("root", "train", "val", "test", "cache_dir")}
PATH_LIST_KEYS = {"trajectories", "weights"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise BjorkError(message)


def quoted(text: str) -> str:
    """``text`` as one string in Hydra's grammar. ``null`` and what is quoted already stay as they are."""
    if text == "null" or re.fullmatch(r"'.*'|\".*\"", text):
        return text
    return QuotedString(text, Quote.single).with_quotes()


def _protect(override: str, multirun: bool) -> str:
    key, equals, value = override.partition("=")
    if not equals and not key.startswith("~"):
        raise BjorkError(f"{override!r} is not of the form key=value; quote a value that has spaces")
    name, listed = key.lstrip("+"), re.fullmatch(r"\[(.*)\]", value)
    if listed and name in PATH_LIST_KEYS and not (multirun and "],[" in value):
        items = re.findall(r"""\s*('[^']*'|"[^"]*"|[^,]+)""", listed[1])
        return f"{key}=[{','.join(quoted(item.strip()) for item in items)}]"
    if name in PATH_KEYS or (name in PATH_LIST_KEYS and not listed):
        swept = multirun and name != "output_dir" and value[:1] not in "'\""
        return f"{key}={','.join(map(quoted, value.split(',') if swept else [value]))}"
    try:
        OverridesParser.create().parse_override(override)
    except HydraException:
        return f"{key}={quoted(value)}"
    return override


def parse_arguments(argv: list[str]) -> argparse.Namespace:
    parser = _Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--help", "-h", action="store_true")
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--cfg", "-c", nargs="?", const="job", choices=["job"])
    parser.add_argument("--resolve", action="store_true")
    parser.add_argument("--config-dir", "-cd")
    arguments = parser.parse_intermixed_args(argv)
    arguments.overrides = [_protect(override, arguments.multirun) for override in arguments.overrides]
    return arguments
