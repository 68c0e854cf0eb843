"""The report at the end of a run."""

from dataclasses import replace

import numpy as np
import torch

from bjork.data.settings import Split
from bjork.evaluation.examples import add_examples
from bjork.evaluation.scoring import Scorer
from bjork.hardware.usage import excesses, readout_usage
from bjork.reports.describe import describe_setting, limits_table
from bjork.reports.figures import learning_figure, trajectories_figure, waveforms_figure
from bjork.reports.page import Report, Table
from bjork.simulation.slices import Slices
from bjork.training.callbacks import best_trajectory
from bjork.training.folder import RunFolder
from bjork.training.module import TrajectoryLearner
from bjork.trajectory.file import Trajectory
from bjork.trajectory.shapes import SHAPES


def _contenders(learner: TrajectoryLearner) -> dict[str, Trajectory]:
    """The start, the hand-designed baselines that differ from it, and the result."""
    settings, learned = learner.settings, best_trajectory(learner)
    start, init = replace(learned, k=learner.progress.start_k.numpy()), settings.trajectory.init
    plain = ["even_lines", "variable_lines"] if settings.trajectory.model == "lines" else ["radial"]
    baselines = {name: settings.named_or_stored(name) for name in (*plain, "spiral")}
    others = {name: trajectory for name, trajectory in baselines.items() if not np.allclose(trajectory.k, start.k)}
    return {f"start ({init})" if init in SHAPES else "start": start, **others, "learned": learned}


def write_report(
    learner: TrajectoryLearner, splits: dict[Split, Slices], folder: RunFolder, device: torch.device
) -> list[str]:
    """Score the best state on the val and test slices, and write the page. Returns the lines for the terminal."""
    settings, progress, trajectories = learner.settings, learner.progress, _contenders(learner)
    learner.recon.load_state_dict(progress.best["recon"])
    pairs, names = [(trajectory, learner.recon) for trajectory in trajectories.values()], list(trajectories)
    lines, tables = [], []
    for split, slices in ((split, slices) for split, slices in splits.items() if split != "train" and len(slices)):
        indices = slices.spread(settings.trainer.test_slices if split == "test" else settings.trainer.validation_slices)
        scorer = Scorer(settings.simulator(), slices, pairs, device)
        scores = scorer.score_all(indices, label=f"Scoring {split}")
        psnr, ssim = scores.mean(0).T[:2]
        gains = ", ".join(f"{psnr[-1] - value:+.2f} dB over {name}" for name, value in zip(names[:-1], psnr))
        lines.append(f"{split}: PSNR {psnr[-1]:.2f} dB, SSIM {ssim[-1]:.3f}. Gain: {gains}.")
        rows = [[name, f"{p:.2f}", f"{s:.3f}", f"{psnr[-1] - p:+.2f}"] for name, p, s in zip(names, psnr, ssim)]
        rows[-1][-1] = ""
        header = ["trajectory", "PSNR (dB)", "SSIM", "gain of learned (dB)"]
        tables.append(
            Table(f"{split}, {len(indices)} of {len(slices)} slices", header, rows, {(int(psnr.argmax()), 1)})
        )
    if learner.weights:
        lines.append(
            "The baselines use the learned trajectory's network; trajectory.learn=false trains them their own."
        )
    usage = readout_usage(trajectories["learned"].k, settings.trajectory.dwell_s, settings.scanner)
    lines.append(f"Readout: {', '.join(f'{r.limit.name} {r}' for r in usage.values())}.")
    if faults := excesses(usage):
        lines.append(f"Over the limits: {'; '.join(faults)}.")

    recon = type(learner.recon).__name__
    report = Report(folder.path, f"Bjork run: {settings.name} with {recon}")
    kept = f"The best state on validation, from step {progress.best['step']} of {progress.global_step}, is kept."
    report.section("Result", *lines, f"{kept} {describe_setting(settings, slices)}").tables += tables
    add_examples(report, scorer, names, [recon], scores[..., :1], indices)
    report.section("Trajectory").tables.append(limits_table(trajectories, settings.scanner))
    report.figure("trajectories", trajectories_figure(trajectories), "Before and after, with the baselines.")
    report.figure("waveforms", waveforms_figure(trajectories["learned"], settings.scanner), "The learned shots.")
    report.section("Learning")
    report.figure("learning", learning_figure(progress.losses, progress.validations), f"Loss: {settings.trainer.loss}.")
    report.write()
    return lines
