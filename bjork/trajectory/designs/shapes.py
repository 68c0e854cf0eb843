"""The free shape of each hand design, and a local search that scores each on no more slices than it takes to decide."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bjork.core.progress import progress
from bjork.core.settings.values import flatten, nested
from bjork.trajectory.designs.design import Design
from bjork.trajectory.designs.spiral import stack_extent
from bjork.trajectory.designs.table import SPIRALS

Shape = Mapping[str, float]  # by the dotted keys below ``trajectory``
Point = tuple[int, ...]  # an index into each row of a grid
Move = tuple[tuple[str, int], ...]  # one key or two, each with its step

MIN_GAIN_DB = 0.01
NEGLIGIBLE_DB = 0.04  # a gain below this may be overlooked
USUAL_SPREAD_DB = 0.25  # of a gain from slice to slice, until their own spread shows
HOPELESS_PAIR_DB = 0.5  # two keys are not moved together, if their own moves lose this much in sum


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


class Trial(NamedTuple):
    shape: tuple[tuple[str, float], ...]
    slice: int


@dataclass
class _Judge:
    """Estimates a mean gain from a stratified sample, which grows until the answer is clear."""

    psnrs_of: Callable[[list[Trial]], list[float]]
    strata: Sequence[Sequence[int]]
    at_once: int
    known: dict[Trial, float] = field(default_factory=dict)

    def _gains(self, shape: Shape, over: Shape, slices: Sequence[int], upcoming: Sequence[Shape]) -> np.ndarray:
        """Where there is room for more trials at once, it goes to those that may be wanted next."""
        wanted = [Trial(tuple(one.items()), index) for one in (over, shape) for index in slices]
        ahead = [Trial(tuple(one.items()), index) for one in upcoming for index in slices]
        while any(trial not in self.known for trial in wanted):
            unknown = [trial for trial in dict.fromkeys(wanted + ahead) if trial not in self.known][: self.at_once]
            self.known.update(zip(unknown, self.psnrs_of(unknown)))
        to_beat, psnrs = np.reshape([self.known[trial] for trial in wanted], (2, -1))
        return psnrs - to_beat

    def gain_db(self, shape: Shape, over: Shape, upcoming: Sequence[Shape] = ()) -> float:
        total = sum(map(len, self.strata))
        counts = [1] * len(self.strata)
        while True:
            gain_db, variances = 0.0, []
            for stratum, count in zip(self.strata, counts):
                gains = self._gains(shape, over, stratum[:count], upcoming)
                share, unseen_share = len(stratum) / total, 1 - count / len(stratum)
                spread_squared = USUAL_SPREAD_DB**2 / count + gains.var()
                gain_db += share * gains.mean()
                variances.append(share**2 * unseen_share * spread_squared / count)
            error_db = math.sqrt(sum(variances))
            is_unclear = NEGLIGIBLE_DB - error_db <= gain_db <= 2 * error_db  # a wrong step costs more than none
            if not (error_db and is_unclear):
                return gain_db
            counts[np.argmax(variances)] += 1


def best_shape(
    name: str,
    start: Shape,
    psnrs_of: Callable[[list[Trial]], list[float]],
    strata: Sequence[Sequence[int]],
    at_once: int = 1,
) -> Shape:
    """Step to the first better neighbour on the design's grid, until there is none. The latest move is tried first.

    Args:
        start: the stored shape. It is the result if it lies between the grid's points, and none of those beats it.
        psnrs_of: gives each trial's score, in dB.
        strata: the slices, in groups of like ones. The first few of each should be as varied as all of it.
        at_once: the most trials that ``psnrs_of`` is given. The result is the same for any number.
    """
    grid, judge = GRIDS[name], _Judge(psnrs_of, strata, at_once)
    path = [grid.nearest_point(start)]  # other slices may have decided each step, so none may lead back

    def better_move(here: Point, moves: list[Move], advance: Callable[[str], None]) -> Move | None:
        moves = [move for move in moves if grid.has(there := grid.moved(here, move)) and there not in path]
        shapes = [grid.shape_at(grid.moved(here, move)) for move in moves]
        gains_db: dict[Move, float] = {}
        for number, move in enumerate(moves):
            if sum(gains_db.get((step,), 0) for step in move) < -HOPELESS_PAIR_DB:
                continue
            gains_db[move] = judge.gain_db(shapes[number], grid.shape_at(here), shapes[number + 1 :])
            advance("")
            if gains_db[move] > MIN_GAIN_DB:
                return move
        return None

    moves = grid.moves()
    with progress(f"Tuning {name}", None) as advance:
        while latest := better_move(path[-1], moves, advance):
            path.append(grid.moved(path[-1], latest))
            moves = [latest, *(move for move in grid.moves() if move != latest)]
    best = grid.shape_at(path[-1])
    is_on_grid = grid.shape_at(path[0]) == start
    return start if not is_on_grid and judge.gain_db(start, over=best) > 0 else best
