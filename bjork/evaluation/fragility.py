"""What each trajectory loses when the scan has a flaw that the reconstruction does not know."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bjork.evaluation.metrics import image_metrics
from bjork.evaluation.scoring import Scorer
from bjork.evaluation.settings import Flaws
from bjork.progress import tracked
from bjork.recon.apply import image_of
from bjork.reports.page import Table
from bjork.simulation.batch import Batch
from bjork.simulation.field import simulate_field
from bjork.simulation.scan import Simulator, decay_from_echo

LOSSES = ("delay_db", "off_resonance_db", "decay_db")


def _signals(simulator: Simulator, k: Tensor, dwell_s: float, batch: Batch, flaws: Flaws) -> list[Tensor]:
    """Without a flaw, and then with each."""
    late = replace(simulator, response=simulator.response.delayed(flaws.delay_us / 1e6))
    support = (batch.maps[0] != 0).any(0).cpu()
    field_hz = simulate_field(support, flaws.peak_hz, np.random.default_rng(batch.noise_seeds[0])).to(k.device)[None]
    shifted = replace(batch, fieldmap_hz=field_hz if batch.fieldmap_hz is None else batch.fieldmap_hz + field_hz)
    _, plain = simulator.signal(k, dwell_s, batch)
    _, delayed = late.signal(k, dwell_s, batch)
    _, off_resonant = simulator.signal(k, dwell_s, shifted)
    return [plain, delayed, off_resonant, plain * decay_from_echo(k, dwell_s, flaws.t2star_ms / 1e3)]


@torch.no_grad()
def _changes_db(scorer: Scorer, index: int, flaws: Flaws) -> np.ndarray:
    """``(pair, flaw)``, with the same noise throughout."""
    batch, simulator = scorer.slices[index].to(scorer.device), scorer.simulator
    reference = batch.image[0].cpu().numpy()
    psnr = np.zeros((len(scorer.pairs), 1 + len(LOSSES)))
    for row, (trajectory, recon) in zip(psnr, scorer.pairs):
        k, dwell_s = torch.from_numpy(trajectory.k).to(scorer.device), trajectory.dwell_s
        known, _ = simulator.operators(k, dwell_s, batch)
        for column, signal in enumerate(_signals(simulator, k, dwell_s, batch, flaws)):
            image = image_of(known, signal + simulator.noise(dwell_s, batch, signal), recon)
            row[column] = image_metrics(image, reference, 1)[0]
    return psnr[:, 1:] - psnr[:, :1]


def fragility(scorer: Scorer, flaws: Flaws) -> list[dict[str, float | None]]:
    """For each of the scorer's pairs, the mean change of the PSNR under each flaw."""
    indices = scorer.slices.spread(flaws.slices)
    changes = (_changes_db(scorer, index, flaws) for index in indices)
    means = np.mean(list(tracked(changes, "Trying flaws", len(indices))), 0)
    return [{name: float(db) if np.isfinite(db) else None for name, db in zip(LOSSES, row)} for row in means]


def fragility_tables(summary: dict[str, Any]) -> list[Table]:
    """One, or none if it was not measured."""
    entries = [entry for entry in summary["results"] if "flaws" in entry]
    if not entries:
        return []
    titles = ("{delay_us:g} µs late", "up to {peak_hz:g} Hz off", "T2* of {t2star_ms:g} ms")
    header = ["trajectory", "recon", *(title.format(**summary["settings"]["flaws"]) for title in titles)]
    rows = [
        [
            entry["trajectory"],
            entry["recon"],
            *("n/a" if db is None else f"{db:+z.2f}" for db in entry["flaws"].values()),
        ]
        for entry in entries
    ]
    return [Table("Change of the PSNR (dB) under a flaw that the reconstruction does not know", header, rows)]
