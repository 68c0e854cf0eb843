"""Condenses a comparison's scores into ``summary.json`` and the tables of its report."""

import math
from typing import Any

import numpy as np

from bjork.evaluation.metrics import METRICS, MIN_FILES_FOR_INTERVAL, paired_interval, per_volume
from bjork.evaluation.settings import Convention
from bjork.reports.page import Table

FORMAT_VERSION = 1
DIGITS = {"psnr": 2, "ssim": 3}


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def summarise(
    scores: np.ndarray, files: np.ndarray, names: list[str], recons: list[str], baseline: str, convention: Convention
) -> dict[str, Any]:
    """``scores`` is ``(slice, trajectory, recon, 4)``, and ``files`` numbers each slice's file."""
    count = int(files.max()) + 1
    groups, results = files if convention == "slice" else np.arange(count), []

    def units(t: int, r: int) -> np.ndarray:
        return scores[:, t, r] if convention == "slice" else per_volume(scores[:, t, r], files)

    for t, r in np.ndindex(len(names), len(recons)):
        entry: dict[str, Any] = {"trajectory": names[t], "recon": recons[r]}
        for metric, values, base in zip(METRICS, units(t, r).T, units(names.index(baseline), r).T):
            entry[metric] = {
                "mean": _number(values.mean()),
                "std": _number(values.std(ddof=1)) if len(values) > 1 else None,
                "gain": _number((values - base).mean()),
                "gain_ci95": paired_interval(values - base, groups) if np.isfinite(values - base).all() else None,
            }
        results.append(entry)
    too_few = f"Too few files for a confidence interval: {count}, and it takes {MIN_FILES_FOR_INTERVAL}."
    return {
        "format_version": FORMAT_VERSION,
        "convention": convention,
        "files": count,
        "slices": len(scores),
        "baseline": baseline,
        "notes": [too_few] if count < MIN_FILES_FOR_INTERVAL else [],
        "results": results,
    }


def _text(value: float | None, pattern: str) -> str:
    return "n/a" if value is None else format(value, pattern)


def cross_table(summary: dict[str, Any], metric: str) -> Table:
    """The paper's table: a column for each trajectory, a row for each reconstruction, and the best in bold."""
    names = list(dict.fromkeys(entry["trajectory"] for entry in summary["results"]))
    by_recon: dict[str, list[float | None]] = {}
    for entry in summary["results"]:
        by_recon.setdefault(entry["recon"], []).append(entry[metric]["mean"])
    rows = [[recon, *(_text(v, f".{DIGITS[metric]}f") for v in means)] for recon, means in by_recon.items()]
    bold = {(r, 1 + int(np.argmax([v or -np.inf for v in means]))) for r, means in enumerate(by_recon.values())}
    return Table("PSNR (dB)" if metric == "psnr" else "SSIM", ["test \\ learn", *names], rows, bold)


def gain_table(summary: dict[str, Any]) -> Table:
    """Each pair's quality, and its paired gain over the baseline."""
    rows = []
    for entry in summary["results"]:
        psnr, is_baseline = entry["psnr"], entry["trajectory"] == summary["baseline"]
        gain = _text(psnr["gain"], "+.2f") + (
            " [{:+.2f}, {:+.2f}]".format(*psnr["gain_ci95"]) if psnr["gain_ci95"] else ""
        )
        quality = _text(psnr["mean"], ".2f") + ("" if psnr["std"] is None else f" ± {psnr['std']:.2f}")
        others = [_text(entry[metric]["mean"], ".3f") for metric in METRICS[1:]]
        rows.append([entry["trajectory"], entry["recon"], quality, *others, "baseline" if is_baseline else gain])
    header = ["trajectory", "recon", "PSNR (dB)", "SSIM", "NRMSE", "gain (dB)"]
    return Table(f"Mean ± standard deviation, and the paired gain over {summary['baseline']}", header, rows)
