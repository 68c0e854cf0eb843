"""The CG-SENSE gradient and the Gram product beside MIRTorch and mri-nufft, both on FINUFFT.

pip install mri-nufft; pip install --no-deps mirtorch==0.4.0
"""

import functools
import importlib.util
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bjork import SenseNufft
from scripts.shared.measure import PAPER, error, problem, race, sense_gradient, table

ITERATIONS = 20
USUAL_LAM, CONVERGING_LAM = 4e-3, 3
MOST_ERROR = 5e-4
GRIDS = (1.25, 1.5, 2.0)
EPS = (4e-3, 2e-3, 1e-3, 5e-4, 2e-4, 1e-4)
Data = tuple[Tensor, Tensor, Tensor]
Gram = Callable[[Tensor], Tensor]


def _mirtorch_operator(omega: Tensor, maps: Tensor, grid: float, eps: float, backend: str = "finufft") -> Any:
    """Its ``ortho`` refers to the oversampled grid, so the maps make up for that."""
    from mirtorch.linear import NuSense

    points = omega.flatten(0, 1).T[None].contiguous()
    return NuSense(maps * grid ** (omega.shape[-1] / 2), points, grid_size=grid, backend=backend, eps=eps)


def _mirtorch_gram(omega: Tensor, maps: Tensor, grid: float, eps: float) -> Gram:
    operator = _mirtorch_operator(omega, maps, grid, eps)
    return lambda x: operator.adjoint(operator(x[:, None]))[:, 0]


def mirtorch_gradient(
    data: Data, lam: float, grid: float, eps: float, toeplitz: bool, backend: str = "finufft"
) -> Tensor:
    """Its implicit CG has no gradient by the operator. So the paper's formula is put together from its parts."""
    from mirtorch.alg import CG
    from mirtorch.linear import Identity, NuSenseGram

    omega, maps, x = data
    omega, x = omega.clone().requires_grad_(), x[:, None]
    operator = _mirtorch_operator(omega, maps, grid, eps, backend)
    fixed = _mirtorch_operator(omega.detach(), maps, grid, eps, backend)
    gram = (
        NuSenseGram(fixed.smaps, fixed.traj, grid_size=grid, backend=backend, eps=eps) if toeplitz else fixed.H * fixed
    )
    solver = CG(gram + lam * Identity(x.shape), ITERATIONS, tol=0)
    samples = operator(x)
    with torch.no_grad():
        image = solver.run(torch.zeros_like(x), fixed.adjoint(samples))
        solved_error = solver.run(torch.zeros_like(x), 2 * (image - x))
    change = (operator(solved_error).conj() * (samples - operator(image))).real.sum()
    return torch.autograd.grad(change, omega)[0]


def _mri_nufft_gram(omega: Tensor, maps: Tensor, grid: float, eps: float) -> Gram:
    import mrinufft

    shape, coils = tuple(maps.shape[2:]), maps.shape[1]
    with warnings.catch_warnings(action="ignore"):
        operator = mrinufft.get_operator("finufft")(
            omega.flatten(0, 1).numpy() / (2 * math.pi),
            shape,
            n_coils=coils,
            n_trans=coils,
            smaps=maps[0].numpy(),
            eps=eps,
            upsampfac=grid,
            nthreads=torch.get_num_threads(),
        )
    scale = float(operator.norm_factor) ** 2 / math.prod(shape)
    return lambda x: scale * torch.from_numpy(operator.adj_op(operator.op(x[0].numpy()))).reshape(x.shape)


def _at_its_best(make: Callable[..., Gram], data: Data, exact: Tensor) -> tuple[float, float]:
    """The fastest grid, each with the loosest eps that keeps the error of the values under 5e-4."""
    omega, maps, x = data
    options = {}
    for grid in GRIDS:
        for eps in EPS:
            if error((gram := make(omega, maps, grid, eps))(x), exact) <= MOST_ERROR:
                options[grid, eps] = functools.partial(gram, x)
                break
    times = race(options, 5, 2)
    return min(times, key=times.__getitem__)


def peers(device: str) -> str:
    """On the CPU, whatever the device."""
    if not all(map(importlib.util.find_spec, ("mirtorch", "mrinufft"))):
        return table("Beside the peers", ["Not measured"], [[__doc__.splitlines()[-1]]])
    omega, maps, x = data = problem(*PAPER)
    exact = SenseNufft(omega, maps, engine="exact").gram(x)
    grams: dict[str, Gram] = {"Bjork": SenseNufft(omega, maps).gram}
    best = {}
    for name, make in (("MIRTorch", _mirtorch_gram), ("mri-nufft", _mri_nufft_gram)):
        grid, eps = best[name] = _at_its_best(make, data, exact)
        grams[f"{name} (grid {grid}×, eps {eps:g})"] = make(omega, maps, grid, eps)
    times = race({name: functools.partial(gram, x) for name, gram in grams.items()}, 15, 3)
    rows = [["Gram product", name, t, t / times["Bjork"], error(grams[name](x), exact)] for name, t in times.items()]

    gradients: dict[str, Callable[[float], Tensor]] = {"Bjork": lambda lam: sense_gradient(*data, lam=lam)}
    for name, toeplitz in (("MIRTorch", False), ("MIRTorch, with Toeplitz", True)):
        grid, eps = best["MIRTorch"]
        gradients[name] = functools.partial(mirtorch_gradient, data, grid=grid, eps=eps, toeplitz=toeplitz)
    true = sense_gradient(omega.double(), maps.to(torch.complex128), x, lam=CONVERGING_LAM, tolerance=1e-10)
    times = race({name: functools.partial(gradient, USUAL_LAM) for name, gradient in gradients.items()}, 5)
    for name, t in times.items():
        rows.append(["CG-SENSE gradient", name, t, t / times["Bjork"], error(gradients[name](CONVERGING_LAM), true)])
    cells = [[work, name, f"{t:.3g}", f"{ratio:.1f}×", f"{wrong:.1e}"] for work, name, t, ratio, wrong in rows]
    return table("Beside the peers", ["Work", "Library", "s", "Time over Bjork's", "Error"], cells)
