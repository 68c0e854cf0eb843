"""The trajectory that a Pulseq file plays."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bjork.data.arrays.coordinates import Coordinates, stated_dims, without_flat_axis
from bjork.data.arrays.settings import Hints
from bjork.data.raw.sampling import matrix_for
from bjork.scanner.pulseq.definitions import OVERSAMPLING, stated_count, stated_grid, stated_sizes
from bjork.scanner.pulseq.encoding import sampled_positions
from bjork.scanner.pulseq.read import read_sequence
from bjork.scanner.scanner import Scanner


def read_trajectory(path: Path, hints: Hints) -> Coordinates:
    played = read_sequence(path, Scanner())
    k, dwell_s = sampled_positions(played, hints.samples)
    fov_mm, matrix = stated_grid(played.file)
    layout = "Pulseq, one shot per excitation"
    oversampling = stated_count(played.file, OVERSAMPLING) or 1
    found = Coordinates(k, layout, "per_m", dwell_s * 1e6, fov_mm, matrix, True, played_oversampling=oversampling)
    sizes = stated_sizes(played.file)
    if matrix or hints.matrix or not fov_mm or min(sizes[:2]) == 1:
        return found
    found = without_flat_axis(found, stated_dims(hints) or 0)
    dims = found.k.shape[2]
    return replace(found, matrix=matrix_for(found.k.reshape(-1, dims), np.resize(found.fov_mm or (), dims), sizes))
