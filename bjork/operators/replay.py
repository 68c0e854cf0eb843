"""Repeats a step on a GPU as a CUDA graph. A small problem's kernels take less time to run than to launch."""

import threading
from collections.abc import Callable

import torch
from torch import Tensor

State = tuple[Tensor, ...]
RECORDABLE_ENGINES = ("sparse", "triton")  # they never wait for the device
MOST_COIL_VOXELS = 2**23  # a larger problem keeps a GPU busy anyway, and its graph would hold on to much memory
# For each thread and stream: the stream that records, and the last graph, whose memory serves the next one.
_recorders: dict[tuple[int, torch.cuda.Stream], tuple[torch.cuda.Stream, torch.cuda.CUDAGraph]] = {}


def gains_from_replay(engine: str, maps: Tensor, batch: int) -> bool:
    """Tell whether an engine's products can and should be recorded. ``maps`` are ``(batch or 1, coil, *shape)``."""
    is_small = batch * maps[0].numel() <= MOST_COIL_VOXELS
    can_record = maps.is_cuda and torch.backends.cuda.is_built() and engine in RECORDABLE_ENGINES
    return can_record and is_small and not torch.cuda.is_current_stream_capturing()


def replayed(step: Callable[..., State], state: State, times: int) -> State:
    """Apply a step once, which compiles its kernels and plans its FFTs. Then record it, and replay it for the rest.

    The step gives new tensors. It must not read a value on the host, or copy one from there.
    """
    state = step(*state)
    with torch.cuda.device(state[0].device):
        caller = threading.get_ident(), torch.cuda.current_stream()
        stream, last_graph = _recorders.get(caller) or (torch.cuda.Stream(), None)
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.stream(stream):
            # The loader's thread may pin memory meanwhile, which the default mode would forbid.
            graph.capture_begin(last_graph.pool() if last_graph else None, capture_error_mode="thread_local")
            try:
                for old, new in zip(state, step(*state)):
                    old.copy_(new)
            finally:
                graph.capture_end()
        _recorders[caller] = stream, graph
        for _ in range(times - 1):
            graph.replay()
    return state
