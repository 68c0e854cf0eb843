"""The result of ``scantime``: quality against time, and the quickest design that is good enough."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from bjork.core.errors import BjorkError, suggest
from bjork.core.kspace.trajectory import Trajectory, duration_text
from bjork.core.report import Table
from bjork.learning.evaluation.settings import Target
from bjork.learning.reports.conclusion import joined
from bjork.learning.reports.sections import size_text
from bjork.learning.reports.tables import number_text
from bjork.scanner.sequence.sequencer import marked
from bjork.trajectory.designs.table import STRAIGHT


def clock_text(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes}:{rest:02} min"


class ScanDesign(NamedTuple):
    """One trajectory of one size, under one reconstruction.

    Attributes:
        name: a hand design's, or as the run or the file was given.
        scan_time_s: that of the whole sequence, or None if none can be built.
        scores: the mean of each metric: ``psnr`` in dB, ``ssim``, ``nrmse`` and your own.
        faults: why the scanner cannot play it, a phrase each.
    """

    name: str
    recon: str
    trajectory: Trajectory
    scan_time_s: float | None
    scores: dict[str, float | None]
    faults: list[str]

    @property
    def order(self) -> tuple[float, float]:
        """The quicker comes first, and of two equally quick ones the better."""
        return self.scan_time_s or math.inf, -(self.scores["psnr"] or -math.inf)

    def reaches(self, psnr: float | None, ssim: float | None) -> bool:
        """Tell whether it can be played, and is good enough. ``psnr`` is the least PSNR in dB, if there is one."""
        wanted = {metric: least for metric, least in (("psnr", psnr), ("ssim", ssim)) if least is not None}
        return not self.faults and all((self.scores[metric] or -math.inf) >= least for metric, least in wanted.items())


@dataclass(frozen=True, eq=False, repr=False)
class ScanTimes:
    """The result of ``bjork.scantime``. Printing it gives its table.

    Attributes:
        designs: all, from the quickest to the slowest.
        target: the ``psnr`` and the ``ssim`` that were asked for. Without a PSNR, a protocol's own is the target.
        notes: what may make the scores mislead.
        folder: where the results were written, if anywhere.
        protocol: a site's protocol under linear SENSE. Its rows are among the designs, and are never the answer.
        hand_designs: the shape behind each name that is one.
    """

    designs: list[ScanDesign]
    target: Target
    notes: list[str]
    folder: Path | None
    protocol: ScanDesign | None = None
    hand_designs: Mapping[str, str] = field(default_factory=dict)

    def quickest(
        self, psnr: float | None = None, ssim: float | None = None, recon: str | None = None
    ) -> ScanDesign | None:
        """Find the quickest design that the scanner can play, and that is good enough. It is None if there is none.

        Args:
            psnr: the least mean PSNR, in dB. Without this and ``ssim``, the sweep's own target applies.
            ssim: the least mean SSIM.
            recon: only under this reconstruction. By default any will do.
        """
        recons = [design.recon for design in self.designs]
        if recon not in (None, *recons):
            raise BjorkError(f"{recon} was not evaluated. {suggest(str(recon), set(recons))}")
        if psnr is None and ssim is None:
            psnr, ssim = self.target.psnr, self.target.ssim
        candidates = (design for design in self._rivals if recon in (None, design.recon))
        return next((design for design in candidates if design.reaches(psnr, ssim)), None)

    @property
    def _rivals(self) -> list[ScanDesign]:
        return [design for design in self.designs if not self.protocol or design.name != self.protocol.name]

    def _seconds_with(self, shapes: Collection[str], recon: str, most_s: float) -> int:
        """The time that it takes to be good enough with only these hand designs."""
        designs = [one for one in self._rivals if one.recon == recon and self.hand_designs.get(one.name) in shapes]
        times_s = [one.scan_time_s or math.inf for one in designs if one.reaches(self.target.psnr, self.target.ssim)]
        return round(min([most_s, *times_s]))

    def _saving(self, best: ScanDesign, protocol_s: float) -> str:
        """Straight lines show what the reconstruction saves, and all hand designs what is left for learning."""
        shapes = set(self.hand_designs.values())
        before_s, after_s = round(protocol_s), round(best.scan_time_s or 0)
        if after_s >= before_s:
            return "which saves no time"
        saved = f"which saves {clock_text(before_s - after_s)}"
        if shapes.isdisjoint(STRAIGHT):
            return f"{saved}; add variable_lines to see how much of that is the reconstruction's"
        with_lines_s = self._seconds_with(STRAIGHT, best.recon, protocol_s)
        by_hand_s = self._seconds_with(shapes, best.recon, protocol_s)
        curves = "the waves" if shapes - set(STRAIGHT) <= {"wave_caipi"} else "the curved hand designs"
        shares = {
            "the reconstruction, with lines that suit it": before_s - with_lines_s,
            curves: with_lines_s - by_hand_s,
            "learning": by_hand_s - after_s,
        }
        return f"{saved}: {joined([f'{clock_text(seconds)} by {cause}' for cause, seconds in shares.items()])}"

    def _answer_to(self, protocol: ScanDesign) -> str:
        protocol_s = protocol.scan_time_s or 0
        rival = f"the protocol ({self.target.psnr:.2f} dB under linear SENSE, in {clock_text(protocol_s)})"
        best = self.quickest()
        if best is None:
            return f"No design within the limits is as good as {rival}."
        design = f"{best.name}, {size_text(best.trajectory)}, under {best.recon}"
        time = f"{clock_text(best.scan_time_s or 0)} with its calibration and dummy shots"
        saving = self._saving(best, protocol_s)
        return f"The quickest legal design that is as good as {rival} is {design}, in {time}, {saving}."

    @property
    def has_target(self) -> bool:
        """Whether a PSNR or an SSIM was asked for."""
        return self.target.psnr is not None or self.target.ssim is not None

    @property
    def answer(self) -> str:
        """The quickest design that reaches the target, in a sentence."""
        if self.protocol and self.target.psnr == self.protocol.scores["psnr"]:
            return self._answer_to(self.protocol)
        if not self.has_target:
            return "Set target.psnr or target.ssim to have the quickest design named."
        wanted = [] if self.target.psnr is None else [f"a PSNR of {self.target.psnr:g} dB"]
        wanted += [] if self.target.ssim is None else [f"an SSIM of {self.target.ssim:g}"]
        target, best = " and ".join(wanted), self.quickest()
        if best is None:
            return f"No design within the limits reaches {target}."
        design = f"{best.name}, {size_text(best.trajectory)}, under {best.recon}"
        return f"The quickest design that reaches {target} is {design}: {duration_text(best.scan_time_s)}."

    @property
    def table(self) -> Table:
        """A row for each design."""
        _, _, *other_metrics = self.designs[0].scores
        rows = []
        for design in self.designs:
            size = [size_text(design.trajectory), f"{design.trajectory.acceleration.in_shots:.1f}×"]
            quality = [number_text(design.scores["psnr"], ".2f"), number_text(design.scores["ssim"], ".3f")]
            quality += [number_text(design.scores[metric], ".3g") for metric in other_metrics]
            name = marked(design.name, design.faults)
            rows.append([name, design.recon, *size, duration_text(design.scan_time_s), *quality])
        header = ["trajectory", "recon", "shots × samples", "acceleration in shots", "scan time", "PSNR (dB)", "SSIM"]
        header += ["NRMSE", *other_metrics[1:]]
        best = self.quickest() if self.has_target else None
        bold = {(row, 0) for row, design in enumerate(self.designs) if design is best}
        return Table("Quality against the whole sequence's time", header, rows, bold)

    def __repr__(self) -> str:
        return "\n".join([str(self.table), *self.notes, self.answer])
