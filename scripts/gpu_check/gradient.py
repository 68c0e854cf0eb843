"""The CG-SENSE gradient by the trajectory, with all set-up, beside torchkbnufft and MIRTorch on the same device."""

import functools
import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from bjork import BjorkError, SenseNufft
from bjork.operators.engines.cufinufft import load_library
from scripts.benchmarks.peers import CONVERGING_LAM, USUAL_LAM, Data, mirtorch_gradient
from scripts.shared.measure import Case, cause_of, error, problem, race, sense_gradient, table

Gradient = Callable[[float], Tensor]  # from lam
TIMING_S = 1.0  # for each contender, unless one gradient takes longer
MOST_ROUNDS = 9
MOST_ERROR = 2e-2  # for a peer's time to count
MIRTORCH: dict[str, dict[str, Any]] = {
    "torchkbnufft, grid 1.25×": {"backend": "torchkbnufft", "grid": 1.25, "eps": 0},
    "FINUFFT, grid 1.25×": {"backend": "finufft", "grid": 1.25, "eps": 2e-3},
    "FINUFFT, grid 2×": {"backend": "finufft", "grid": 2, "eps": 1e-3},
}


def _by_engine(data: Data, engine: str, lam: float) -> Tensor:
    return sense_gradient(*data, lam=lam, engine=engine)


def _peers(data: Data) -> dict[str, Gradient]:
    """torchkbnufft has no gradient by the trajectory of its own. On CUDA, MIRTorch's FINUFFT is cuFINUFFT."""
    peers: dict[str, Gradient] = {}
    for toeplitz in (False, True):
        for name, options in MIRTORCH.items():
            label = f"MIRTorch on {name}{', with Toeplitz' * toeplitz}"
            peers[label] = functools.partial(mirtorch_gradient, data, toeplitz=toeplitz, **options)
    peers["torchkbnufft with Toeplitz, and Bjork's Jacobians"] = functools.partial(_by_engine, data, "torchkbnufft")
    return peers


def _seconds_and_error(gradient: Gradient, true: Tensor, most_rounds: int) -> tuple[float, float]:
    start = time.perf_counter()
    wrong = error(gradient(CONVERGING_LAM), true)  # this warms it up
    rounds = min(math.ceil(TIMING_S / (time.perf_counter() - start)), most_rounds)
    return race({"it": functools.partial(gradient, USUAL_LAM)}, max(rounds, 1), warm_up=False)["it"], wrong


def compare(case: Case, device: str) -> None:
    omega, maps, x = data = problem(*case, device)
    engines = ["auto", "sparse", "triton", "cufinufft"] if maps.is_cuda else ["auto", "sparse"]
    if maps.is_cuda:
        with suppress(BjorkError):  # its own row will say why
            load_library()  # MIRTorch would not find its libraries
    own: dict[str, Gradient] = {f"Bjork, {name}": functools.partial(_by_engine, data, name) for name in engines}
    peers = _peers(data)
    true = sense_gradient(omega.double(), maps.to(torch.complex128), x, lam=CONVERGING_LAM, tolerance=1e-7)
    times: dict[str, float] = {}

    def rows() -> Iterator[list[str]]:
        for name, gradient in (own | peers).items():
            try:
                if name in own:
                    gradient(USUAL_LAM)  # it may compile, and race
                seconds, wrong = _seconds_and_error(gradient, true, MOST_ROUNDS if maps.is_cuda else 1)
            except Exception as failure:  # a library may be missing, or made for another CUDA
                yield [name, "", "", f"not run: {cause_of(failure)}"]
                continue
            if wrong <= MOST_ERROR:
                times[name] = seconds
            yield [name, f"{1e3 * seconds:.1f}", f"{seconds / times.get('Bjork, auto', math.nan):.1f}×", f"{wrong:.1e}"]

    shape, coils, shots, samples = case
    size = f"{'×'.join(map(str, shape))}, {coils} coils and {shots} × {samples} samples"
    table(f"The gradient for {size}", ["Library", "ms", "Time over auto's", "Error"], rows())
    if "Bjork, auto" not in times:
        raise RuntimeError("Bjork's own gradient has failed, or is wrong")
    fastest = min(times.keys() & peers.keys(), key=times.__getitem__)
    lead = times[fastest] / times["Bjork, auto"]
    print(
        f"`auto` takes `{SenseNufft(omega, maps).engine}`, and is {lead:.1f}× as fast as the fastest peer: {fastest}."
    )
