"""Compares trajectories on a test set, and writes its numbers, its tables and its page."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from bjork.core.errors import BjorkError, suggest
from bjork.core.files import require_own, together, write_csv, write_text
from bjork.core.kspace.trajectory import Trajectory
from bjork.core.latex import LATEX_MARK
from bjork.core.notes import collecting, warn
from bjork.core.progress import progress
from bjork.core.report import require_room_for_page
from bjork.core.settings.values import nested
from bjork.learning.evaluation.columns import columns_of
from bjork.learning.evaluation.flaws import flaw_losses
from bjork.learning.evaluation.metrics import ENERGY, METRICS
from bjork.learning.evaluation.pairings import Bench, EvaluationJob, HandDesign, ScoredPairings, contender, usual_design
from bjork.learning.evaluation.settings import ComparisonSettings
from bjork.learning.evaluation.summary import References
from bjork.learning.evaluation.tuning import further_designs
from bjork.learning.reports import comparison
from bjork.learning.reports.conclusion import diagonal_sentence
from bjork.learning.reports.tables import contrast_tables, entries_of, flaw_tables, gain_table
from bjork.trajectory.designs.table import HAND_DESIGNS, SPIRALS
from bjork.trajectory.settings import ALL_DESIGNS


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """The result of ``bjork.evaluate``. Printing it gives its tables and its verdict.

    Attributes:
        trajectories: each trajectory by its name, with the named shapes as the first reconstruction scored them.
        recons: the names of the reconstructions.
        slices: the file and the number of each slice.
        scores: ``(slice, trajectory, recon, metric)``: the PSNR in dB, the SSIM, the NRMSE, and then your own.
        summary: the means, spreads and gains, as in ``summary.json``.
        folder: where the results were written, if anywhere.
        scored: each trajectory by its name and a reconstruction's, since a named shape is tuned under each.
    """

    trajectories: dict[str, Trajectory]
    recons: list[str]
    slices: list[tuple[str, int]]
    scores: np.ndarray
    summary: dict[str, Any]
    folder: Path | None
    scored: dict[tuple[str, str], Trajectory] = field(default_factory=dict)

    @property
    def metrics(self) -> list[str]:
        """The names along the last axis of ``scores``."""
        return [*METRICS, *self.summary.get("own_metrics", [])]

    def mean(self, trajectory: str, recon: str | None = None, metric: str = "psnr") -> float:
        """Give a trajectory's mean score.

        Args:
            trajectory: its name.
            recon: a reconstruction's name. The default is the first.
            metric: ``psnr`` (dB), ``ssim``, ``nrmse`` or one of your own.
        """
        recon = recon or self.recons[0]
        for name, options in ((trajectory, self.trajectories), (recon, self.recons), (metric, self.metrics)):
            if name not in options:
                raise BjorkError(f"{name} was not evaluated. {suggest(name, options)}")
        results = {(entry["trajectory"], entry["recon"]): entry for entry in self.summary["results"]}
        return results[trajectory, recon][metric]["mean"]

    def __repr__(self) -> str:
        summary = self.summary
        diagonal = diagonal_sentence(entries_of(summary))
        if diagonal or "pooled" in summary:  # a row for each pair would be too long to read
            tables = comparison.papers_tables(comparison.with_short_names(summary))
        else:
            tables = [gain_table(summary), *contrast_tables(summary), *flaw_tables(summary)]
        sentences = [*summary["notes"], *filter(None, [diagonal]), summary["verdict"]]
        return "\n\n".join([*map(str, tables), "\n".join(sentences)])


def _csv_rows(result: Evaluation, marks_limits: bool) -> Iterator[list[object]]:
    for (file, number), of_slice in zip(result.slices, result.scores):
        for entry, scores in zip(result.summary["results"], of_slice.reshape(-1, len(result.metrics))):
            mark = [int(bool(entry["faults"]))] if marks_limits else []
            yield [file, number, entry["trajectory"], entry["recon"], *scores.tolist(), *mark]


def require_room_for_results(folder: Path) -> None:
    """Refuse a folder that cannot be written to, or that has other files under the results' names."""
    if (folder / "checkpoints").exists():
        raise BjorkError(f"{folder} holds a training run, whose report would be lost; choose another output_dir")
    require_room_for_page(folder / "report.html", comparison.TITLE)
    require_own(folder / "metrics.csv", b"file,slice,trajectory,recon,")
    require_own(folder / "summary.json", b'"convention":')
    require_own(folder / "table.tex", LATEX_MARK.encode())


def write_numbers(result: Evaluation, folder: Path) -> None:
    marks_limits = any(entry["faults"] for entry in result.summary["results"])
    header = ["file", "slice", "trajectory", "recon", *result.metrics, *["over_the_limits"] * marks_limits]
    write_csv(folder / "metrics.csv", header, _csv_rows(result, marks_limits))
    write_text(folder / "summary.json", json.dumps(result.summary, indent=2) + "\n")
    comparison.write_latex(result.summary, folder / "table.tex")


def _baseline(names: list[str], wanted: str | None) -> str:
    """The user's choice, or else the first hand design, or else the first trajectory."""
    if wanted is not None and wanted not in names:
        raise BjorkError(f"baseline={wanted} is not in trajectories. {suggest(wanted, names)}")
    hand_designs = [name for name in names if name in HAND_DESIGNS]
    return wanted or (hand_designs or names)[0]


def _warn_of_other_scan_times(trajectories: Mapping[str, Trajectory]) -> None:
    sizes = {(one.k.shape, round(one.dwell_s, 10)) for one in trajectories.values()}
    if len(sizes) > 1:
        warn("The trajectories differ in shots, samples or dwell time, so in scan time too.", about="scores")


def _with_flaws(scored: ScoredPairings, numbers: list[int], settings: ComparisonSettings) -> ScoredPairings:
    pairs = list(scored.pairs)
    for number, losses in zip(numbers, flaw_losses(scored.scorer.of_pairs(numbers), settings)):
        pairs[number] = replace(pairs[number], facts={**pairs[number].facts, "flaws": losses})
    return replace(scored, pairs=pairs)


@collecting(shows_scores=False)
def compare(job: EvaluationJob, folder: Path | None) -> Evaluation:
    """Score each trajectory under each reconstruction on the test scans. Without a folder, nothing is written."""
    settings = job.settings
    assert isinstance(settings, ComparisonSettings)
    if folder:
        require_room_for_results(folder)
    design = usual_design(job)
    has_all_designs = ALL_DESIGNS in job.sources.values()
    named = {name: source for name, source in job.sources.items() if source != ALL_DESIGNS}
    contenders = {name: contender(name, source, design) for name, source in named.items()}
    compared = [one.name for one in contenders.values() if isinstance(one, HandDesign)]
    further = [name for name in further_designs(design, compared) if name not in named] if has_all_designs else []
    job = replace(job, sources=named | {name: name for name in further})
    baseline = _baseline(list(job.sources), settings.baseline)
    contenders |= {name: HandDesign(name, design) for name in further}
    scored = Bench.of(job, contenders, favourites=compared).score(contenders)

    trajectories = {pairing.name: pairing.trajectory for pairing in scored.pairings[:: len(job.recons)]}
    _warn_of_other_scan_times(trajectories)
    columns = columns_of(job.sources, job.run_settings)
    if settings.flaws.slices:
        firsts = [first for first, *_ in columns.values() if first not in further or not named]
        scored = _with_flaws(scored, scored.numbers_of(firsts), settings)
    spiral = next((name for name, source in job.sources.items() if source in SPIRALS), None)
    summary = scored.summary(References(baseline, spiral), columns)
    summary["further_designs"] = further if named else []
    summary["verdict"] = comparison.verdict_of(summary, scored, has_all_designs)
    summary["settings"] = settings.model_dump(mode="json") | {"trajectories": list(job.sources)}
    spiral_shape = next((pairing.shape for pairing in scored.pairings if pairing.name == spiral), {})
    summary["settings"]["trajectory"]["spiral"] |= nested(spiral_shape).get("spiral", {})

    slices = scored.scorer.slices
    scores = scored.scores.reshape(len(slices), len(trajectories), len(job.recons), -1)
    result = Evaluation(
        trajectories,
        recons=list(job.recons),
        slices=[slices.source.label(index) for index in range(len(slices))],
        scores=np.delete(scores, ENERGY, axis=-1),
        summary=summary,
        folder=folder,
        scored={(pairing.name, pairing.recon_name): pairing.trajectory for pairing in scored.pairings},
    )
    if folder:
        with together(), progress("Writing the report"):
            write_numbers(result, folder)
            comparison.write_page(summary, scored, columns, settings, folder)
    return result
