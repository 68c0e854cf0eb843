"""What a run has learned, and how it compares with its start and with the hand designs."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn

from bjork.core.kspace.trajectory import Trajectory, duration_text
from bjork.learning.evaluation.cohort import Cohort
from bjork.learning.evaluation.slice_scorer import SliceScorer
from bjork.learning.evaluation.summary import References, ScoredPair, entry_of
from bjork.learning.evaluation.tuning import DesignTuner, further_designs, has_sequence_limits
from bjork.learning.reports.conclusion import assumptions, gain_sentence, scope_of
from bjork.recon.recipe import has_weights
from bjork.recon.settings import short_name
from bjork.scanner.scanner import Scanner
from bjork.scanner.sequence.sequencer import SequenceFacts, Sequencer, marked
from bjork.scanner.sequence.settings import SequenceSettings
from bjork.scanner.sequence.verdict import Verdict
from bjork.trajectory.designs.shapes import GRIDS
from bjork.trajectory.designs.table import EVEN_SPIRAL, HAND_DESIGNS, WITH_KZ, usual_baselines

LEARNED = "learned"
WHAT_DECIBELS_MEAN = "The dB are those of the image's PSNR: a gain of 0.5 dB is 6% less error, and 6 dB halve it."
TO_BEAT = ("spiral", "wave_caipi", "poisson_disc")


class MeanQuality(NamedTuple):
    """Means over the slices of a split. The PSNR is in dB."""

    psnr: float
    ssim: float


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """The result of ``bjork.learn``. Printing it gives the scores.

    Attributes:
        trajectory: the best one on validation.
        recon: the reconstruction, with the weights of that step.
        scanner: the limits that it was learned under.
        sequence: the settings of the sequence that it was learned for.
        baselines: the start and the hand-designed trajectories of the same scan time, by name.
        scores: for ``val`` and ``test``, the mean ``psnr`` and ``ssim`` of each baseline and of ``learned``. Without
            validation scans, ``train`` stands in for ``val``.
        best_step: the step that ``trajectory`` is from.
        losses: the training loss of each step.
        validations: ``(step, PSNR in dB, SSIM)`` of each validation. Step 0 is the start.
        notes: what makes the scores better than those of unseen scans.
        settings: all config keys, as in ``config.yaml``.
        folder: the run folder, if there is one.
        already_finished: whether the folder held this result before, so that nothing was changed.
        model: a trajectory model that is a plain module, with the parameters of the best step.
        validation_losses: the loss at each validation, where that and not the PSNR chooses the best step.
        region: each voxel's weight in the loss and in ``scores``, if the run was for a region.
        conclusion: the gain over the best hand design with its interval, and what the simulation assumed.
        seen: hashes of the training and validation slices, by which ``evaluate`` knows them again.
    """

    trajectory: Trajectory
    recon: nn.Module
    scanner: Scanner
    sequence: SequenceSettings
    baselines: dict[str, Trajectory]
    scores: dict[str, dict[str, MeanQuality]]
    best_step: int
    losses: list[float]
    validations: list[list[float]]
    notes: list[str]
    settings: dict[str, Any]
    folder: Path | None
    already_finished: bool = False
    model: nn.Module | None = None
    validation_losses: list[float] = field(default_factory=list)
    seen: dict[str, list[int]] = field(default_factory=dict)
    region: Tensor | None = None
    conclusion: str = ""

    @cached_property
    def sequences(self) -> dict[str, SequenceFacts]:
        """For each baseline and for ``learned``: its whole sequence's ``scan_time_s``, ``tr_s`` and ``faults``."""
        sequencer = Sequencer(self.scanner, self.sequence)
        trajectories = {**self.baselines, LEARNED: self.trajectory}
        return {name: SequenceFacts.of(trajectory, sequencer) for name, trajectory in trajectories.items()}

    @cached_property
    def verdict(self) -> Verdict:
        """What ``bjork.check`` says of the trajectory's whole sequence, under the run's scanner and settings."""
        return Sequencer(self.scanner, self.sequence).verdict(self.trajectory)

    def __repr__(self) -> str:
        return "\n".join([self.conclusion, WHAT_DECIBELS_MEAN, "", *details_of(self)])


def _sequence_lines(run: Run) -> list[str]:
    facts = run.sequences[LEARNED]
    size = f"Acceleration: {run.trajectory.acceleration}. Scan time: {duration_text(facts.scan_time_s)}."
    verdict = facts.verdict
    if verdict is None:
        return [size, f"No sequence can be built: {facts.faults[0]}."]
    readings = ", ".join(f"{reading.limit.label} {reading}" for reading in verdict.usage.values())
    outcome = f"It {verdict.outcome}." if verdict else f"Over the limits: {'; '.join(verdict.faults)}."
    if verdict.outcome == "passes":
        outcome = "It passes the check."
    warnings = [f"Warning: {warning}" for warning in verdict.warnings]
    return [size, f"Whole sequence: {readings}. {outcome}", *warnings]


def main_baselines(run: Run) -> list[str]:
    """The start, the usual hand designs, and any other that is the best on a split."""
    usual = usual_baselines(run.settings["trajectory"]["model"], run.trajectory.geometry.dims)
    best = [max(run.baselines, key=lambda name: scores[name].psnr) for scores in run.scores.values()]
    return [name for name in run.baselines if name in (*usual, *best, EVEN_SPIRAL) or name not in HAND_DESIGNS]


def details_of(run: Run) -> list[str]:
    lines = []
    to_beat_first = sorted(main_baselines(run), key=lambda name: (name not in TO_BEAT, "spiral" not in name))
    for split, scores in run.scores.items():
        learned = scores[LEARNED]
        gains = []
        for name in to_beat_first:
            gains.append(f"{learned.psnr - scores[name].psnr:+z.2f} dB over {marked(name, run.sequences[name].faults)}")
        quality = f"PSNR {learned.psnr:.2f} dB, SSIM {learned.ssim:.3f}"
        scans = split if run.region is None else f"{split}, inside the region"
        lines.append(f"{scans}: {quality}. Gain: {', '.join(gains)}.")
    lines += run.notes
    if has_weights(run.recon):
        lines.append("The baselines use the learned trajectory's network; trajectory.learn=false trains their own.")
    return [*lines, *_sequence_lines(run)]


def _add_if_new(designs: dict[str, Trajectory], name: str, trajectory: Trajectory) -> None:
    if not any(np.allclose(trajectory.k, other.k) for other in designs.values()):
        designs[name] = trajectory


def baselines(
    init: str, given: Trajectory, step_zero: Trajectory, tuner: DesignTuner, recon: nn.Module, model: str
) -> dict[str, Trajectory]:
    """Give the start as step 0 has it, and then every hand design that fits and differs from it, by name.

    A file's start is also listed as it was ``given``, if the fit to the splines and the limits has moved it.
    """
    is_named = init in HAND_DESIGNS
    designs = {name: tuner.tuned(name, recon) for name in usual_baselines(model, given.geometry.dims)}
    others = [EVEN_SPIRAL] if "spiral" in designs and has_sequence_limits(tuner.design) else []
    others += [init] if is_named else []
    others += further_designs(tuner.design, [*designs, *others])
    for name in others:
        _add_if_new(designs, name, tuner.tuned(name, recon))
    if not is_named and not np.allclose(given.k, step_zero.k, atol=1e-3):
        _add_if_new(designs, "start as given", given)
    listed = {f"start ({init})" if is_named else "start": step_zero}
    if init in WITH_KZ and np.allclose(given.k, step_zero.k) and np.allclose(given.k, designs[init].k):
        listed = {}  # a volume takes long to score twice
    for name, trajectory in designs.items():
        # Those to beat keep their names, even where the model fits them to rounding.
        is_same = np.array_equal if name == "spiral" else np.allclose
        if name in WITH_KZ or not is_same(trajectory.k, step_zero.k):
            listed[name] = trajectory
    return listed


@dataclass(frozen=True)
class SplitComparison:
    """The trajectories ``names`` on the slices ``indices`` of one split. ``scores`` is a ``SliceScorer``'s."""

    names: list[str]
    scorer: SliceScorer
    indices: list[int]
    scores: np.ndarray

    def means(self) -> dict[str, MeanQuality]:
        psnr_and_ssim = self.scores.mean(0)[:, :2].tolist()
        return {name: MeanQuality(*mean) for name, mean in zip(self.names, psnr_and_ssim)}


def conclusion_of(run: Run, split: str, scored: SplitComparison, is_tuned: bool) -> str:
    """State a run's gain on one split. ``is_tuned`` says if the hand designs were, under the run's reconstruction."""
    cohort = Cohort.of(scored.scorer.slices.source, scored.indices)
    recon = short_name(run.settings["recon"]["_target_"])
    init = run.settings["trajectory"]["init"]
    pairs = []
    for name, scores in zip(scored.names, scored.scores.swapaxes(0, 1)):
        design = init if name == f"start ({init})" else name
        facts = {
            "faults": run.sequences[name].faults,
            "is_hand_design": design in HAND_DESIGNS,
            "is_tuned": is_tuned if design in GRIDS else None,
            "borrows_network": has_weights(run.recon),
        }
        if design in HAND_DESIGNS or name == LEARNED:
            pairs.append(ScoredPair(name, recon, cohort.by_case(scores)[None], facts))
    entries = [entry_of(pair, pairs, cohort, References(LEARNED, None), own_metrics={}) for pair in pairs]
    where = scope_of(scored.scorer, split, run.notes)
    return f"{gain_sentence(entries, cohort.size, has_all_designs=True, where=where)} {assumptions(scored.scorer)}"
