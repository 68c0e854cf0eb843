"""Checks every engine on a device against the exact transform, and times it."""

import math
import platform
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import metadata

import numpy as np
import torch
from torch import Tensor

from bjork.operators import TOLERANCE
from bjork.operators.engines import CPU_ENGINES, ENGINES
from bjork.operators.sense import SenseNufft
from bjork.recon.quadratic import CgSense
from bjork.simulation.coils import simulate_coils

GRADIENT_TOLERANCE = 3e-3
LIMITS = {"2D": TOLERANCE, "3D": TOLERANCE, "field": 2e-3, "gradient": GRADIENT_TOLERANCE}
PACKAGES = ("bjork", "torch", "numpy", "numba", "finufft", "torchkbnufft")
Problem = tuple[Tensor, Tensor, Tensor]  # omega, maps and an image


@dataclass(frozen=True)
class Outcome:
    """One engine's relative errors by the keys of ``LIMITS`` and its times, or else the ``crash`` that stopped it."""

    engine: str
    errors: dict[str, float]
    times_s: dict[str, float]
    crash: str = ""

    @property
    def passes(self) -> bool:
        return not self.crash and all(error <= LIMITS[name] for name, error in self.errors.items())


def _problem(shape: tuple[int, ...], coils: int, shots: int, samples: int) -> Problem:
    """Spokes in random directions."""
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(shots, 1, len(shape)))
    omega = (
        directions
        / np.linalg.norm(directions, axis=-1, keepdims=True)
        * np.linspace(-math.pi, math.pi, samples)[:, None]
    )
    maps = simulate_coils(torch.ones(shape, dtype=torch.bool), coils, rng)
    image = torch.from_numpy(rng.normal(size=(1, *shape, 2)) @ [1, 1j])
    return torch.from_numpy(omega).float(), maps[None], image.to(torch.complex64)


def _gradient(problem: Problem, engine: str, recon: CgSense) -> Tensor:
    omega, maps, x = problem
    omega = omega.clone().requires_grad_()
    operator = SenseNufft(omega, maps, engine=engine)
    return torch.autograd.grad((recon(operator, operator(x)) - x).abs().square().sum(), omega)[0]


def _results(engine: str, device: torch.device, dtype: torch.dtype) -> dict[str, Tensor]:
    """The Gram product has the errors of both the forward and the adjoint transform."""

    def placed(problem: Problem) -> Problem:
        omega, maps, x = problem
        return omega.to(device, dtype.to_real()), maps.to(device, dtype), x.to(device, dtype)

    flat, volume = placed(_problem((48, 41), 5, 12, 96)), placed(_problem((14, 16, 13), 3, 40, 24))
    omega, maps, x = flat
    field_hz, times_s = 60 * x.real.clamp(-2, 2), torch.linspace(0, 5e-3, 96).repeat(12)
    field_tolerance = 1e-9 if dtype == torch.complex128 else 1e-3
    with_field = SenseNufft(
        omega, maps, engine=engine, field_tolerance=field_tolerance, fieldmap_hz=field_hz, times_s=times_s
    )
    return {
        "2D": SenseNufft(omega, maps, engine=engine).gram(x),
        "3D": SenseNufft(*volume[:2], engine=engine).gram(volume[2]),
        "field": with_field.gram(x),
        "gradient": _gradient(flat, engine, CgSense(lam=1)),  # at this weight CG converges
    }


def _seconds(work: Callable[[], Tensor], repeats: int) -> float:
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        work().flatten()[0].item()  # waits for the device
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


def _times(engine: str, device: torch.device, matrix: int) -> dict[str, float]:
    """With the paper's 16 coils and 16 spokes."""
    omega, maps, x = (tensor.to(device) for tensor in _problem((matrix, matrix), 16, 16, 4 * matrix))
    operator = SenseNufft(omega, maps, engine=engine)
    gram_s = _seconds(lambda: operator.gram(x), 9)
    return {"Gram": gram_s, "gradient": _seconds(lambda: _gradient((omega, maps, x), engine, CgSense()), 1)}


def check_engines(device: torch.device, matrix: int) -> Iterator[Outcome]:
    """The exact results come from the CPU, in float64. An engine that fails does not stop the others."""
    exact = _results("exact", torch.device("cpu"), torch.complex128)
    for engine in ENGINES:
        if engine in CPU_ENGINES and device.type != "cpu":
            continue
        try:
            found = _results(engine, device, torch.complex64)
            errors = {name: float((found[name].cpu() - exact[name]).norm() / exact[name].norm()) for name in exact}
            yield Outcome(engine, errors, {} if engine == "exact" else _times(engine, device, matrix))
        except Exception as error:  # what a bug report is for
            yield Outcome(engine, {}, {}, f"{type(error).__name__}: {' '.join(str(error).split())[:300]}")


def describe_machine(device: torch.device) -> list[str]:
    """With no path, and no name of a user or a host."""
    system = f"{platform.system()} {platform.machine()}, Python {platform.python_version()}"
    processor = f"CPU: {torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads"
    lines = [system, ", ".join(f"{name} {metadata.version(name)}" for name in PACKAGES), processor]
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        tf32 = torch.backends.cuda.matmul.allow_tf32
        lines.append(f"GPU: {gpu.name}, {gpu.total_memory / 1e9:.0f} GB, CUDA {torch.version.cuda}, TF32 {tf32}")
    return lines
