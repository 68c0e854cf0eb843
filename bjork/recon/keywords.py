"""The built-in reconstructions' keywords, read from their source, so that help and configs need no torch."""

import ast
import functools
import re
from pathlib import Path
from typing import Any, NamedTuple

from bjork.recon import RECONS


class Keyword(NamedTuple):
    default: Any
    meaning: str


def target_of(name: str) -> str:
    """The import path of ``recon=name``."""
    return f"bjork.recon.{RECONS[name][1]}"


def name_of(target: object) -> str | None:
    """The inverse of ``target_of``; None for a user's own reconstruction."""
    return next((name for name in RECONS if target_of(name) == target), None)


def short_name(target: str) -> str:
    """As in ``recon=NAME``, or the class's name for a user's own."""
    return name_of(target) or target.rpartition(".")[2]


@functools.cache
def keywords(name: str) -> dict[str, Keyword]:
    """The defaults in the class's ``__init__``, which must be literals, with their entries under ``Args:``."""
    module, class_name = RECONS[name]
    source = ast.parse(Path(__file__).with_name(f"{module}.py").read_bytes())
    definition = next(node for node in source.body if isinstance(node, ast.ClassDef) and node.name == class_name)
    init = next(node for node in definition.body if isinstance(node, ast.FunctionDef) and node.name == "__init__")
    entries = re.findall(r"^ {4}(\w+): (.*(?:\n {8}.*)*)", ast.get_docstring(definition) or "", re.MULTILINE)
    meanings = {keyword: " ".join(text.replace("``", "").split()) for keyword, text in entries}
    return {
        argument.arg: Keyword(ast.literal_eval(default), meanings.get(argument.arg, ""))
        for argument, default in zip(init.args.args[1:], init.args.defaults, strict=True)
    }
