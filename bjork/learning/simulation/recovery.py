"""T1 recovery along an MPRAGE's trains, as a temporal basis.

The reference ``x`` is the image at the TI. The shot at place ``p`` of its train sees

    x + density · (Mz(p; T1) − Mz(TI; T1)) = x ⊙ (1 + change(p; T1))

The changes of all T1 lie in the span of a few singular vectors. Those and a constant are the basis.
"""

import math

import numpy as np
import torch
from torch import Tensor

from bjork.core.settings import Geometry
from bjork.core.transfer import to_device
from bjork.learning.simulation.batch import Batch
from bjork.scanner.sequence.view_order import Trains

# CSF, grey matter and white matter at 3 T, with their intensities in a T1-weighted image, over that of white matter.
INTENSITIES = (0.15, 0.6, 1)
T1_S = (4, 1.35, 0.85)
DENSITIES = (1, 0.8, 0.7)
MAPPED_T1_S = (0.2, 5)  # a user's map is clamped to this
NODES = 1024  # of the table over the intensity or over T1
FIT_STRIDE = 16  # the singular vectors come from every so many nodes
TOLERANCE = 2e-3  # of the largest singular value: weaker vectors are left out
ORDER_BLUR_PER_FOV = 2
LEAST_MZ = 0.02  # at the TI. A tissue that is nulled there does not show its density.


def magnetisation(trains: Trains, t1_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give Mz / M0 before each pulse as ``(T1, place)``, and at the TI as ``(T1, 1)``.

    This is the steady state under a perfect inversion and ideal spoiling (Deichmann et al., NeuroImage 12, 2000).
    """
    times_s = (trains.wait_s, trains.spacing_s, trains.recovery_s)
    waiting, spacing, recovering = (np.exp(-time_s / t1_s[:, None]) for time_s in times_s)
    per_shot = spacing * math.cos(math.radians(trains.flip_deg))
    driven = (1 - spacing) / (1 - per_shot)  # where an endless train would lead
    per_train = per_shot**trains.order.length

    # Mz before the first pulse is that after a train, recovered, inverted, and recovered again.
    from_zero = 1 - waiting - waiting * (1 - recovering + recovering * driven * (1 - per_train))
    first = from_zero / (1 + waiting * recovering * per_train)
    along_train = driven + (first - driven) * per_shot ** np.arange(trains.order.length + 1)

    before, share = divmod(trains.order.central_place, 1)
    at_ti = along_train[:, int(before) : int(before) + 2] @ [1 - share, share]
    return along_train[:, :-1], at_ti[:, None]


def _away_from_zero(mz: np.ndarray) -> np.ndarray:
    return np.copysign(np.maximum(np.abs(mz), LEAST_MZ), mz)


def white_matter_signal(trains: Trains) -> float:
    """Give its transverse magnetisation at the TI, over M0."""
    _, at_ti = magnetisation(trains, np.array(T1_S[-1:]))
    return abs(_away_from_zero(at_ti).item()) * math.sin(math.radians(trains.flip_deg))


def _changes_by_t1(trains: Trains) -> np.ndarray:
    """``(node, place)``. The density is the one that gives the voxel its value at the TI."""
    along_train, at_ti = magnetisation(trains, np.geomspace(*MAPPED_T1_S, NODES))
    return (along_train - at_ti) / _away_from_zero(at_ti)


def _changes_by_intensity(trains: Trains) -> np.ndarray:
    """``(node, place)``, from CSF to white matter. Darker and brighter voxels only have less or more density."""
    intensities = np.linspace(INTENSITIES[0], 1, NODES)
    t1_s = np.exp(np.interp(intensities, INTENSITIES, np.log(T1_S)))
    densities = np.interp(intensities, INTENSITIES, DENSITIES) / DENSITIES[-1]
    along_train, at_ti = magnetisation(trains, t1_s)
    return (densities / intensities)[:, None] * (along_train - at_ti) / _away_from_zero(at_ti[-1])


def _table_of(batch: Batch, trains: Trains) -> tuple[np.ndarray, Tensor]:
    """The changes, and each voxel's place in that table from 0 to 1."""
    if batch.t1_s is not None:
        lowest, highest = np.log(MAPPED_T1_S)
        log_t1 = batch.t1_s.clamp(*MAPPED_T1_S).log()
        return _changes_by_t1(trains), (log_t1 - lowest) / (highest - lowest)
    assert batch.white_matter is not None
    intensity = batch.image.abs() / batch.white_matter[:, None, None, None]
    return _changes_by_intensity(trains), (intensity - INTENSITIES[0]) / (1 - INTENSITIES[0])


def smooth_places(k: Tensor, trains: Trains, geometry: Geometry) -> Tensor:
    """Give each shot's place from the TI, ``(shots,)``, as a smooth function of ``k``, which is in 1/m.

    A place counts the shots between it and k = 0. Sorting has no gradient, so here the count is blurred.
    """
    axis = trains.order.axis
    along = k[:, trains.echo_sample, axis] * geometry.fov_m[axis]
    reach = geometry.matrix[axis] // 2 + 1
    lines = torch.arange(-reach, reach + 1, device=k.device)
    shots_below = torch.sigmoid((lines[:, None] - along) / ORDER_BLUR_PER_FOV).sum(1)

    from_first = along.clamp(-reach, reach - 1) + reach
    line = from_first.detach().long()
    own_count = torch.lerp(shots_below[line], shots_below[line + 1], from_first - line)
    return (own_count - shots_below[reach]) / len(trains.order.shots)


def recovering(batch: Batch, trains: Trains, places: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Split a batch's changing images into ``(batch, rank, *shape)`` constant ones and a ``(rank, shots)`` basis.

    ``places`` are the ``smooth_places``. The basis gets its gradient through them, and its values from the true order.
    """
    changes, in_table = _table_of(batch, trains)
    _, strengths, vectors = np.linalg.svd(changes[::FIT_STRIDE], full_matrices=False)
    vectors = vectors[strengths > TOLERANCE * strengths[0]]
    weights = np.vstack([np.ones(NODES), vectors @ changes.T])
    of_places = np.vstack([np.ones(trains.order.length), vectors])

    node = (in_table.clamp(0, 1) * (NODES - 1)).round().long()
    of_voxels = to_device(weights, batch.image.real)[:, node].transpose(0, 1)
    _, place = trains.order.slots()
    basis = to_device(of_places[:, place], batch.image.real)
    if places is not None and trains.order.length > 1:
        by_place = to_device(np.gradient(of_places, axis=1)[:, place], basis)
        basis = basis + by_place * (places - places.detach()).to(basis)
    return batch.image[:, None] * of_voxels, basis
