"""The page and the table of ``scantime``."""

import itertools
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from bjork.core.files import require_own, write_csv
from bjork.core.report import Report, require_room_for_page
from bjork.learning.evaluation.columns import short_names
from bjork.learning.evaluation.metrics import psnr_db
from bjork.learning.evaluation.scan_times import ScanDesign, ScanTimes
from bjork.learning.evaluation.slice_scorer import SliceScorer
from bjork.learning.evaluation.summary import size_facts
from bjork.learning.reports.sections import add_scan_warnings, largest_error, view_of
from bjork.recon.figures import images_figure
from bjork.scanner.sequence.sequencer import OVER_THE_LIMITS

TITLE = "Bjork scan times"
PAGE, TABLE = "scan_time.html", "scan_time.csv"
LABELS = {"psnr": "PSNR (dB)", "ssim": "SSIM"}
MARKERS = "osD^v<>ph"
WIDE_RANGE = 8  # of the scan times, from which their axis is logarithmic


def require_room_for_scan_times(folder: Path) -> None:
    """Refuse a folder that cannot be written to, or that has other files under the results' names."""
    require_room_for_page(folder / PAGE, TITLE)
    require_own(folder / TABLE, b"trajectory,recon,shots,")


def _curves(designs: list[ScanDesign]) -> dict[str, list[ScanDesign]]:
    """Designs that differ only in their shots make one curve. Its label has what tells it from the others."""
    names = list(dict.fromkeys(design.name for design in designs))
    labels = dict(zip(names, short_names(names)))
    readouts = [f"{design.trajectory.k.shape[1]} at {design.trajectory.dwell_s * 1e6:g} µs" for design in designs]
    has_several_recons = len({design.recon for design in designs}) > 1
    curves: dict[str, list[ScanDesign]] = {}
    for design, readout in zip(designs, readouts):
        parts = [labels[design.name], *[readout] * (len(set(readouts)) > 1), *[design.recon] * has_several_recons]
        curves.setdefault(", ".join(parts), []).append(design)
    return dict(sorted(curves.items()))


def _draw(axes: Axes, designs: list[ScanDesign], metric: str, *styles: str, **more: object) -> None:
    points = [(design.scan_time_s, design.scores[metric]) for design in designs if design.scores[metric] is not None]
    if points:
        axes.plot(*zip(*points), *styles, **more)  # type: ignore[arg-type]


def scan_time_figure(result: ScanTimes) -> Figure:
    """Plot the PSNR and the SSIM against the whole sequence's time, for the designs that have a sequence."""
    designs = [design for design in result.designs if design.scan_time_s]
    times_s = [design.scan_time_s or 0 for design in designs]
    best = result.quickest() if result.has_target else None
    figure = Figure((11, 4.2), layout="constrained")
    for axes, (metric, label) in zip(figure.subplots(1, 2), LABELS.items()):
        for (name, curve), marker in zip(_curves(designs).items() if designs else (), itertools.cycle(MARKERS)):
            _draw(axes, curve, metric, f"{marker}-", label=f" {name}")  # a legend would leave out "_name"
        illegal = [design for design in designs if design.faults]
        _draw(axes, illegal, metric, "kx", markersize=11, label=OVER_THE_LIMITS)
        _draw(axes, [best] if best else [], metric, "ko", markersize=15, fillstyle="none", label="the quickest")
        if (least := getattr(result.target, metric)) is not None:
            axes.axhline(least, color="0.4", linestyle="--", linewidth=0.8)
        axes.set(xlabel="scan time (s)", ylabel=label)
        if times_s and max(times_s) > WIDE_RANGE * min(times_s):
            axes.set_xscale("log")
            axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter=StrMethodFormatter("{x:g}"))
            axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
    legend = figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False, fontsize=9)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def _write_table(result: ScanTimes, path: Path) -> None:
    rows = []
    for design in result.designs:
        row = {"trajectory": design.name, "recon": design.recon, **size_facts(design.trajectory)}
        row |= {"scan_time_s": design.scan_time_s, **design.scores, "over_the_limits": int(bool(design.faults))}
        rows.append(list(row.values()))
    write_csv(path, list(row), rows)


def side_by_side(scorers: Mapping[str, SliceScorer]) -> Figure:
    """Draw the last test scan as each scorer's one pair gives it. The keys are the titles."""
    scorer = next(iter(scorers.values()))
    index = len(scorer.slices) - 1
    reference = np.abs(scorer.reference_of(index, scorer.slices.on(scorer.device, index)))
    images = {title: np.abs(one.images_of(index)[0]) for title, one in scorers.items()}
    shown = {title: (image, psnr_db(image, reference, scorer.region)) for title, image in images.items()}
    return images_figure(reference, shown, largest_error(images.values(), reference), view_of(scorer, index))


def write_scan_times(
    result: ScanTimes, name: str, basis: str, method: str, images: Figure | None, folder: Path
) -> None:
    """``basis`` follows the answer, and says what it rests on."""
    _write_table(result, folder / TABLE)
    report = Report(folder, f"{TITLE}: {name}", verdict=f"{result.answer} {basis}")
    timing = "A design's time is that of all that export would play, with dummy shots, slices and any calibration scan."
    report.section("Quality against scan time", f"{method} {timing}", *result.notes)
    report.sections[-1].tables.append(result.table)
    report.figure("scan_time", scan_time_figure(result), "Each curve runs through the numbers of shots.")
    if images:
        report.section("Images")
        report.figure("scan_time_images", images, "The protocol beside the quickest design that is as good.")
    add_scan_warnings(report)
    report.write(PAGE)
