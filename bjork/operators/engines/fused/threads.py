"""Runs transforms on torch's number of threads, and owns the work buffers that all operators share.

A *job* is one batch item with one group of eight coils. Threads take whole jobs where there are enough,
because then no data moves between cores. Otherwise they share each pass of a job.
"""

import os
import threading
from typing import NamedTuple

import numba
import numpy as np
import torch
from numba import njit, prange

from bjork.operators.engines.fused.fft import Axis
from bjork.operators.engines.fused.gridding import Plan, Taps, Widths
from bjork.operators.engines.fused.lanes import LANES, kernel
from bjork.operators.engines.fused.passes import half_to_image, half_to_samples, image_to_half, samples_to_half

IMAGE_TO_HALF, HALF_TO_SAMPLES, SAMPLES_TO_HALF, HALF_TO_IMAGE = range(4)
Passes = tuple[int, int]  # the first and the last
FORWARD = (IMAGE_TO_HALF, HALF_TO_SAMPLES)
ADJOINT = (SAMPLES_TO_HALF, HALF_TO_IMAGE)
GRAM = (IMAGE_TO_HALF, HALF_TO_IMAGE)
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


class Arrays(NamedTuple):
    """What a transform reads and writes."""

    source: np.ndarray  # (batch, planes, lines)
    result: np.ndarray  # (batch, groups, planes, lines)
    maps: np.ndarray  # (batch or 1, groups, lines, planes) cells
    samples: np.ndarray  # (batch, groups or 1, outputs, M, 1 or groups) cells


@kernel
def _share(plan: Plan, passes: Passes, task: np.ndarray, work: np.ndarray, half: np.ndarray, arrays: Arrays) -> None:
    """One thread's part of one job: some lines of the passes over the image, and some planes of the others."""
    item, group, first_line, last_line, first_plane, last_plane = task
    maps = arrays.maps[item % len(arrays.maps), group]
    samples = arrays.samples[item, group % arrays.samples.shape[1]]
    column = group % arrays.samples.shape[4]
    for number in range(passes[0], passes[1] + 1):
        if number == IMAGE_TO_HALF:
            image_to_half(plan, first_line, last_line, half, arrays.source[item], maps)
        elif number == HALF_TO_SAMPLES:
            half_to_samples(plan, first_plane, last_plane, work, half, samples, column)
        elif number == SAMPLES_TO_HALF:
            samples_to_half(plan, first_plane, last_plane, work, half, samples, column)
        else:
            half_to_image(plan, first_line, last_line, work, half, arrays.result[item, group], maps)


@kernel
def _share_of_parts(
    planes: Axis,
    rows: Axis,
    columns: Axis,
    widths: Widths,
    row_cells: int,
    taps: Taps,
    passes: Passes,
    task: np.ndarray,
    work: np.ndarray,
    half: np.ndarray,
    arrays: Arrays,
) -> None:
    """Puts the plan together again, out of the parallel loop's sight."""
    _share(Plan(planes, rows, columns, widths, row_cells, taps), passes, task, work, half, arrays)


@njit(cache=True, nogil=True, parallel=True)
def _parallel(
    planes: Axis,
    rows: Axis,
    columns: Axis,
    widths: Widths,
    row_cells: int,
    taps: Taps,
    passes: Passes,
    tasks: np.ndarray,
    work: np.ndarray,
    halves: np.ndarray,
    arrays: Arrays,
) -> None:
    """One task for each thread. The plan comes in its parts, since a parallel loop cannot capture nested tuples."""
    for thread in prange(len(tasks)):
        half = halves[np.int64(thread) % len(halves)]
        _share_of_parts(
            planes, rows, columns, widths, row_cells, taps, passes, tasks[thread], work[thread], half, arrays
        )


def _split(job: list[int], lines: int, effort: np.ndarray, threads: int) -> np.ndarray:
    """A task for each thread: an equal number of lines, and planes that take equal effort."""
    cuts = np.arange(threads + 1)
    line_cuts = cuts * lines // threads
    plane_cuts = np.searchsorted(effort, cuts * effort[-1] // threads)
    return np.array([(*job, *line_cuts[i : i + 2], *plane_cuts[i : i + 2]) for i in range(threads)])


def run(plan: Plan, passes: Passes, jobs: list[list[int]], effort: np.ndarray, arrays: Arrays) -> None:
    """Run the passes on the (item, group) ``jobs``. ``effort[p]`` is the work in the planes before ``p``."""
    threads = workspace.threads()
    torch_threads = torch.get_num_threads()
    lines = plan.rows.size * plan.columns.size
    ring_cells = plan.widths[0] * plan.rows.grid * plan.row_cells
    spare_cells = max(plan.planes.grid, plan.rows.grid)
    half_cells = (plan.planes.grid | 1) * (lines | 1)
    whole_jobs = len(jobs) - len(jobs) % threads if half_cells <= PRIVATE_CELLS else 0
    whole_tasks = np.array([(*job, 0, lines, 0, plan.planes.grid) for job in jobs])
    with workspace.lock:
        work = workspace.cells("work", threads, ring_cells + spare_cells)
        halves = workspace.cells("half", threads if whole_jobs else 1, half_cells)
        if threads == 1:
            for task in whole_tasks:
                _share(plan, passes, task, work[0], halves[0], arrays)
            return
        numba.set_num_threads(threads)
        for first in range(0, whole_jobs, threads):
            _parallel(*plan, passes, whole_tasks[first : first + threads], work, halves, arrays)
        for job in jobs[whole_jobs:]:
            tasks = _split(job, lines, effort, threads)
            for number in range(passes[0], passes[1] + 1):  # all threads finish a pass before the next begins
                _parallel(*plan, (number, number), tasks, work, halves[:1], arrays)
    if torch.get_num_threads() != torch_threads:  # numba shares torch's OpenMP, and resets it when it starts
        torch.set_num_threads(torch_threads)
