"""A local search over a hand design's shapes."""

from collections.abc import Callable

from bjork.core.progress import progress
from bjork.trajectory.designs.shapes import GRIDS, Point, Shape

MIN_GAIN_DB = 1e-3


def best_shape(name: str, start: Shape, psnrs_of: Callable[[list[Shape]], list[float]], at_once: int = 1) -> Shape:
    """Step to the first better neighbour on the design's grid, until there is none.

    Args:
        start: the stored shape. It is the result if it lies between the grid's points, and none of those beats it.
        psnrs_of: scores shapes, in dB.
        at_once: the most shapes that it is given. The result is the same for any number.
    """
    grid = GRIDS[name]
    point = grid.nearest_point(start)
    known: dict[Point, float] = {}
    with progress(f"Tuning {name}", None) as advance:

        def better_than(here: Point) -> Point | None:
            queue = [here, *grid.neighbours(here)]
            for candidate in queue:
                if candidate not in known:
                    unknown = [other for other in queue if other not in known][:at_once]
                    known.update(zip(unknown, psnrs_of(list(map(grid.shape_at, unknown)))))
                    advance(f"best {max(known.values()):.2f} dB")
                if known[candidate] > known[here] + MIN_GAIN_DB:
                    return candidate
            return None

        while better := better_than(point):
            point = better
    is_on_grid = grid.shape_at(grid.nearest_point(start)) == start
    if not is_on_grid and psnrs_of([start])[0] > known[point]:
        return start
    return grid.shape_at(point)
