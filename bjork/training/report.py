"""The page at the end of a run."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from bjork.data.dataset import Source
from bjork.evaluation.examples import add_examples
from bjork.recon.keywords import short_name
from bjork.reports.describe import add_scan_notices, describe_setting, limits_table
from bjork.reports.figures import learning_figure, trajectories_figure, waveforms_figure
from bjork.reports.page import Report, Table
from bjork.sequence.sequencer import Sequencer
from bjork.training.contest import Contest
from bjork.training.result import LEARNED, Run


def _score_table(split: str, contest: Contest) -> Table:
    means = contest.means()
    rows = []
    psnr = dict(zip(contest.names, contest.scores[..., 0].T))
    for name, score in means.items():
        gains = psnr[LEARNED] - psnr[name]
        cells = ["", ""] if name == LEARNED else [f"{gains.mean():+z.2f}", f"{gains.min():+z.2f}"]
        rows.append([name, f"{score.psnr:.2f}", f"{score.ssim:.3f}", *cells])
    best = max(means, key=lambda name: means[name].psnr)
    caption = f"{split}, {len(contest.indices)} of {len(contest.scorer.slices)} slices"
    header = ["trajectory", "PSNR (dB)", "SSIM", "gain of learned (dB)", "on its worst slice"]
    return Table(caption, header, rows, bold={(contest.names.index(best), 1)})


def write_report(run: Run, contests: Mapping[str, Contest], sources: Iterable[Source], folder: Path) -> None:
    """The example images come from the last of the contests."""
    recon = short_name(run.settings["recon"]["_target_"])
    last = list(contests.values())[-1]
    trajectories = {**run.baselines, LEARNED: run.trajectory}
    report = Report(folder, f"Bjork run: {run.settings['name']} with {recon}")

    judged_on = "validation" if "val" in contests else "training"
    kept = f"The best state on the {judged_on} scans, from step {run.best_step} of {len(run.losses)}, is kept."
    if run.settings["data"]["full_heads"]:
        kept += " That choice also counts enlarged copies of single-coil slices, which no score here includes."
    start = "The start is step 0 of log.csv, after any fit to the splines and the limits."
    setting = describe_setting(last.scorer.simulator, last.scorer.slices)
    result = report.section("Result", *str(run).splitlines(), f"{kept} {start} {setting}")
    result.tables += [_score_table(split, contest) for split, contest in contests.items()]
    add_examples(report, last.scorer, last.names, [recon], last.scores[..., :1], last.indices)

    report.section("Trajectory").tables.append(limits_table(trajectories, Sequencer(run.scanner, run.sequence)))
    report.figure("trajectories", trajectories_figure(trajectories), "Before and after, with the baselines.")
    report.figure("waveforms", waveforms_figure(run.trajectory, run.scanner), "The learned shots.")

    report.section("Learning")
    curves = learning_figure(run.losses, run.validations, judged_on)
    report.figure("learning", curves, f"Loss: {run.settings['trainer']['loss']}.")
    add_scan_notices(report, sources)
    report.write()
