"""Runs transforms on torch's number of threads, and owns the work buffers that all operators share.

A *job* is one batch item with one group of eight coils. Threads take whole jobs where there are enough,
because then no data moves between cores. Otherwise they share each pass of a job.
"""

import os
import threading
from typing import Any

import numba
import numpy as np
import torch
from numba import njit, prange

from bjork.operators.engines.fused.fft import Axis
from bjork.operators.engines.fused.gridding import Plan
from bjork.operators.engines.fused.lanes import LANES, kernel
from bjork.operators.engines.fused.passes import half_to_image, half_to_samples, image_to_half, samples_to_half

FORWARD, ADJOINT, GRAM = (0, 2), (2, 4), (0, 4)  # ranges of the passes in _share
MAX_THREADS: int = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
PRIVATE_CELLS = 2**19  # a thread gets a half-transformed image of its own up to this size, 32 MiB


def allocate(count: int) -> np.ndarray:
    """``count`` cells, aligned to cache lines."""
    raw = np.empty((count + 1) * LANES, np.complex64)
    skip = -raw.ctypes.data % (LANES * raw.itemsize) // raw.itemsize
    return raw[skip : skip + count * LANES]


class Workspace:
    """Hold ``lock`` while using the buffers. Fresh allocations would cost more than the transforms."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.forked = False
        self.buffers: dict[str, np.ndarray] = {}

    def after_fork(self) -> None:
        """OpenMP's threads do not survive a fork, so a loader's worker does all work on its own thread."""
        self.lock, self.forked = threading.Lock(), True

    def threads(self) -> int:
        return 1 if self.forked else min(torch.get_num_threads(), MAX_THREADS)

    def cells(self, name: str, copies: int, count: int) -> np.ndarray:
        """``copies`` rows of ``count`` cells."""
        if len(self.buffers.get(name, ())) < copies * count * LANES:
            self.buffers[name] = allocate(copies * count)
        return self.buffers[name][: copies * count * LANES].reshape(copies, -1)


workspace = Workspace()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=workspace.after_fork)


@kernel
def _share(
    flat: Any, passes: Any, task: Any, work: Any, half: Any, source: Any, result: Any, maps: Any, samples: Any
) -> None:
    """One thread's part of one job. ``flat`` is the plan, since a parallel loop cannot capture nested tuples."""
    plan = Plan(Axis(*flat[:6]), Axis(*flat[6:12]), Axis(*flat[12:18]), flat[18:21], *flat[21:])
    item, group, first_line, last_line, first_plane, last_plane = task
    coils, own, column = (
        maps[item % len(maps), group],
        samples[item, group % samples.shape[1]],
        group % samples.shape[4],
    )
    for number in range(passes[0], passes[1]):
        if number == 0:
            image_to_half(plan, first_line, last_line, half, source[item], coils)
        elif number == 1:
            half_to_samples(plan, first_plane, last_plane, work, half, own, column)
        elif number == 2:
            samples_to_half(plan, first_plane, last_plane, work, half, own, column)
        else:
            half_to_image(plan, first_line, last_line, work, half, result[item, group], coils)


@njit(cache=True, nogil=True, parallel=True)
def _parallel(
    flat: Any, passes: Any, tasks: Any, work: Any, half: Any, source: Any, result: Any, maps: Any, samples: Any
) -> None:
    for thread in prange(len(tasks)):
        own = half[np.int64(thread) % len(half)]
        _share(flat, passes, tasks[thread], work[thread], own, source, result, maps, samples)


def run(plan: Plan, passes: tuple[int, int], jobs: list[list[int]], effort: np.ndarray, *data: np.ndarray) -> None:
    """Run a range of passes on the (item, group) ``jobs``. ``effort[p]`` is the work in the planes before ``p``.

    ``data`` is the source ``(batch, planes, lines)``, the result ``(batch, groups, planes, lines)``, the packed
    maps, and the samples ``(batch, groups or 1, outputs, M, 1 or groups)`` in cells.
    """
    flat = (*plan.planes, *plan.rows, *plan.columns, *plan.widths, *plan[4:])
    threads, torch_threads, lines = workspace.threads(), torch.get_num_threads(), plan.rows.size * plan.columns.size
    ring = plan.widths[0] * plan.rows.grid * plan.row_cells
    half_cells = (plan.planes.grid | 1) * (lines | 1)
    whole = len(jobs) - len(jobs) % threads if half_cells <= PRIVATE_CELLS else 0
    everything = (0, lines, 0, plan.planes.grid)
    with workspace.lock:
        work = workspace.cells("work", threads, ring + max(plan.planes.grid, plan.rows.grid))
        half = workspace.cells("half", threads if whole else 1, half_cells)
        if threads == 1:
            for job in jobs:
                _share(flat, passes, np.array([*job, *everything]), work[0], half[0], *data)
            return
        numba.set_num_threads(threads)
        for first in range(0, whole, threads):
            tasks = np.array([(*job, *everything) for job in jobs[first : first + threads]])
            _parallel(flat, passes, tasks, work, half, *data)
        steps = np.arange(threads + 1)
        by_line, by_plane = steps * lines // threads, np.searchsorted(effort, steps * effort[-1] // threads)
        for job in jobs[whole:]:
            tasks = np.array([(*job, *by_line[i : i + 2], *by_plane[i : i + 2]) for i in range(threads)])
            for number in range(*passes):
                _parallel(flat, (number, number + 1), tasks, work, half[:1], *data)
    if torch.get_num_threads() != torch_threads:  # numba shares torch's OpenMP, and resets it when it starts
        torch.set_num_threads(torch_threads)
