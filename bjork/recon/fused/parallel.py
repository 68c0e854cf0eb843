"""Shares a kernel's range among the threads."""

from typing import Any

import numba
import numpy as np
from numba import prange

from bjork.operators.engines.fused.compiler import cached, call_entry_point, entry_point
from bjork.operators.engines.fused.threads import on_threads

SPARE_FLOATS = 64  # no two threads share a cache line


@cached(numba.njit, nogil=True, parallel=True)
def _in_parallel(entry: int, count: int, work: np.ndarray, sizes: Any, arguments: Any) -> None:
    threads = len(work)
    for thread in prange(threads):
        low, high = np.intp(thread) * count // threads, np.intp(thread + 1) * count // threads
        call_entry_point(entry, low, high, work[thread], sizes, *arguments)


def run_in_parallel(function: Any, count: int, floats: int, sizes: Any, *arguments: Any) -> None:
    """Run a kernel on torch's number of threads.

    Args:
        function: it takes the start and the end of its range, two rows of floats to work in, and the rest.
        count: the length of the whole range.
        floats: the length of those rows.
        sizes: a named tuple, which numba cannot pass among the arguments.
        arguments: numbers, and arrays that are writable, C-contiguous float32.
    """
    with on_threads() as threads:
        work = np.empty((threads, 2, floats + SPARE_FLOATS), np.float32)
        if min(threads, count) == 1:
            function(0, count, work[0], sizes, *arguments)
            return
        entry = entry_point(function, 0, count, work[0], sizes, *arguments)
        _in_parallel(entry, count, work, sizes, arguments)
