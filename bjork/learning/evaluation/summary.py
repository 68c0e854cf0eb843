"""Condenses a comparison's scores into ``summary.json``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from bjork.core.kspace.trajectory import Trajectory
from bjork.learning.evaluation.cohort import FEWEST_PEOPLE, Cohort, finite_or_none, paired_test
from bjork.learning.evaluation.metrics import METRICS, PSNR

FORMAT_VERSION = 1
SIZE = ("shots", "samples", "dwell_us")
Entry = dict[str, Any]  # one of the results in summary.json
Size = tuple[int, int, float]


def size_of(trajectory: Trajectory) -> Size:
    return len(trajectory.k), trajectory.clock.samples, round(trajectory.dwell_s * 1e6, 9)


def size_facts(trajectory: Trajectory) -> Entry:
    acceleration = trajectory.acceleration
    factors = {"acceleration_in_shots": acceleration.in_shots, "acceleration_in_samples": acceleration.in_samples}
    return dict(zip(SIZE, size_of(trajectory))) | factors


class References(NamedTuple):
    """The trajectories that gains refer to, by name. The best hand design follows from the scores."""

    baseline: str
    spiral: str | None


@dataclass(frozen=True)
class ScoredPair:
    """A trajectory under a reconstruction: its ``(seed, case, metric)`` scores, and the rest of its entry."""

    trajectory: str
    recon: str
    by_seed: np.ndarray
    facts: Mapping[str, Any]

    @property
    def values(self) -> np.ndarray:
        """``(case, metric)``."""
        return self.by_seed.mean(0)

    def pooled_with(self, others: Sequence[Self], name: str) -> Self:
        """The flaws stay those of this one, and the faults are those of any."""
        pairs = [self, *others]
        faults = dict.fromkeys(fault for pair in pairs for fault in pair.facts["faults"])
        facts = {**self.facts, "faults": list(faults), "seeds": [pair.trajectory for pair in pairs]}
        return replace(self, trajectory=name, by_seed=np.concatenate([pair.by_seed for pair in pairs]), facts=facts)


def best_hand_design(pair: ScoredPair, pairs: Sequence[ScoredPair]) -> ScoredPair | None:
    """Find the legal one of the same size with the best PSNR, under the same reconstruction."""
    rivals = [
        other
        for other in pairs
        if other.facts["is_hand_design"]
        and not other.facts["faults"]
        and other.recon == pair.recon
        and all(other.facts.get(key) == pair.facts.get(key) for key in SIZE)
    ]
    return max(rivals, key=lambda other: np.nan_to_num(other.values[:, PSNR].mean(), nan=-np.inf), default=None)


def _spread(values: np.ndarray) -> float | None:
    return finite_or_none(values.std(ddof=1)) if len(values) > 1 else None


def _gain(field: str, gains: np.ndarray, people: np.ndarray, is_higher_better: bool = True) -> Entry:
    test = paired_test(gains, people)
    return {
        field: finite_or_none(gains.mean()),
        f"{field}_worst": finite_or_none(gains.min() if is_higher_better else gains.max()),
        f"{field}_ci95": test.ci95,
        f"{field}_p": test.p,
    }


def _by_contrast(psnr: np.ndarray, gains: np.ndarray, cohort: Cohort) -> dict[str, Entry]:
    breakdown = {}
    for contrast in np.unique(cohort.contrasts).tolist():
        cases = cohort.contrasts == contrast
        breakdown[contrast or "unstated"] = {
            "people": len(set(cohort.people[cases])),
            "psnr": finite_or_none(psnr[cases].mean()),
            **_gain("gain_over_best", gains[cases], cohort.people[cases]),
        }
    return breakdown


def entry_of(
    pair: ScoredPair,
    pairs: Sequence[ScoredPair],
    cohort: Cohort,
    references: References,
    own_metrics: Mapping[str, bool],
) -> Entry:
    """Give a pair's means, spreads and paired gains. ``own_metrics`` says for each of a user's if more is better."""
    under_same_recon = {other.trajectory: other for other in pairs if other.recon == pair.recon}
    best = best_hand_design(pair, pairs)
    others = {
        "gain": under_same_recon.get(references.baseline),
        "gain_over_spiral": under_same_recon.get(references.spiral or ""),
        "gain_over_best": best,
    }
    gains = {field: pair.values - (other.values if other else np.nan) for field, other in others.items()}
    is_higher_better = {metric: metric != "nrmse" for metric in METRICS} | dict(own_metrics)

    entry: Entry = {"trajectory": pair.trajectory, "recon": pair.recon}
    for column, metric in enumerate(is_higher_better):
        values = pair.values[:, column]
        entry[metric] = {"mean": finite_or_none(values.mean()), "std": _spread(values)}
        entry[metric]["seed_std"] = _spread(pair.by_seed[..., column].mean(1))
        for field, of_field in gains.items():
            entry[metric] |= _gain(field, of_field[:, column], cohort.people, is_higher_better[metric])
    psnr_gains = gains["gain_over_best"][:, PSNR]
    entry["psnr"]["people_who_gain"] = int((cohort.by_person(psnr_gains) > 0).sum()) if best else None
    entry["best_hand_design"] = best.trajectory if best else None
    entry["by_contrast"] = _by_contrast(pair.values[:, PSNR], psnr_gains, cohort)
    return entry | dict(pair.facts)


def pooled(pairs: Sequence[ScoredPair], columns: Mapping[str, Sequence[str]]) -> list[ScoredPair]:
    """Join the runs that differ only by their seed. ``columns`` has their names under that of each column."""
    recons = dict.fromkeys(pair.recon for pair in pairs)
    by_names = {(pair.trajectory, pair.recon): pair for pair in pairs}
    return [
        by_names[first, recon].pooled_with([by_names[other, recon] for other in others], name)
        for name, (first, *others) in columns.items()
        for recon in recons
    ]


def summarise(
    pairs: Sequence[ScoredPair],
    cohort: Cohort,
    references: References,
    own_metrics: Mapping[str, bool],
    columns: Mapping[str, Sequence[str]],
) -> dict[str, Any]:
    """Give ``summary.json``, but for its verdict and its settings. ``columns`` are as for ``pooled``."""
    notes = []
    if cohort.size < FEWEST_PEOPLE:
        notes.append(f"Too few people for a confidence interval: {cohort.size}, and it takes {FEWEST_PEOPLE}.")
    summary = {
        "format_version": FORMAT_VERSION,
        "convention": cohort.convention,
        "people": cohort.size,
        "files": int(cohort.files.max()) + 1,
        "slices": len(cohort.files),
        "own_metrics": list(own_metrics),
        **references._asdict(),
        "notes": notes,
        "results": [entry_of(pair, pairs, cohort, references, own_metrics) for pair in pairs],
    }
    if any(len(names) > 1 for names in columns.values()):
        summary["pooled"] = [entry_of(pair, pairs, cohort, references, own_metrics) for pair in pooled(pairs, columns)]
    return summary
