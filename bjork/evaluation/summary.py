"""Condenses a comparison's scores into ``summary.json`` and the tables of its report."""

import math
from typing import Any, NamedTuple

import numpy as np

from bjork.evaluation.metrics import METRICS, MIN_FILES_FOR_INTERVAL, paired_interval, per_volume
from bjork.evaluation.settings import Convention
from bjork.reports.page import Table

FORMAT_VERSION = 1
GAIN_FIELDS = ("gain", "gain_over_spiral")  # side by side with References
DIGITS = {"psnr": 2, "ssim": 3}


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


class References(NamedTuple):
    """The trajectories that gains refer to, by name."""

    baseline: str
    spiral: str | None


def summarise(
    scores: np.ndarray,
    files: np.ndarray,
    names: list[str],
    recons: list[str],
    references: References,
    convention: Convention,
) -> dict[str, Any]:
    """``scores`` is ``(slice, trajectory, recon, 4)``, and ``files`` numbers each slice's file."""
    count = int(files.max()) + 1
    groups = files if convention == "slice" else np.arange(count)

    def values_of(name: str, recon: int, metric: int) -> np.ndarray:
        per_slice = scores[:, names.index(name), recon]
        return (per_slice if convention == "slice" else per_volume(per_slice, files))[:, metric]

    def statistics(name: str, recon: int, metric: int) -> dict[str, Any]:
        values = values_of(name, recon, metric)
        found: dict[str, Any] = {"mean": _number(values.mean())}
        found["std"] = _number(values.std(ddof=1)) if len(values) > 1 else None
        for field, other in zip(GAIN_FIELDS, references):
            gains = values - (np.nan if other is None else values_of(other, recon, metric))
            found[field] = _number(gains.mean())
            found[f"{field}_worst"] = _number(gains.max() if METRICS[metric] == "nrmse" else gains.min())
            found[f"{field}_ci95"] = paired_interval(gains, groups) if np.isfinite(gains).all() else None
        return found

    results = [
        {"trajectory": name, "recon": recon, **{metric: statistics(name, r, m) for m, metric in enumerate(METRICS)}}
        for name in names
        for r, recon in enumerate(recons)
    ]
    too_few = f"Too few files for a confidence interval: {count}, and it takes {MIN_FILES_FOR_INTERVAL}."
    return {
        "format_version": FORMAT_VERSION,
        "convention": convention,
        "files": count,
        "slices": len(scores),
        **references._asdict(),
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


def _gain_text(psnr: dict[str, Any], field: str) -> str:
    interval = psnr[f"{field}_ci95"]
    mean = _text(psnr[field], "+z.2f") + (" [{:+z.2f}, {:+z.2f}]".format(*interval) if interval else "")
    return f"{mean}, worst {_text(psnr[f'{field}_worst'], '+z.2f')}"


def gain_table(summary: dict[str, Any]) -> Table:
    """Each pair's quality, and its paired gains: first over the spiral, which is the one to beat."""
    fields = {summary["spiral"]: "gain_over_spiral"} if summary["spiral"] else {}
    fields.setdefault(summary["baseline"], "gain")
    rows = []
    for entry in summary["results"]:
        psnr = entry["psnr"]
        gains = ("baseline" if entry["trajectory"] == name else _gain_text(psnr, f) for name, f in fields.items())
        quality = _text(psnr["mean"], ".2f") + ("" if psnr["std"] is None else f" ± {psnr['std']:.2f}")
        others = [_text(entry[metric]["mean"], ".3f") for metric in METRICS[1:]]
        rows.append([entry["trajectory"], entry["recon"], quality, *others, *gains])
    header = ["trajectory", "recon", "PSNR (dB)", "SSIM", "NRMSE", *(f"over {name} (dB)" for name in fields)]
    return Table(f"Mean ± standard deviation, and the paired gain over {' and over '.join(fields)}", header, rows)
