"""Draws a trajectory's shots."""

from typing import Any

import numpy as np
from matplotlib import colormaps

from bjork.settings import Geometry

MOST_SHOTS = 64  # drawn in a figure


def some_shots(k: np.ndarray) -> np.ndarray:
    return k[np.linspace(0, len(k) - 1, min(len(k), MOST_SHOTS)).astype(int)]


def shot_colours(k: np.ndarray) -> np.ndarray:
    """One for each of ``some_shots``."""
    return colormaps["turbo"](np.linspace(0.05, 0.95, min(len(k), MOST_SHOTS)))


def new_axes(dims: int) -> Any:
    from matplotlib import pyplot  # only a user's own call needs its windows

    return pyplot.figure(layout="constrained").add_subplot(projection="3d" if dims == 3 else None)


def draw_shots(axes: Any, k: np.ndarray, geometry: Geometry) -> float:
    """Returns how far the axes reach, in 1/m."""
    reach = 1.04 * max(geometry.nyquist_per_m.max(), np.abs(k).max())
    for shot, colour in zip(some_shots(k), shot_colours(k)):
        axes.plot(*shot.T, linewidth=0.6, color=colour)
    axes.set(**{f"{name}lim": (-reach, reach) for name in "xyz"[: geometry.dims]})
    axes.set_aspect("equal")
    return reach
