"""The columns of a comparison's tables, and their names. Runs that differ only by their seed are one."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from bjork.core.kspace.file import TRAJECTORY_FILE
from bjork.core.settings.values import flatten

SEED_IN_NAME = re.compile(r"_seed-?\d+|seed-?\d+_?")  # as in the folders of a sweep's jobs


def _without_file_name(name: str) -> Path:
    """Every run calls its trajectory the same."""
    path = Path(name)
    return path.parent if path.name == TRAJECTORY_FILE else path


def short_names(names: list[str]) -> list[str]:
    """Give, for figures, the last part of each path that tells it from the others."""
    all_parts = [_without_file_name(name).parts for name in names]
    deepest = max(map(len, all_parts))
    for depth in range(1, deepest + 1):
        short = ["/".join(parts[-depth:]) or name for parts, name in zip(all_parts, names)]
        if len(set(short)) == len(names):
            return short
    return names


def _differ_only_by_seed(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    return first.get("seed") != second.get("seed") and flatten({**first, "seed": 0}) == flatten({**second, "seed": 0})


def columns_of(names: Iterable[str], run_settings: Mapping[str, Mapping[str, Any]]) -> dict[str, list[str]]:
    """Give the trajectories of each column by its name. ``run_settings`` are those of the ones that are runs."""
    names = list(names)
    groups: list[list[str]] = []
    for name in names:
        for group in groups:
            are_runs = name in run_settings and group[0] in run_settings
            if are_runs and all(_differ_only_by_seed(run_settings[name], run_settings[other]) for other in group):
                group.append(name)
                break
        else:
            groups.append([name])
    columns: dict[str, list[str]] = {}
    for group in groups:
        path = _without_file_name(group[0])
        without_seed = str(path.parent / SEED_IN_NAME.sub("", path.name))
        is_free = without_seed not in (*names, *columns, ".")
        columns[without_seed if len(group) > 1 and is_free else group[0]] = group
    return columns
