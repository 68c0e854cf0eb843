"""Splits the command line into options, ``key=value`` overrides and bare words."""

import argparse
import difflib
import itertools
import re
from typing import NoReturn

from bjork.cli.commands import COMMANDS
from bjork.errors import BjorkError
from bjork.recon import RECONS

OVERRIDE = re.compile(r"~.*|\+{0,2}[\w.@/-]+=.*", re.DOTALL)
LONG_OPTIONS = ("--help", "--multirun", "--cfg", "--resolve", "--config-dir")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise BjorkError(message)


def override_key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def _refuse_option(option: str, argv: list[str]) -> NoReturn:
    name, _, value = option.partition("=")
    if nearest := difflib.get_close_matches(name, LONG_OPTIONS, 1, 0.85):
        raise BjorkError(f"unknown option {name}. Did you mean {nearest[0]}?")
    following = argv[argv.index(option) + 1 :]
    if not value and following and not following[0].startswith("-") and not OVERRIDE.fullmatch(following[0]):
        value = following[0]
    key = name.lstrip("-").replace("-", "_")
    raise BjorkError(f"unknown option {name}; settings have no dashes, so write {key}={value or 'VALUE'}")


def _refuse_word(word: str, before: list[str]) -> NoReturn:
    if before and OVERRIDE.fullmatch(before[-1]):
        key, _, value = before[-1].partition("=")
        as_list = f"'{key}=[{value.strip('[],')},{word.strip('[],')}]'"
        raise BjorkError(
            f"{word!r} is not of the form key=value; a list is {as_list}, and text is '{key}={value} {word}'"
        )
    raise BjorkError(f"{word!r} is not of the form key=value")


def parse_arguments(command: str, argv: list[str]) -> argparse.Namespace:
    """``bare`` holds the words that have no key. Only ``evaluate`` takes any number of them."""
    parser = _Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--help", "-h", action="store_true")
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--cfg", "-c", nargs="?", const="job", choices=["job"])
    parser.add_argument("--resolve", action="store_true")  # --cfg always resolves
    parser.add_argument("--config-dir", "-cd")
    arguments, unknown = parser.parse_known_intermixed_args(argv)
    if unknown:
        _refuse_option(unknown[0], argv)
    words = arguments.words
    if joined := next((word for word in words if re.search(r"\u00a0+[\w.+]+=", word)), None):
        raise BjorkError(f"{joined!r} holds a no-break space, which joins two settings; type that space again")
    arguments.overrides = [word for word in words if OVERRIDE.fullmatch(word) and not word.startswith("~/")]
    arguments.bare = [word for word in words if word not in arguments.overrides]
    given = set(map(override_key, arguments.overrides))
    open_keys = [key for key in COMMANDS[command].bare if key not in given]
    if open_keys == ["trajectories"]:
        for before, word in itertools.pairwise(words):
            if override_key(before) == "recons" and word in RECONS:
                _refuse_word(word, [before])
        return arguments
    if surplus := arguments.bare[len(open_keys) :]:
        _refuse_word(surplus[0], words[: words.index(surplus[0])])
    arguments.overrides += [f"{key}={word}" for key, word in zip(open_keys, arguments.bare)]
    arguments.bare = []
    return arguments
