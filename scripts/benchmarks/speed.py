"""Speed and memory at the paper's size (320², 16 coils, 16×1280 samples), as ratios within one run.

python -m scripts.benchmarks.speed [--device cuda] [section …]
"""

import argparse
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import finufft
import numpy as np
import torch
import torchkbnufft as tkbn
from torch import Tensor

from bjork import SenseNufft
from bjork.core.files import write_text
from bjork.core.settings import Geometry
from bjork.learning.module import CPU_SLICES_AT_ONCE
from bjork.learning.simulation.batch import Batch
from bjork.learning.simulation.maps import simulate_b0_map
from bjork.learning.simulation.simulator import Simulator
from bjork.operators.settings import NufftSettings
from bjork.recon import Adaptive, CgSense, CompressedSensing
from scripts.benchmarks import gpu_work, peers, sequences
from scripts.benchmarks.data import SECTIONS as DATA_SECTIONS
from scripts.shared.measure import PAPER, error, machine, problem, race, seconds_and_megabytes, sense_gradient, table

GEOMETRY = Geometry(matrix=(320, 320), fov_mm=(220, 220))
Engines = dict[str, dict[str, Any]]


def engines(device: str) -> Engines:
    names = ["fused", "finufft", "sparse", "torchkbnufft"] if device == "cpu" else ["sparse", "torchkbnufft"]
    return {**{name: {"engine": name} for name in names}, f"{names[0]}, width 5": {"oversampling": 1.25, "width": 5}}


def bare_finufft(omega: Tensor, maps: Tensor, x: Tensor, eps: float, grid: float) -> Callable[[], Tensor]:
    """The library called directly: planned, measured FFTs, and no allocation of coil arrays."""
    options: dict[str, Any] = {"n_trans": maps.shape[1], "eps": eps, "dtype": "complex64", "upsampfac": grid, "fftw": 0}
    plans = [
        finufft.Plan(kind, x.shape[1:], isign=3 - 2 * kind, nthreads=torch.get_num_threads(), **options)
        for kind in (2, 1)
    ]
    for plan in plans:
        plan.setpts(*omega.flatten(0, 1).T.contiguous().numpy())
    conjugated = (maps[0].conj() / x.numel()).resolve_conj()
    coils, samples = torch.empty_like(conjugated), maps.new_empty(maps.shape[1], omega[..., 0].numel()).numpy()

    def gram() -> Tensor:
        plans[0].execute(torch.mul(maps[0], x, out=coils).numpy(), out=samples)
        plans[1].execute(samples, out=coils.numpy())
        return coils.mul_(conjugated).sum(0, keepdim=True)

    return gram


def _gram_table(
    title: str, data: tuple[Tensor, Tensor, Tensor], contenders: Engines, exact: Tensor, rounds: int
) -> str:
    omega, maps, x = data
    work: dict[str, Callable[[], Tensor]] = {
        name: functools.partial(SenseNufft(omega, maps, **options).gram, x) for name, options in contenders.items()
    }
    if x.device.type == "cpu":
        rivals = {}
        for grid in (1.25, 1.5, 2.0):  # for each grid, the loosest eps that keeps the error under 5e-4
            candidates = (
                (eps, bare_finufft(omega, maps, x, eps, grid)) for eps in (4e-3, 2e-3, 1e-3, 5e-4, 2e-4, 1e-4)
            )
            eps, call = next((eps, call) for eps, call in candidates if error(call(), exact) <= 5e-4)
            rivals[f"FINUFFT at its best (grid {grid}×, eps {eps:g})"] = call
        times = race(rivals, rounds // 3, 2)
        best = min(times, key=times.__getitem__)
        work[best] = rivals[best]
    times = race(work, rounds, 5 if x.ndim == 3 else 1)
    first = next(iter(times.values()))
    rows = [
        [name, f"{t * 1e3:.1f}", f"{t / first:.2f}×", f"{error(work[name](), exact):.1e}"] for name, t in times.items()
    ]
    return table(title, ["Engine", "ms", "Time over the default's", "Error"], rows)


def gram(device: str) -> str:
    omega, maps, x = data = problem(*PAPER, device)
    return _gram_table("Gram product", data, engines(device), SenseNufft(omega, maps, engine="exact").gram(x), 21)


def gram3d(device: str) -> str:
    """The exact transform is too slow here, so FINUFFT in float64 at 1e-7 stands in for it."""
    omega, maps, x = data = problem((128, 128, 128), 8, 1024, 256, device)
    exact = SenseNufft(omega.cpu().double(), maps.cpu().to(torch.complex128), tolerance=1e-7).gram(x.cpu()).to(device)
    return _gram_table("Gram product at 128³, 8 coils, 1024×256 samples", data, {"default": {}}, exact, 5)


def coils(device: str) -> str:
    data = {count: problem((320, 320), count, 16, 1280, device) for count in (8, 4, 2, 1)}
    times = race({count: functools.partial(SenseNufft(o, m).gram, x) for count, (o, m, x) in data.items()}, 21, 5)
    rows = [[count, f"{t * 1e3:.2f}", f"{t / times[8]:.2f}"] for count, t in times.items()]
    return table("Gram product with few coils", ["Coils", "ms", "Share of the cost of 8"], rows)


def field(device: str) -> str:
    """A smooth field over the whole of ±125 Hz, and a shimmed one that peaks at 125 Hz. The readout takes 5 ms."""
    omega, maps, x = problem(*PAPER, device)
    times_s = torch.linspace(0, 5e-3, 1280).repeat(16)
    axis = torch.linspace(-math.pi, math.pi, 320)
    shimmed = simulate_b0_map(torch.ones(320, 320, dtype=torch.bool), 125, np.random.default_rng(0))
    fields = {
        "±125 Hz": 125 * axis.sin()[:, None] * axis.cos(),
        f"{shimmed.min():.0f} to {shimmed.max():.0f} Hz": shimmed,
    }
    cases: Engines = {
        name: {"fieldmap_hz": values[None].to(device), "times_s": times_s} for name, values in fields.items()
    }
    cases["±125 Hz, field_tolerance=0.012"] = {**cases["±125 Hz"], "field_tolerance": 0.012}
    work = {name: functools.partial(SenseNufft(omega, maps, **options).gram, x) for name, options in cases.items()}
    times = race({"none": functools.partial(SenseNufft(omega, maps).gram, x), **work}, 15, 4)
    rows = []
    for name, options in cases.items():
        finest: dict[str, Any] = {**options, "tolerance": 1e-7, "field_tolerance": 1e-7}
        exact = SenseNufft(omega.double(), maps.to(torch.complex128), **finest)
        rows.append([name, f"{times[name] / times['none']:.2f}", f"{error(work[name](), exact.gram(x)):.1e}"])
    return table("Gram product with off-resonance", ["Field", "In Gram products without one", "Error"], rows)


def library_toeplitz(omega: Tensor, maps: Tensor, x: Tensor) -> None:
    """A floor for torchkbnufft's own Toeplitz code: its kernel and 40 products, with no Jacobian at all."""
    kernel = tkbn.calc_toeplitz_kernel(omega.flatten(0, 1).T.contiguous(), x.shape[1:], norm="ortho")
    for _ in range(40):
        tkbn.ToepNufft()(x[:, None], kernel, smaps=maps, norm="ortho")


def gradient(device: str) -> str:
    data = problem(*PAPER, device)
    work: dict[str, Callable[[], Any]] = {
        n: functools.partial(sense_gradient, *data, **o) for n, o in engines(device).items()
    }
    times = race({**work, "torchkbnufft's ToepNufft, 40 products only": lambda: library_toeplitz(*data)}, 5)
    # The exact transform is too slow for 40 products, so FINUFFT in float64 at 1e-10 stands in for it. At the
    # usual lam, 20 iterations are far from converged and amplify rounding, so the error is given for lam = 3 too.
    omega, maps, x = (tensor.cpu() for tensor in data)
    errors: dict[str, list[str]] = {name: [] for name in work}
    for lam in (3, 4e-3):
        exact = sense_gradient(omega.double(), maps.to(torch.complex128), x, lam=lam, tolerance=1e-10).to(device)
        for name, options in engines(device).items():
            errors[name].append(f"{error(sense_gradient(*data, lam=lam, **options), exact):.1e}")
    first = next(iter(times.values()))
    rows = [[name, f"{t:.2f}", f"{t / first:.1f}×", *errors.get(name, ["", ""])] for name, t in times.items()]
    header = ["Engine", "s", "Time over the default's", "Error, converged", "Error, λ = 4e-3"]
    return table("CG-SENSE gradient, with set-up", header, rows)


def training_step(recon: torch.nn.Module, data: tuple[Tensor, Tensor, Tensor], **options: Any) -> Callable[[], None]:
    omega, maps, x = data
    k = (omega.double() / omega.new_tensor(GEOMETRY.radians_per_k)).requires_grad_()
    adam = torch.optim.Adam([k], 0.01)
    at_once = CPU_SLICES_AT_ONCE if x.device.type == "cpu" else len(x)
    micro_batches = [
        Batch(images, own_maps, None, [0] * len(images), [maps.shape[1]] * len(images))
        for images, own_maps in zip(x.split(at_once), maps.split(at_once))
    ]
    simulator = Simulator(GEOMETRY, 0, 4e-6, NufftSettings(**options))

    def step() -> None:
        adam.zero_grad()
        for batch in micro_batches:
            (recon(*simulator.acquire(k, 4e-6, batch)) - batch.image).abs().square().sum().backward()
        adam.step()

    return step


def step(device: str) -> str:
    data = problem(*PAPER, device)
    times = race({name: training_step(CgSense(), data, **options) for name, options in engines(device).items()}, 3)
    rows = [[name, f"{t:.2f}", f"{t / next(iter(times.values())):.2f}×"] for name, t in times.items()]
    return table("Training step on one slice", ["Engine", "s", "Time over the default's"], rows)


def _image(recon: torch.nn.Module, data: tuple[Tensor, Tensor, Tensor]) -> Callable[[], Tensor]:
    """Each call builds its operator anew, so that the reconstruction's set-up counts."""
    omega, maps, x = data
    samples = SenseNufft(omega, maps)(x)
    return lambda: recon(SenseNufft(omega, maps), samples)


def recons(device: str) -> str:
    """Few coils show the work outside the transforms."""
    contenders = {"cs": CompressedSensing(), "adaptive": Adaptive(gradient="implicit"), "cg_sense": CgSense()}
    problems = {"320², 16 coils": PAPER, "256², 4 coils": ((256, 256), 4, 12, 1280)}
    rows = []
    for size, case in problems.items():
        data = problem(*case, device)
        for task, make in (("image", _image), ("training step", training_step)):
            times = race({name: make(recon, data) for name, recon in contenders.items()}, 7)
            rows.append([size, task, *(f"{t / times['cs']:.2f}" for t in times.values())])
    return table("Each reconstruction's time over that of `cs`", ["Problem", "Work", *contenders], rows)


def inverse_jacobian(iterations: int, device: str) -> Callable[[], Any]:
    sense_gradient(*problem((16, 16), 8, 2, 16, device))  # loads the code, and allocates next to nothing
    omega, maps, x = problem((400, 400), 8, 16, 1280, device)
    return lambda: SenseNufft(omega.requires_grad_(), maps).solve(x, 1e-3, iterations).abs().square().sum().backward()


def cs_step(device: str) -> Callable[[], Any]:
    sense_gradient(*problem((16, 16), 8, 2, 16, device))
    omega, maps, x = problem(*PAPER, device)
    return training_step(CompressedSensing(), (omega, maps.repeat(12, 1, 1, 1), x.repeat(12, 1, 1)))


def memory(device: str) -> str:
    cases = {f"Inverse Jacobian, 400², 8 coils, {n} iterations": (inverse_jacobian, n, device) for n in (20, 200)}
    rows = [[name, f"{seconds_and_megabytes(*case)[1]:.0f}"] for name, case in cases.items()]
    rows.append(["Training step with `cs`, batch 12", f"{seconds_and_megabytes(cs_step, device)[1]:.0f}"])
    return table("Growth of peak memory", ["Work", "MB"], rows)


def scaling(device: str) -> str:
    side = round(320 * math.sqrt(10))
    cases = {
        "the paper's size": PAPER,
        "10× the samples": ((320, 320), 16, 160, 1280),
        "10× the voxels": ((side, side), *PAPER[1:]),
    }
    cases["2× the coils"] = ((320, 320), 32, 16, 1280)
    data = {name: problem(*case, device) for name, case in cases.items()}
    times = race({name: functools.partial(SenseNufft(o, m).gram, x) for name, (o, m, x) in data.items()}, 5, 5)
    rows = [[name, f"{t * 1e3:.1f}", f"{t / next(iter(times.values())):.2f}×"] for name, t in times.items()]
    return table("Growth of the Gram product", ["Problem", "ms", "Ratio"], rows)


def main() -> None:
    functions = (gram, gram3d, coils, field, gradient, step, recons, memory, scaling, *DATA_SECTIONS)
    others = (peers.peers, sequences.sequences, gpu_work.gpu_work)
    sections = {function.__name__: function for function in (*functions, *others)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; the default is all")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmark.md"))
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"unknown section {unknown.pop()}")
    print(text := machine(arguments.device), end="")
    write_text(
        arguments.output, text + "".join(sections[name](arguments.device) for name in arguments.sections or sections)
    )


if __name__ == "__main__":
    main()
