"""The sentences, tables, example images and g-factor maps that the reports share."""

import itertools
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from bjork.core.errors import counted
from bjork.core.kspace.trajectory import Trajectory, duration_text
from bjork.core.notes import collected_warnings
from bjork.core.progress import tracked
from bjork.core.report import Report, Table
from bjork.core.settings import slice_or_volume
from bjork.data.datasets.demo import DemoScans
from bjork.learning.evaluation.slice_scorer import SliceScorer
from bjork.learning.reports import figures
from bjork.learning.simulation.simulator import Simulator
from bjork.learning.simulation.slices import Slices
from bjork.recon.figures import ImageView, gallery_figure, images_figure
from bjork.recon.g_factor import USUAL_NOISE_STD, g_factor_of, noisy_images
from bjork.scanner.limits import ScannerLimits
from bjork.scanner.scanner import Scanner
from bjork.scanner.sequence.sequencer import SequenceFacts, marked

USUAL_REPLICAS = {2: 4, 3: 2}  # by the image's axes
POOLED_VALUES = 125  # behind each voxel's variance: its window's voxels, times the replicas less one


def _describe_scans(slices: Slices) -> list[str]:
    if not isinstance(slices.source, DemoScans):
        return [f"Single-coil scans without maps get a {slices.settings.coil_array} of simulated coils."]
    sentences = ["The scans are Colin27 (Holmes et al., 1998), with simulated coils and phase."]
    if slices.geometry.dims == 3:
        sentences.append("The test volumes are the training head in other poses, with other coils.")
    return sentences


def describe_setting(simulator: Simulator, slices: Slices) -> str:
    """Give the details of what ``assumptions`` sums up."""
    noise = f"σ = {simulator.noise_std:g} for a sample of {simulator.noise_dwell_s * 1e6:g} µs"
    sentences = [f"Images are {slices.geometry}, with a peak of 1 and noise of {noise}.", *_describe_scans(slices)]
    if slices.calibration_noise_std is not None:
        sentences.append("The reconstruction's coil maps are estimated from a calibration scan, whose time counts.")
    if slices.source.fine(0):
        sentences.append("Scans that are finer than that grid are simulated at their own resolution.")
    if simulator.t2star_s:
        sentences.append(f"The signal decays with a T2* of {simulator.t2star_s * 1e3:g} ms.")
    if simulator.unknown_delay_s:
        sentences.append(f"The gradients have unknown delays of up to ±{simulator.unknown_delay_s * 1e6:g} µs.")
    return " ".join(sentences)


def describe_method(summary: Mapping[str, Any], scorer: SliceScorer) -> str:
    noun = slice_or_volume(scorer.slices.geometry.dims)
    per = noun if summary["convention"] == "slice" else summary["convention"]
    size = f"{counted(summary['slices'], noun)} in {counted(summary['files'], 'file')}"
    scored = f"{size} of {counted(summary['people'], 'person', 'people')}, scored per {per}"
    if scorer.reference == "rss":
        scored += " against the root sum of squares"
    if scorer.region is not None:
        scored += " inside the region"
    return f"{scored}. {describe_setting(scorer.simulator, scorer.slices)}"


def size_text(trajectory: Trajectory) -> str:
    shots, samples, _ = trajectory.k.shape
    return f"{shots} × {samples} at {trajectory.dwell_s * 1e6:g} µs"


def scan_time_table(sequences: Mapping[str, SequenceFacts]) -> Table:
    rows = []
    for name, facts in sequences.items():
        acceleration = facts.trajectory.acceleration
        factors = [f"{acceleration.in_shots:.1f}×", f"{acceleration.in_samples:.2f}×"]
        times = ["unknown" if facts.tr_s is None else f"{facts.tr_s * 1e3:.2f}", duration_text(facts.scan_time_s)]
        rows.append([marked(name, facts.faults), size_text(facts.trajectory), *factors, *times])
    header = ["trajectory", "shots × samples", "acceleration in shots", "in samples", "TR (ms)", "scan time"]
    return Table("Acceleration over a full Cartesian scan, and the whole sequence's time", header, rows)


def limits_table(sequences: Mapping[str, SequenceFacts], scanner: Scanner) -> Table:
    labels = [limit.label for limit in ScannerLimits(scanner).by_key.values()]
    rows = []
    for name, facts in sequences.items():
        readings = [""] * len(labels) if facts.verdict is None else list(map(str, facts.verdict.usage.values()))
        outcome = f"exceeded: {'; '.join(facts.faults)}" if facts.faults else "met"
        rows.append([marked(name, facts.faults), *readings, outcome])
    return Table("Peaks over the whole sequence", ["trajectory", *labels, "limits"], rows)


def add_trajectories(
    report: Report, sequences: Mapping[str, SequenceFacts], drawn: Collection[str], scanner: Scanner
) -> None:
    """Add the tables of some trajectories to a report's latest section, and the figures of those that are ``drawn``."""
    report.sections[-1].tables += [scan_time_table(sequences), limits_table(sequences, scanner)]
    shown = {marked(name, facts.faults): facts.trajectory for name, facts in sequences.items() if name in drawn}
    caption = "The trajectories and their centres. The dashed box is the Nyquist edge."
    report.figure("trajectories", figures.trajectories_figure(shown), caption)
    if encoded := {name: trajectory for name, trajectory in shown.items() if figures.has_phase_encodes(trajectory)}:
        caption = "The ky–kz pattern: each shot's mean place, and the paths of an inner, a middle and an outer shot."
        report.figure("pattern", figures.pattern_figure(encoded), caption)
    if waves := {name: trajectory for name, trajectory in encoded.items() if figures.has_waves(trajectory)}:
        figure = figures.wave_gradients_figure(waves, scanner.millitesla_per_hz)
        report.figure("wave_gradients", figure, "The waveforms of those three shots.")
    caption = "Point spread functions, density-compensated, with their full width at half maximum on each axis."
    report.figure("point_spread", figures.point_spread_figure(shown), caption)


def add_scan_warnings(report: Report) -> None:
    report.warnings("Warnings about the scans", collected_warnings("data"))


def view_of(scorer: SliceScorer, index: int) -> ImageView:
    return ImageView(scorer.slices.geometry.voxel_mm, scorer.slices.source.orientation(index))


class _Example(NamedTuple):
    """A slice's place among the scorer's, its ``(trajectory, recon)`` PSNRs, and each pair's image."""

    place: int
    psnr: np.ndarray
    images: list[np.ndarray]


def largest_error(images: Iterable[np.ndarray], reference: np.ndarray) -> float:
    return max(1e-6, *(np.nan_to_num(np.abs(image - reference), posinf=0).max() for image in images))


def _add_images(
    report: Report, scorer: SliceScorer, names: list[str], recons: list[str], chosen: dict[str, _Example]
) -> None:
    references, images = {}, {}
    for kind, (index, _, complex_images) in chosen.items():
        references[kind] = np.abs(scorer.reference_of(index, scorer.slices[index]))
        images[kind] = list(map(np.abs, complex_images))
    top = max(largest_error(images[kind], references[kind]) for kind in chosen)
    scale = f"Every error map runs from 0 to the largest error, which is {top:.2g} of the reference's peak."
    report.section("Images", scale)
    noun = slice_or_volume(scorer.slices.geometry.dims)
    for kind, (index, psnr, _) in chosen.items():
        file, number = scorer.slices.source.label(index)
        for column, recon in enumerate(recons):
            shown = dict(zip(names, zip(images[kind][column :: len(recons)], psnr[:, column])))
            figure = images_figure(references[kind], shown, top, view_of(scorer, index))
            caption = f"The {kind} {noun} ({file}, {noun} {number}) under {recon}."
            report.figure(f"images_{kind}_{recon}", figure, caption)


def window_for(replicas: int, dims: int) -> int:
    """Give the voxels on each axis that a g-factor is pooled over."""
    return next(size for size in itertools.count(1, 2) if (replicas - 1) * size**dims >= POOLED_VALUES)


def _g_factors(scorer: SliceScorer, example: _Example, replicas: int, window: int) -> list[np.ndarray]:
    """The image that was scored is one of the replicas, if it had any noise."""
    batch = scorer.slices.on(scorer.device, example.place)
    maps = []
    with_images = zip(scorer.pairs, example.images)
    for (trajectory, recon), scored in tracked(with_images, "Mapping the g-factor", len(scorer.pairs)):
        k = torch.from_numpy(trajectory.k).to(scorer.device)
        operator, signal = scorer.simulators[trajectory].signal(k, trajectory.dwell_s, batch)
        known = [scored] if operator.noise_std else []
        noise_std = operator.noise_std or USUAL_NOISE_STD
        images = itertools.chain(known, noisy_images(operator, signal, recon, replicas - len(known), noise_std))
        maps.append(g_factor_of(images, operator, noise_std, window))
    return maps


def _add_g_factors(
    report: Report, scorer: SliceScorer, names: list[str], recons: list[str], example: _Example, replicas: int
) -> None:
    window = window_for(replicas, scorer.slices.geometry.dims)
    maps = _g_factors(scorer, example, replicas, window)
    report.section(
        "Noise amplification",
        "The g-factor is the image's noise over that of a full Cartesian scan with the same dwell time, divided by the "
        "root of the acceleration in samples. A penalty trades noise for blur, so it may lie below 1. "
        f"It is measured on {replicas} noisy scans of the first example, in windows of {window} voxels on each axis.",
    )
    inside = [np.nan_to_num(values[~np.isnan(values)], posinf=0) for values in maps]
    highest = max(values.max(initial=1e-6) for values in inside)
    for column, recon in enumerate(recons):
        shown = {}
        for name, values, seen in zip(names, maps[column :: len(recons)], inside[column :: len(recons)]):
            shown[f"{name}\nmean {seen.sum() / max(seen.size, 1):.2f}, most {seen.max(initial=0):.2f}"] = values
        figure = gallery_figure(shown, "viridis", 0, highest, view_of(scorer, example.place))
        report.figure(f"g_factor_{recon}", figure, f"The g-factor under {recon}.")


def add_examples(
    report: Report,
    scorer: SliceScorer,
    names: list[str],
    recons: list[str],
    psnr: dict[int, np.ndarray],
    replicas: int | None,
) -> None:
    """Add the median and the worst slice to a report, and the g-factor of the median one.

    ``psnr`` is ``(trajectory, recon)`` for each of the scorer's slices, and its pairs are in that order.
    """
    order = sorted(psnr, key=lambda index: psnr[index].mean())
    median = order[len(order) // 2]
    chosen = {"median": median, "worst": order[0]} if len(order) > 1 else {"only": median}
    examples = {kind: _Example(index, psnr[index], scorer.images_of(index)) for kind, index in chosen.items()}
    _add_images(report, scorer, names, recons, examples)
    if replicas != 0:
        replicas = replicas or USUAL_REPLICAS[scorer.slices.geometry.dims]
        _add_g_factors(report, scorer, names, recons, next(iter(examples.values())), max(replicas, 2))
