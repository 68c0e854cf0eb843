"""The scores of an image."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from skimage.metrics import structural_similarity
from torch import Tensor

from bjork.core.errors import BjorkError
from bjork.learning.losses import SSIM_WINDOW
from bjork.learning.plugins import image_function, path_of
from bjork.learning.region import weights_on

METRICS = ("psnr", "ssim", "nrmse")
PSNR, SSIM, NRMSE, ENERGY, FIRST_OWN = range(5)  # the places in a slice's scores
Metric = Callable[[Tensor, Tensor], Any]
# Those of the columns of the CSV files, and of the other entries for a pair in summary.json.
TAKEN_NAMES = (
    *METRICS,
    *("file", "slice", "trajectory", "recon", "flaws", "shape", "faults", "over_the_limits", "scan_time_s", "tr_s"),
    *("shots", "samples", "dwell_us", "acceleration_in_shots", "acceleration_in_samples"),
    *("is_hand_design", "is_tuned", "borrows_network", "learned_for", "best_hand_design", "by_contrast", "seeds"),
)


def _mean_square(values: np.ndarray, region: Tensor | None) -> float:
    weights = None if region is None else weights_on(region, values.shape).numpy()
    return np.average(np.square(values, dtype=np.float64), weights=weights)


def psnr_db(image: np.ndarray, reference: np.ndarray, region: Tensor | None = None) -> float:
    """Give the first of ``image_metrics`` alone, for a peak of 1."""
    with np.errstate(divide="ignore"):
        return float(-10 * np.log10(_mean_square(np.abs(image) - np.abs(reference), region)))


def image_metrics(
    image: np.ndarray, reference: np.ndarray, data_range: float = 1, region: Tensor | None = None
) -> list[float]:
    """Score the magnitudes: the PSNR in dB, the SSIM, the NRMSE, and then the reference's mean square."""
    image = np.abs(image).astype(np.float64)
    reference = np.abs(reference).astype(np.float64)
    ssim, ssim_map = structural_similarity(reference, image, data_range=data_range, full=True)
    if region is not None:
        margin = SSIM_WINDOW // 2
        inner = tuple(slice(margin, -margin) for _ in image.shape)
        ssim = np.average(ssim_map[inner], weights=weights_on(region, image.shape, margin).numpy())
    squared_error = _mean_square(image - reference, region)
    energy = _mean_square(reference, region)
    with np.errstate(divide="ignore", invalid="ignore"):  # a region may hold nothing of a slice
        psnr, nrmse = 10 * np.log10(data_range**2 / squared_error), np.sqrt(squared_error / energy)
    return [psnr, ssim, nrmse, energy / data_range**2]


def own_metrics(given: Mapping[str, str | Metric] | Iterable[str | Metric]) -> dict[str, Metric]:
    """Take functions, classes or their import paths. Without a dictionary, they are called by their own names."""
    if isinstance(given, Mapping):
        items = list(given.items())
    else:
        paths = [(one if isinstance(one, str) else path_of(one), one) for one in given]
        items = [(re.split("[.:]", path)[-1], one) for path, one in paths]
    metrics: dict[str, Metric] = {}
    for name, metric in items:
        if name in metrics or name in TAKEN_NAMES:
            raise BjorkError(f"a metric cannot be called {name}, since another column is; give it another name")
        metrics[str(name)] = image_function("metrics", metric, {})
    return metrics


def is_higher_better(metric: Metric) -> bool:
    """A user's metric says so by an attribute, as those of torchmetrics do."""
    return getattr(metric, "higher_is_better", True) is not False


@torch.no_grad()
def own_score(name: str, metric: Metric, image: np.ndarray, reference: np.ndarray) -> float:
    """A user's metric gets complex ``(1, *shape)`` tensors, as a loss does. It may change them."""
    value = metric(*(torch.from_numpy(values.astype(np.complex64))[None] for values in (image, reference)))
    number = value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)
    if number.size != 1 or number.dtype.kind not in "biuf":
        raise BjorkError(f"the metric {name} must return one real number, not {number.dtype} {number.shape}")
    return float(number.item())


def per_volume(scores: np.ndarray, files: np.ndarray) -> np.ndarray:
    """Turn ``(slice, score)`` into ``(file, metric)`` as fastMRI does: squared errors pooled, the rest averaged."""
    squared_errors = 10 ** (-scores[:, PSNR] / 10)
    counts = np.bincount(files)
    error_sums = np.bincount(files, squared_errors)
    ssim_sums = np.bincount(files, scores[:, SSIM])
    energy_sums = np.bincount(files, scores[:, ENERGY])
    psnr = -10 * np.log10(error_sums / counts)
    nrmse = np.sqrt(error_sums / energy_sums)
    own = [np.bincount(files, values) / counts for values in scores[:, FIRST_OWN:].T]
    return np.stack([psnr, ssim_sums / counts, nrmse, *own], 1)
