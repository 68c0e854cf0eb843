"""The named, hand-designed trajectories."""

import math
from pathlib import Path

import numpy as np

from bjork.errors import BjorkError, suggest
from bjork.settings import Geometry
from bjork.trajectory.design import Design
from bjork.trajectory.settings import KINDS_OF_NAMES
from bjork.trajectory.spiral import GOLDEN_TURN, HandDesign, evenly_slowed, slowed_by_radius, spiral, variable_stack
from bjork.trajectory.trajectory import Trajectory

EVEN_SPIRAL = "evenly_slowed_spiral"  # it differs from spiral only under a limit with a memory
GOLDEN_MEANS_3D = (0.4655712319, 0.6823278038)  # Chan et al., Magn Reson Med 61, 2009


def _along_line(samples: int) -> np.ndarray:
    """From -1 at one edge of k-space to just under 1 at the other."""
    return (np.arange(samples) - samples // 2) / (samples / 2)


def _spokes(turn: np.ndarray, height: np.ndarray, design: Design) -> np.ndarray:
    """Lines through the centre, from edge to edge. ``height`` is the z part of their direction in 3D."""
    if design.geometry.dims == 2:
        angle = math.pi * turn
        direction = np.stack([np.cos(angle), np.sin(angle)], -1)
    else:
        angle = 2 * math.pi * turn
        in_plane = np.sqrt(1 - height**2)
        direction = np.stack([in_plane * np.cos(angle), in_plane * np.sin(angle), height], -1)
    along = _along_line(design.clock.samples)
    return direction[:, None] * along[:, None] * design.geometry.nyquist_per_m


def radial(design: Design) -> np.ndarray:
    """Evenly spaced spokes. In 3D they form a Fibonacci lattice on the half sphere."""
    shot = np.arange(design.shots)
    turn = shot / design.shots if design.geometry.dims == 2 else shot * GOLDEN_TURN
    height = (shot + 0.5) / design.shots
    return _spokes(turn, height, design)


def golden_radial(design: Design) -> np.ndarray:
    """Spokes that are 111.25° apart. In 3D they follow the two golden means."""
    shot = np.arange(design.shots)
    height_step, turn_step = GOLDEN_MEANS_3D
    if design.geometry.dims == 2:
        turn_step = 1 - GOLDEN_TURN
    return _spokes(shot * turn_step, shot * height_step % 1, design)


def straight_lines(phase_encodes: np.ndarray, samples: int, geometry: Geometry) -> np.ndarray:
    """Make readouts along axis 0, as ``(shots, samples, dims)`` in 1/m.

    Args:
        phase_encodes: ``(shots, dims - 1)``: each line's position on the other axes, in 1/m.
        samples: those of each line, which runs from edge to edge.
        geometry: the image's grid.
    """
    k = np.empty((len(phase_encodes), samples, geometry.dims))
    k[..., 0] = _along_line(samples) * geometry.nyquist_per_m[0]
    k[..., 1:] = phase_encodes[:, None]
    return k


def _even_positions(design: Design) -> np.ndarray:
    """Phase encodes between -1 and 1, with one at the centre. In 3D they form a Fibonacci lattice."""
    index = np.arange(design.shots) - design.shots // 2
    ky = 2 * index / design.shots
    kz = 2 * ((index * GOLDEN_TURN + 0.5) % 1) - 1
    return np.stack([ky, kz], -1)[:, : design.geometry.dims - 1]


def _lines_at(positions: np.ndarray, design: Design) -> np.ndarray:
    phase_encodes = positions * design.geometry.nyquist_per_m[1:]
    return straight_lines(phase_encodes, design.clock.samples, design.geometry)


def even_lines(design: Design) -> np.ndarray:
    """Evenly spaced Cartesian lines."""
    return _lines_at(_even_positions(design), design)


def variable_lines(design: Design) -> np.ndarray:
    """Lines whose gap grows from the centre outwards."""
    phase_matrix = design.geometry.matrix[1:]
    sampled_share = design.shots / math.prod(phase_matrix)
    share_per_axis = sampled_share ** (1 / len(phase_matrix))
    positions = design.spread_out(_even_positions(design), share_per_axis, design.spacing.extent or 1)
    return _lines_at(positions, design)


HAND_DESIGNS: dict[str, HandDesign] = {
    "radial": radial,
    "golden_radial": golden_radial,
    "spiral": spiral,
    EVEN_SPIRAL: spiral,
    "stack_of_spirals": spiral,
    "variable_stack": variable_stack,
    "even_lines": even_lines,
    "variable_lines": variable_lines,
}
STACKS = ("stack_of_spirals", "variable_stack")
SPIRALS = {name for name, kind in KINDS_OF_NAMES.items() if kind == "spiral"}


def usual_baselines(lines: bool) -> list[str]:
    """Name the hand designs that a learned trajectory is compared with.

    Args:
        lines: whether it is made of straight lines.
    """
    if lines:
        return ["even_lines", "variable_lines", "spiral"]
    return ["radial", "spiral"]


def require_axes_for(name: str, geometry: Geometry) -> None:
    """Refuse a stack for a 2D image.

    Args:
        name: that of any trajectory.
        geometry: the image's grid.
    """
    if name in STACKS and geometry.dims != 3:
        raise BjorkError(f"{name} needs a 3D experiment; use spiral")


def named_or_stored_trajectory(name: str, design: Design) -> Trajectory:
    """Make a hand design, or read a trajectory.

    Args:
        name: a key of ``HAND_DESIGNS``, a ``trajectory.h5`` file or a run folder.
        design: gives a hand design its size. A stored trajectory must have its geometry.
    """
    require_axes_for(name, design.geometry)
    if name == EVEN_SPIRAL:
        return evenly_slowed(HAND_DESIGNS[name], design)
    if name in SPIRALS:
        return slowed_by_radius(HAND_DESIGNS[name], design)
    if name in HAND_DESIGNS:
        k = HAND_DESIGNS[name](design)
        return Trajectory(k, design.clock.dwell_s, design.geometry)

    path = Path(name).expanduser()
    is_plain_word = not path.suffix and len(path.parts) == 1
    if is_plain_word and not path.exists():
        raise BjorkError(f"{name} is neither a file nor a named trajectory. {suggest(name, HAND_DESIGNS)}")
    trajectory = Trajectory.read(path)
    trajectory.require_geometry(design.geometry, name)
    return trajectory
