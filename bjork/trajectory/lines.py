"""Shots under a constant readout gradient, and the hand designs whose lines may lie anywhere."""

import math
from collections.abc import Sequence

import numpy as np

from bjork.settings import Geometry
from bjork.trajectory.design import Design
from bjork.trajectory.spiral import GOLDEN_TURN


def along_line(samples: int) -> np.ndarray:
    """Give each sample's place, from -1 at one edge of k-space to just under 1 at the other.

    Args:
        samples: those of one line.
    """
    return (np.arange(samples) - samples // 2) / (samples / 2)


def across(values: Sequence[float] | np.ndarray, readout_axis: int) -> np.ndarray:
    """Keep the values of the phase-encode axes.

    Args:
        values: ``(..., dims)``.
        readout_axis: the one to leave out.
    """
    return np.delete(values, readout_axis, -1)


def straight_lines(phase_encodes: np.ndarray, samples: int, geometry: Geometry, readout_axis: int) -> np.ndarray:
    """Make readouts from edge to edge, as ``(shots, samples, dims)`` in 1/m.

    Args:
        phase_encodes: ``(shots, dims - 1)``: each line's position on the other axes, in 1/m.
        samples: those of each line.
        geometry: the image's grid.
        readout_axis: the one that they run along.
    """
    k = np.insert(phase_encodes.astype(float), readout_axis, 0, -1)[:, None].repeat(samples, 1)
    k[..., readout_axis] = along_line(samples) * geometry.nyquist_per_m[readout_axis]
    return k


def lines_at(places: np.ndarray, design: Design) -> np.ndarray:
    """Make a design's lines, as ``(shots, samples, dims)`` in 1/m.

    Args:
        places: ``(shots, dims - 1)``, as shares of the edge of k-space.
        design: gives the grid, the samples and the readout axis.
    """
    phase_encodes = places * across(design.geometry.nyquist_per_m, design.readout_axis)
    return straight_lines(phase_encodes, design.clock.samples, design.geometry, design.readout_axis)


def _even_places(design: Design) -> np.ndarray:
    """Phase encodes between -1 and 1, with one at the centre. In 3D they form a Fibonacci lattice."""
    index = np.arange(design.shots) - design.shots // 2
    ky = 2 * index / design.shots
    kz = 2 * ((index * GOLDEN_TURN + 0.5) % 1) - 1
    return np.stack([ky, kz], -1)[:, : design.geometry.dims - 1]


def even_lines(design: Design) -> np.ndarray:
    """Evenly spaced Cartesian lines."""
    return lines_at(_even_places(design), design)


def variable_lines(design: Design) -> np.ndarray:
    """Lines whose gap grows from the centre outwards."""
    phase_matrix = across(design.geometry.matrix, design.readout_axis)
    sampled_share = design.shots / math.prod(phase_matrix)
    share_per_axis = sampled_share ** (1 / len(phase_matrix))
    places = design.spread_out(_even_places(design), share_per_axis, design.spacing.extent or 1)
    return lines_at(places, design)
