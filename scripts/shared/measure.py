"""What the benchmarks share: a test problem, a fair clock, peak memory and Markdown tables."""

import ctypes
import itertools
import math
import multiprocessing
import platform
import re
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from skimage.data import shepp_logan_phantom
from skimage.transform import resize
from torch import Tensor

from bjork import SenseNufft, named_trajectory
from bjork.learning.simulation.coils import simulate_coils

Case = tuple[tuple[int, ...], int, int, int]  # the image's shape, the coils, the shots and their samples
PAPER: Case = ((320, 320), 16, 16, 1280)


def problem(
    shape: Sequence[int], coils: int, shots: int, samples: int, device: str = "cpu"
) -> tuple[Tensor, Tensor, Tensor]:
    """Radial omega, simulated maps, and a Shepp-Logan phantom with a random phase in each voxel."""
    rng = np.random.default_rng(0)
    omega = named_trajectory("radial", fov_mm=220, matrix=shape, shots=shots, samples=samples).omega
    magnitude = resize(shepp_logan_phantom(), shape[:2]).reshape(*shape[:2], *[1] * (len(shape) - 2))
    image = torch.from_numpy(magnitude * np.exp(1j * rng.uniform(-math.pi, math.pi, shape))).to(torch.complex64)
    maps = simulate_coils(torch.ones(tuple(shape), dtype=torch.bool), coils, rng)
    return torch.from_numpy(omega).float().to(device), maps[None].to(device), image[None].to(device)


def sense_gradient(
    omega: Tensor, maps: Tensor, x: Tensor, iterations: int = 20, lam: float = 4e-3, **options: Any
) -> Tensor:
    """That of a CG-SENSE image's error by the trajectory, with all set-up."""
    omega = omega.clone().requires_grad_()
    operator = SenseNufft(omega, maps, **options)
    image = operator.solve(operator.adjoint(operator(x)), lam, iterations)
    return torch.autograd.grad((image - x).abs().square().sum(), omega)[0]


def error(found: Tensor, exact: Tensor) -> float:
    return float((found.detach() - exact.detach()).norm() / exact.detach().norm())


def race(work: Mapping[Any, Callable[[], Any]], rounds: int, burst: int = 1, warm_up: bool = True) -> dict[Any, float]:
    """Median seconds after a warm-up. The contenders take turns, so a drifting machine slows all alike."""
    times: dict[Any, list[float]] = {name: [] for name in work}
    for _ in range(rounds + warm_up):
        for name, call in work.items():
            for _ in range(burst):
                start = time.perf_counter()
                call()
                if torch.cuda.is_initialized():
                    torch.cuda.synchronize()
                times[name].append(time.perf_counter() - start)
    return {name: statistics.median(values[burst * warm_up :]) for name, values in times.items()}


def _status_mb(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


def measured_here(prepare: Callable[..., Callable[[], Any]], *arguments: Any) -> tuple[float, float]:
    """Do as ``seconds_and_megabytes`` does, in this process. That serves on a GPU, where torch counts the memory."""
    call = prepare(*arguments)
    if on_gpu := torch.cuda.is_initialized():
        torch.cuda.synchronize()
        torch.cuda.reset_peak_memory_stats()
    else:
        ctypes.CDLL(None).malloc_trim(0)  # or the work could hide in memory that the set-up has freed
        Path("/proc/self/clear_refs").write_text("5")
    before, start = torch.cuda.memory_allocated() / 1e6 if on_gpu else _status_mb("VmRSS"), time.perf_counter()
    call()
    if on_gpu:
        torch.cuda.synchronize()
    return time.perf_counter() - start, (
        torch.cuda.max_memory_allocated() / 1e6 if on_gpu else _status_mb("VmHWM")
    ) - before


def seconds_and_megabytes(prepare: Callable[..., Callable[[], Any]], *arguments: Any) -> tuple[float, float]:
    """In a new process, the time and the growth of the peak memory of ``prepare(*arguments)()``. Linux only."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measured_here, prepare, *arguments).result()


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Print a Markdown table, each row as soon as it is known, and return it."""
    print(text := f"### {title}\n", flush=True)
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print(line := "| " + " | ".join(map(str, row)) + " |", flush=True)
        text += f"\n{line}"
    print()
    return f"{text}\n\n"


def cause_of(failure: Exception) -> str:
    """One line, for a table's cell."""
    return f"{type(failure).__name__}: {' '.join(str(failure).split())[:200]}".replace("|", "/")


def machine(device: str) -> str:
    name = torch.cuda.get_device_name(device) if device.startswith("cuda") else platform.machine()
    return f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}\n\n"
