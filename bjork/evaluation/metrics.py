"""Image quality, and the statistics of a comparison."""

import numpy as np
from skimage.metrics import normalized_root_mse, peak_signal_noise_ratio, structural_similarity

METRICS = ("psnr", "ssim", "nrmse")
MIN_FILES_FOR_INTERVAL = 5
RESAMPLES = 2000


def image_metrics(image: np.ndarray, reference: np.ndarray, data_range: float = 1) -> list[float]:
    """``METRICS`` of the magnitudes, then the reference's mean square. The reference has a peak of 1."""
    image, reference = np.abs(image).astype(np.float64), np.abs(reference).astype(np.float64)
    return [
        peak_signal_noise_ratio(reference, image, data_range=data_range),
        structural_similarity(reference, image, data_range=data_range),
        normalized_root_mse(reference, image),
        float(np.mean(reference**2)) / data_range**2,
    ]


def per_volume(scores: np.ndarray, files: np.ndarray) -> np.ndarray:
    """fastMRI's convention: pool the squared error of each file's ``(slice, 4)`` scores, and average SSIM."""
    errors, ssims, energies, counts = (
        np.bincount(files, values) for values in (10 ** (-scores[:, 0] / 10), scores[:, 1], scores[:, 3], None)
    )
    return np.stack([-10 * np.log10(errors / counts), ssims / counts, np.sqrt(errors / energies)], 1)


def paired_interval(differences: np.ndarray, files: np.ndarray) -> list[float] | None:
    """A 95% bootstrap interval of the mean. It resamples whole files, whose slices are not independent."""
    sums, counts = np.bincount(files, differences), np.bincount(files)
    if len(sums) < MIN_FILES_FOR_INTERVAL:
        return None
    rng = np.random.default_rng(0)
    draws = (rng.integers(len(sums), size=len(sums)) for _ in range(RESAMPLES))
    return np.percentile([sums[draw].sum() / counts[draw].sum() for draw in draws], [2.5, 97.5]).tolist()
