"""Scores runs, hand designs in many sizes and a site's protocol, against the time that their sequences take."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from bjork.core.errors import BjorkError, counted
from bjork.core.files import together
from bjork.core.kspace.clock import SampleClock
from bjork.core.kspace.trajectory import Trajectory
from bjork.core.notes import collected_warnings, collecting
from bjork.core.settings import size_fault
from bjork.learning.evaluation import pairings
from bjork.learning.evaluation.cohort import Cohort, finite_or_none
from bjork.learning.evaluation.metrics import METRICS
from bjork.learning.evaluation.pairings import Bench, Contenders, EvaluationJob, HandDesign, ScoredPairings
from bjork.learning.evaluation.protocol import LINEAR, PROTOCOL, Protocol
from bjork.learning.evaluation.scan_times import ScanDesign, ScanTimes, clock_text
from bjork.learning.evaluation.settings import ScanTimeSettings, Target
from bjork.learning.evaluation.slice_scorer import SliceScorer
from bjork.learning.evaluation.summary import References, Size, size_of
from bjork.learning.reports.conclusion import assumptions
from bjork.learning.reports.scan_time import require_room_for_scan_times, side_by_side, write_scan_times
from bjork.learning.reports.sections import describe_method

SEARCHED_SHARES = 2 ** -np.linspace(5, 0, 21)  # of a protocol's lines: the shots that a search may try


def _sizes(settings: ScanTimeSettings, own: Iterable[Trajectory]) -> list[Size]:
    """Those of the sweep, and that of each run or file, so that each has its baseline."""
    sweep, usual = settings.sweep, settings.trajectory
    options = (sweep.shots or [usual.shots], sweep.samples or [usual.samples], sweep.dwell_us or [usual.dwell_us])
    sizes: list[Size] = [*itertools.product(*options), *map(size_of, own)]
    for shots, samples, _ in sizes:
        if fault := size_fault(shots, samples):
            raise BjorkError(f"sweep: {fault}")
    return list(dict.fromkeys(sizes))


@dataclass
class _Sweep:
    """The designs so far, each with a scorer that has its image of the last scan."""

    shapes: Mapping[str, HandDesign]
    names: dict[str, str] = field(default_factory=dict)  # without the size, by each contender's label
    designs: list[ScanDesign] = field(default_factory=list)
    scorers: dict[tuple[Trajectory, str], SliceScorer] = field(default_factory=dict)

    def sized(self, wanted: Iterable[tuple[str, Size]]) -> dict[str, HandDesign]:
        contenders = {}
        for name, (shots, samples, dwell_us) in wanted:
            label = f"{name} of {shots} × {samples} at {dwell_us:g} µs"
            shape, design = self.shapes[name]
            clock = SampleClock(samples, dwell_us * 1e-6)
            contenders[label], self.names[label] = HandDesign(shape, replace(design, shots=shots, clock=clock)), name
        return contenders

    def _add(self, design: ScanDesign, scorer: SliceScorer, number: int) -> None:
        self.designs.append(design)
        self.scorers[design.trajectory, design.recon] = scorer.of_pairs([number])

    def score(self, bench: Bench, contenders: Contenders) -> ScoredPairings:
        scored = bench.score(contenders)
        for number, (pairing, facts, pair) in enumerate(zip(scored.pairings, scored.sequences, scored.pairs)):
            name, means = self.names.get(pairing.name, pairing.name), _means(pair.values, scored.scorer)
            design = ScanDesign(name, pairing.recon_name, pairing.trajectory, facts.scan_time_s, means, facts.faults)
            self._add(design, scored.scorer, number)
        return scored

    def score_protocol(self, bench: Bench, protocol: Protocol) -> ScanDesign:
        """Under each reconstruction, and under the linear one, whose row is the result."""
        trajectory, settings = protocol.trajectory, bench.job.settings
        recons = {one.recon_name: one.recon for one in bench.pairings({PROTOCOL: trajectory})}
        recons[LINEAR] = protocol.linear
        scorer = bench.scorer([(trajectory, recon) for recon in recons.values()])
        scorer = replace(scorer, simulator=protocol.played_by(bench.simulator))
        indices = range(len(scorer.slices))
        scores = scorer.score_all(indices, settings.processes, "Scoring the protocol")
        cohort = Cohort.of(scorer.slices.source, indices, settings.convention)
        for number, recon in enumerate(recons):
            means = _means(cohort.by_case(scores[:, number]), scorer)
            self._add(ScanDesign(PROTOCOL, recon, trajectory, protocol.scan_time_s, means, []), scorer, number)
        return self.designs[-1]

    def next_sizes(self, ladder: list[int], target: Target) -> list[tuple[str, Size]]:
        """Bisect the shots of each hand design and readout, between too few and enough."""
        is_enough: dict[tuple[str, int, float], dict[int, bool]] = {}
        for design in self.designs:
            if design.name in self.shapes:
                shots, samples, dwell_us = size_of(design.trajectory)
                of_curve = is_enough.setdefault((design.name, samples, dwell_us), {})
                reaches = design._replace(faults=[]).reaches(target.psnr, target.ssim)  # more shots mend no fault
                of_curve[shots] = of_curve.get(shots) or reaches
        wanted = []
        for (name, samples, dwell_us), of_curve in is_enough.items():
            enough = min((shots for shots, reaches in of_curve.items() if reaches), default=np.inf)
            too_few = max((shots for shots in of_curve if shots < enough), default=0)
            if left := [shots for shots in ladder if too_few < shots < enough and not size_fault(shots, samples)]:
                wanted.append((name, (left[len(left) // 2], samples, dwell_us)))
        return wanted


def _means(by_case: np.ndarray, scorer: SliceScorer) -> dict[str, float | None]:
    return dict(zip((*METRICS, *scorer.own_metrics), map(finite_or_none, by_case.mean(0))))


def _protocol_note(settings: ScanTimeSettings, snr: float) -> str:
    keys = [f"sequence.{name}={getattr(settings.sequence, name)}" for name in settings.protocol.contrast]
    calibration = " sequence.calibration=true" * settings.whole_sequence.calibration
    return f"The protocol's SNR in white matter is {snr:.0f}. Export a design with {' '.join(keys)}{calibration}."


@collecting(shows_scores=False)
def sweep_scan_times(job: EvaluationJob, folder: Path | None) -> ScanTimes:
    """Score all designs on the same scans. One level of noise serves all, so a longer dwell time has its SNR."""
    settings, protocol = job.settings, None
    assert isinstance(settings, ScanTimeSettings)
    if folder:
        require_room_for_scan_times(folder)
    if settings.protocol.acceleration:
        if PROTOCOL in job.sources or LINEAR in job.recons:
            raise BjorkError(f"the protocol's rows are called {PROTOCOL} and {LINEAR}; give yours other names")
        settings = settings.like_protocol(job.given_keys)
        job = replace(job, settings=settings)
        readout_axis = pairings.usual_design(job).readout_axis
        protocol = Protocol(settings.protocol, settings.image, readout_axis, settings.sequence.slices)
    given = {name: pairings.contender(name, source, pairings.usual_design(job)) for name, source in job.sources.items()}
    own = {name: one for name, one in given.items() if isinstance(one, Trajectory)}
    sweep = _Sweep({name: one for name, one in given.items() if isinstance(one, HandDesign)})
    sizes = _sizes(settings, own.values())
    contenders: Contenders = {**own, **sweep.sized((name, size) for size in sizes for name in sweep.shapes)}
    bench = Bench.of(job, contenders, "scantime")

    target, linear, notes = settings.target, None, []
    if protocol:
        simulator, snr = protocol.with_its_noise(bench.simulator, bench.splits["test"], job.device)
        bench = replace(bench, simulator=simulator)
        linear = sweep.score_protocol(bench, protocol)
        target = target.model_copy(update={"psnr": linear.scores["psnr"]}) if target.psnr is None else target
        notes.append(_protocol_note(settings, snr))
    scored = sweep.score(bench, contenders)
    if protocol and not settings.sweep.shots:
        ladder = np.unique(np.ceil(SEARCHED_SHARES * len(protocol.trajectory.k))).astype(int).tolist()
        while wanted := sweep.next_sizes(ladder, target):
            sweep.score(bench, sweep.sized(wanted))

    designs = sorted(sweep.designs, key=lambda one: one.order)
    shapes = {name: one.name for name, one in sweep.shapes.items()}
    result = ScanTimes(designs, target, [*collected_warnings("scores"), *notes], folder, linear, shapes)
    if folder:
        _write(result, sweep, scored, settings.name, folder)
    return result


def _write(result: ScanTimes, sweep: _Sweep, scored: ScoredPairings, name: str, folder: Path) -> None:
    summary = scored.summary(References(baseline=scored.pairings[0].name, spiral=None), columns={})
    people = counted(summary["people"], "person", "people")
    basis = f"The scores are means over {people}. {assumptions(scored.scorer)}"
    images = None
    if result.protocol and (best := result.quickest()):
        shown = {f"{Path(one.name).name}, {clock_text(one.scan_time_s or 0)}": one for one in (result.protocol, best)}
        images = side_by_side({title: sweep.scorers[one.trajectory, one.recon] for title, one in shown.items()})
    with together():
        write_scan_times(result, name, basis, describe_method(summary, scored.scorer), images, folder)
