"""The page and the LaTeX tables of a comparison. Both call the trajectories by their short names."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bjork.core.files import write_text
from bjork.core.latex import latex_of
from bjork.core.report import Report, Table
from bjork.learning.evaluation.columns import short_names
from bjork.learning.evaluation.metrics import PSNR
from bjork.learning.evaluation.pairings import ScoredPairings
from bjork.learning.evaluation.settings import EvaluationSettings
from bjork.learning.evaluation.summary import Entry, References, best_hand_design, pooled
from bjork.learning.reports import tables
from bjork.learning.reports.conclusion import assumptions, diagonal_sentence, gain_sentence, scope_of
from bjork.learning.reports.figures import distribution_figure
from bjork.learning.reports.sections import add_examples, add_scan_warnings, add_trajectories, describe_method
from bjork.scanner.sequence.sequencer import SequenceFacts

TITLE = "Bjork evaluation"
Columns = Mapping[str, Sequence[str]]


def labels_of(summary: Mapping[str, Any]) -> dict[str, str]:
    """Give each column a short name. One that a sweep has named after its reconstruction alone is called as that is."""
    learned_for = {entry["trajectory"]: entry["learned_for"] for entry in tables.entries_of(summary)}
    labelled = zip(learned_for.items(), short_names(list(learned_for)))
    return {name: recon if label == f"recon-{recon}" else label for (name, recon), label in labelled}


def with_short_names(summary: Mapping[str, Any]) -> dict[str, Any]:
    labels = labels_of(summary)

    def renamed(entry: Entry) -> Entry:
        return entry | {field: labels.get(entry[field]) for field in ("trajectory", "best_hand_design")}

    entries = {"pooled" if "pooled" in summary else "results": list(map(renamed, tables.entries_of(summary)))}
    references = {field: labels.get(summary[field], summary[field]) for field in References._fields}
    return {**summary, **entries, **references}


def verdict_of(summary: Mapping[str, Any], scored: ScoredPairings, has_all_designs: bool) -> str:
    where = scope_of(scored.scorer, "test", summary["notes"])
    gain = gain_sentence(tables.entries_of(with_short_names(summary)), summary["people"], has_all_designs, where)
    return f"{gain} {assumptions(scored.scorer)}"


def papers_tables(summary: Mapping[str, Any]) -> list[Table]:
    cross_tables = [tables.cross_table(summary, metric) for metric in ("psnr", "ssim")]
    return [*cross_tables, *tables.paired_tables(summary), *tables.contrast_tables(summary)]


def write_latex(summary: Mapping[str, Any], path: Path) -> None:
    write_text(path, latex_of(papers_tables(with_short_names(summary))))


def _distinct_sequences(scored: ScoredPairings, name: str, label: str) -> dict[str, SequenceFacts]:
    """A hand design that is tuned to several shapes is listed for each reconstruction."""
    own = [(pairing, facts) for pairing, facts in zip(scored.pairings, scored.sequences) if pairing.name == name]
    has_one_shape = all(pairing.shape == own[0][0].shape for pairing, _ in own)
    return {label if has_one_shape else f"{label} for {pairing.recon_name}": facts for pairing, facts in own}


def _add_distribution(report: Report, scored: ScoredPairings, columns: Columns, labels: Mapping[str, str]) -> None:
    psnr: dict[str, dict[str, Any]] = {}
    gains: dict[str, dict[str, Any]] = {}
    for pair in pooled(scored.pairs, columns):
        label, values = labels[pair.trajectory], pair.values[:, PSNR]
        psnr.setdefault(pair.recon, {})[label] = values
        of_recon = gains.setdefault(pair.recon, {})
        if not pair.facts["is_hand_design"] and (best := best_hand_design(pair, scored.pairs)):
            of_recon[label] = values - best.values[:, PSNR]
    legend = "A box has the quartiles and the range of all cases, and a dot is one person's mean."
    figure = distribution_figure(psnr, gains, scored.cohort.by_person)
    report.figure("distribution", figure, f"The scores, and their gains over the best hand design. {legend}")


def write_page(
    summary: Mapping[str, Any], scored: ScoredPairings, columns: Columns, settings: EvaluationSettings, folder: Path
) -> None:
    """Write ``report.html``. Its images and trajectories are those of each column's first seed."""
    labels = labels_of(summary)
    short = with_short_names(summary)
    main = {entry["trajectory"]: columns[entry["trajectory"]] for entry in tables.main_entries(summary)}
    report = Report(folder, f"{TITLE}: {settings.name}", summary["verdict"])

    report.section("Image quality").tables += papers_tables(short)
    method = describe_method(summary, scored.scorer)
    details = report.section("Details", diagonal_sentence(tables.entries_of(short)), method, *summary["notes"])
    details.tables += [tables.gain_table(short), *tables.flaw_tables(short)]
    _add_distribution(report, scored, main, labels)

    sources = [f"{label} is {', '.join(columns[name])}." for name, label in labels.items() if [label] != columns[name]]
    report.section("Trajectories", " ".join(sources))
    sequences = {name: _distinct_sequences(scored, first, labels[name]) for name, (first, *_) in columns.items()}
    all_sequences = {label: facts for of_column in sequences.values() for label, facts in of_column.items()}
    drawn = [label for name in main for label in sequences[name]]
    add_trajectories(report, all_sequences, drawn, settings.scanner)

    recons = list(dict.fromkeys(pairing.recon_name for pairing in scored.pairings))
    numbers = scored.numbers_of([first for first, *_ in main.values()])
    psnr = scored.scores[:, numbers, PSNR].reshape(-1, len(main), len(recons))
    titles = [tables.row_name(entry) for entry in tables.main_entries(short)[:: len(recons)]]
    scorer = scored.scorer.of_pairs(numbers)
    add_examples(report, scorer, titles, recons, dict(enumerate(psnr)), settings.g_factor_replicas)
    add_scan_warnings(report)
    report.write()
