"""The free shape of each hand design."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from bjork.core.settings.values import flatten, nested
from bjork.trajectory.designs.design import Design
from bjork.trajectory.designs.spiral import stack_extent
from bjork.trajectory.designs.table import SPIRALS

Shape = Mapping[str, float]  # by the dotted keys below ``trajectory``
Point = tuple[int, ...]  # an index into each row of a grid
Move = tuple[tuple[str, int], ...]  # one key or two, each with its step


@dataclass(frozen=True)
class ShapeGrid:
    """The ``values`` of each key that are tried for one hand design.

    ``pairs`` of keys trade off, and so are also moved together: in the same direction for 1, or else opposed.
    """

    values: Mapping[str, tuple[float, ...]]
    pairs: tuple[tuple[str, str, int], ...]

    def shape_at(self, point: Point) -> Shape:
        return {key: values[index] for (key, values), index in zip(self.values.items(), point)}

    def nearest_point(self, shape: Shape) -> Point:
        distances = [np.abs(np.subtract(values, shape[key])) for key, values in self.values.items()]
        return tuple(int(of_key.argmin()) for of_key in distances)

    def moves(self) -> list[Move]:
        """List those of each key alone, and then those of the pairs."""
        alone = [((key, sign),) for key in self.values for sign in (1, -1)]
        paired = [((key, sign), (other, sign * way)) for key, other, way in self.pairs for sign in (1, -1)]
        return [*alone, *paired]

    def moved(self, point: Point, move: Move) -> Point:
        return tuple(index + dict(move).get(key, 0) for key, index in zip(self.values, point))

    def has(self, point: Point) -> bool:
        return all(0 <= index < len(values) for index, values in zip(point, self.values.values()))


SPIRAL_GRID = ShapeGrid(
    {
        "spiral.thinning": (1, 1.25, 1.5, 2, 2.5, 3, 4, 6, 8, 12, 20),
        "spiral.power": (0.5, 1, 1.5, 2, 3, 4, 6),
        "spiral.extent": (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 1),
    },
    (("spiral.thinning", "spiral.power", 1), ("spiral.thinning", "spiral.extent", 1)),
)
LINES_GRID = ShapeGrid(
    {
        "spacing.centre_gap": (0.7, 0.85, 1, 1.1, 1.2, 1.35, 1.5, 1.75, 2, 2.25, 2.5, 3, 4),
        "spacing.power": (0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 9, 14),
        "spacing.extent": tuple(twentieths / 20 for twentieths in range(2, 21)),
    },
    (
        ("spacing.power", "spacing.extent", 1),
        ("spacing.power", "spacing.centre_gap", 1),
        ("spacing.centre_gap", "spacing.extent", 1),
        ("spacing.centre_gap", "spacing.extent", -1),
    ),
)
STACK_GRID = ShapeGrid(
    {**LINES_GRID.values, "spacing.planes": (0.4, 0.5, 0.65, 0.8, 0.9, 1), **SPIRAL_GRID.values},
    (*LINES_GRID.pairs, *SPIRAL_GRID.pairs),
)
CAIPI_GRID = ShapeGrid(
    {
        "pattern.centre": (0, 0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.75),
        "pattern.extent": (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1, 1.2, 1.4),
    },
    (("pattern.centre", "pattern.extent", 1), ("pattern.centre", "pattern.extent", -1)),
)
POISSON_GRID = ShapeGrid(
    {**CAIPI_GRID.values, "pattern.power": (0.05, 0.12, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4)},
    (("pattern.power", "pattern.extent", 1),),
)
WAVE_GRID = ShapeGrid(
    {
        "wave.turns": (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 30),
        "wave.amplitude": (0.2, 0.35, 0.5, 0.65, 0.8, 1),
        "wave.density": (0.8, 1, 1.2, 1.4, 1.7, 2, 2.5),
        "wave.extent": (0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1, 1.15, 1.4),
    },
    (("wave.turns", "wave.amplitude", 1), ("wave.turns", "wave.extent", -1), ("wave.density", "wave.extent", 1)),
)
# The other hand designs have no free shape.
GRIDS = dict.fromkeys(SPIRALS, SPIRAL_GRID) | {
    "variable_lines": LINES_GRID,
    "variable_stack": STACK_GRID,
    "poisson_disc": POISSON_GRID,
    "caipi": CAIPI_GRID,
    "wave_caipi": WAVE_GRID,
}


def shape_of(name: str, design: Design) -> Shape:
    keys = flatten({group: getattr(design, group).model_dump() for group in ("spiral", "spacing", "pattern", "wave")})
    keys["spacing.extent"] = stack_extent(design) if name == "variable_stack" else design.spacing.extent or 1
    return {key: keys[key] for key in GRIDS[name].values}


def with_shape(design: Design, shape: Shape) -> Design:
    """Undo ``shape_of``."""
    changed = {}
    for group, keys in nested(shape).items():
        old = getattr(design, group)
        changed[group] = type(old)(**old.model_dump() | keys)
    return replace(design, **changed)
