"""The example images of a report."""

import numpy as np

from bjork.evaluation.scoring import Scorer
from bjork.reports.figures import images_figure
from bjork.reports.page import Report


def add_examples(
    report: Report, scorer: Scorer, names: list[str], recons: list[str], psnr: np.ndarray, indices: list[int]
) -> None:
    """Add the median and the worst slice. ``psnr`` is ``(slice, trajectory, recon)``, like the scorer's pairs."""
    order = np.argsort(psnr.mean((1, 2)))
    chosen = {"median": order[len(order) // 2], "worst": order[0]} if len(order) > 1 else {"only": 0}
    error_scale = float(f"{4 * 10 ** (-np.median(psnr) / 20):.1g}")
    report.section("Images", f"Every error map runs from 0 to {error_scale:g} of the reference's peak.")
    for kind, row in chosen.items():
        batch = scorer.slices[indices[row]]
        images, reference = ([np.abs(image) for image in scorer.images(batch)], batch.image[0].abs().numpy())
        file, number = scorer.slices.source.label(indices[row])
        for r, recon in enumerate(recons):
            shown = {name: (images[t * len(recons) + r], psnr[row, t, r]) for t, name in enumerate(names)}
            figure = images_figure(reference, shown, error_scale)
            report.figure(f"images_{kind}_{recon}", figure, f"The {kind} slice ({file}, slice {number}) under {recon}.")
