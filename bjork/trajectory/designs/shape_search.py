"""A local search over a hand design's shapes, which scores each on no more slices than it takes to decide."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bjork.core.progress import progress
from bjork.trajectory.designs.shapes import GRIDS, Move, Point, Shape

MIN_GAIN_DB = 0.01
NEGLIGIBLE_DB = 0.04  # a gain below this may be overlooked
USUAL_SPREAD_DB = 0.25  # of a gain from slice to slice, until their own spread shows
HOPELESS_PAIR_DB = 0.5  # two keys are not moved together, if their own moves lose this much in sum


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
