"""What a run has learned, and how it compares."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from torch import nn

from bjork.hardware.scanner import Scanner
from bjork.hardware.usage import excesses, readout_usage
from bjork.trajectory.trajectory import Trajectory

LEARNED = "learned"


class Score(NamedTuple):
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
        baselines: the start and the hand-designed trajectories of the same scan time, by name.
        scores: for ``val`` and ``test``, the ``Score`` of each baseline and of ``learned``. Without validation scans,
            ``train`` stands in for ``val``.
        best_step: the step that ``trajectory`` is from.
        losses: the training loss of each step.
        validations: ``(step, PSNR in dB, SSIM)`` of each validation. Step 0 is the start.
        notes: what makes the scores better than those of unseen scans.
        settings: all config keys, as in ``config.yaml``.
        folder: the run folder, if there is one.
        already_finished: whether the folder held this result before, so that nothing was changed.
    """

    trajectory: Trajectory
    recon: nn.Module
    scanner: Scanner
    baselines: dict[str, Trajectory]
    scores: dict[str, dict[str, Score]]
    best_step: int
    losses: list[float]
    validations: list[list[float]]
    notes: list[str]
    settings: dict[str, Any]
    folder: Path | None
    already_finished: bool = False

    def __repr__(self) -> str:
        lines = []
        spiral_first = sorted(self.baselines, key=lambda name: (name != "spiral", "spiral" not in name))
        for split, scores in self.scores.items():
            learned = scores[LEARNED]
            gains = (f"{learned.psnr - scores[name].psnr:+.2f} dB over {name}" for name in spiral_first)
            lines.append(f"{split}: PSNR {learned.psnr:.2f} dB, SSIM {learned.ssim:.3f}. Gain: {', '.join(gains)}.")
        lines += self.notes
        if any(parameter.requires_grad for parameter in self.recon.parameters()):
            lines.append(
                "The baselines use the learned trajectory's network; trajectory.learn=false trains them their own."
            )
        usage = readout_usage(self.trajectory.k, self.trajectory.dwell_s, self.scanner)
        readings = (f"{reading.limit.name} {reading}" for reading in usage.values())
        lines.append(f"Readout: {', '.join(readings)}.")
        if faults := excesses(usage):
            lines.append(f"Over the limits: {'; '.join(faults)}.")
        return "\n".join(lines)
