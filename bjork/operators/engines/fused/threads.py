"""Runs the passes on torch's number of threads, and owns the work buffers that all operators share."""

import os
import threading
from typing import Any

import numba
import numpy as np
import torch
from numba import njit, prange

from bjork.operators.engines.fused.fft import Axis
from bjork.operators.engines.fused.gridding import Plan
from bjork.operators.engines.fused.lanes import LANES, inlined
from bjork.operators.engines.fused.passes import half_to_image, half_to_samples, image_to_half, samples_to_half


def allocate(count: int) -> np.ndarray:
    """``count`` cells, aligned to cache lines. NumPy asks Linux for huge pages, which strided passes need."""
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
        """OpenMP's threads do not survive a fork, so a loader's worker runs the passes on its own thread."""
        self.lock, self.forked = threading.Lock(), True

    def threads(self) -> int:
        """How many shares to split a pass into."""
        return 1 if self.forked else min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)

    def cells(self, name: str, count: int) -> np.ndarray:
        """A flat buffer of ``count`` cells."""
        if len(self.buffers.get(name, ())) < count * LANES:
            self.buffers[name] = allocate(count)
        return self.buffers[name][: count * LANES]


workspace = Workspace()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=workspace.after_fork)


def _flatten(plan: Plan) -> tuple[Any, ...]:
    """A parallel loop cannot capture nested tuples, so the plan enters it as one flat tuple."""
    return (*plan.planes, *plan.rows, *plan.columns, *plan.widths, *plan[4:])


@inlined
def _unflatten(flat: Any) -> Plan:
    return Plan(Axis(*flat[:6]), Axis(*flat[6:12]), Axis(*flat[12:18]), flat[18:21], *flat[21:])


@njit(cache=True, nogil=True, parallel=True)
def _image_pass(adjoint: bool, flat: Any, cuts: Any, work: Any, half: Any, image: Any, maps: Any) -> None:
    for share in prange(len(work)):
        plan = _unflatten(flat)
        if adjoint:
            half_to_image(plan, cuts[share], cuts[share + 1], work[share], half, image, maps)
        else:
            image_to_half(plan, cuts[share], cuts[share + 1], work[share], half, image, maps)


@njit(cache=True, nogil=True, parallel=True)
def _sample_pass(adjoint: bool, flat: Any, cuts: Any, work: Any, half: Any, samples: Any, group: int) -> None:
    for share in prange(len(work)):
        plan = _unflatten(flat)
        if adjoint:
            samples_to_half(plan, cuts[share], cuts[share + 1], work[share], half, samples, group)
        else:
            half_to_samples(plan, cuts[share], cuts[share + 1], work[share], half, samples, group)


PARALLEL = {
    image_to_half: (_image_pass, False),
    half_to_image: (_image_pass, True),
    half_to_samples: (_sample_pass, False),
    samples_to_half: (_sample_pass, True),
}


def run(step: Any, plan: Plan, cuts: np.ndarray, *data: Any) -> None:
    """Run the pass ``step``; thread ``i`` takes the lines or planes from ``cuts[i]`` up to ``cuts[i + 1]``."""
    shares = len(cuts) - 1
    ring = plan.widths[0] * plan.rows.grid * plan.row_cells
    work = workspace.cells("work", shares * (ring + max(plan.planes.grid, plan.rows.grid))).reshape(shares, -1)
    half = workspace.cells("half", (plan.planes.grid | 1) * (plan.rows.size * plan.columns.size | 1))
    if shares == 1:
        step(plan, cuts[0], cuts[1], work[0], half, *data)
        return
    wanted = torch.get_num_threads()
    numba.set_num_threads(shares)
    parallel, adjoint = PARALLEL[step]
    parallel(adjoint, _flatten(plan), cuts, work, half, *data)
    if torch.get_num_threads() != wanted:  # numba shares torch's OpenMP, and resets it when it starts
        torch.set_num_threads(wanted)
