"""The CG-SENSE gradient and the Gram product beside MIRTorch and mri-nufft, both on FINUFFT, and beside ducc0.

pip install mri-nufft ducc0; pip install --no-deps mirtorch==0.4.0
"""

import functools
import importlib.util
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bjork import SenseNufft
from bjork.operators.cg import Linear, conjugate_gradient
from bjork.operators.engines.base import positions
from scripts.shared.measure import PAPER, error, problem, race, sense_gradient, table

ITERATIONS = 20
USUAL_LAM, CONVERGING_LAM = 4e-3, 3
MOST_ERROR = 5e-4
GRIDS = (1.25, 1.5, 2.0)
EPS = (4e-3, 2e-3, 1e-3, 5e-4, 2e-4, 1e-4)
Data = tuple[Tensor, Tensor, Tensor]


class Transforms(NamedTuple):
    """A library's ``E`` and ``E'``, between ``(1, *shape)`` images and its own layout of ``(…, coil, M)`` samples."""

    forward: Linear
    adjoint: Linear

    def gram(self, x: Tensor) -> Tensor:
        return self.adjoint(self.forward(x))


Library = Callable[[Tensor, Tensor, float, float], Transforms]  # from omega, the maps, the grid and eps


def _mirtorch_operator(omega: Tensor, maps: Tensor, grid: float, eps: float, backend: str = "finufft") -> Any:
    """Its ``ortho`` refers to the oversampled grid, so the maps make up for that."""
    from mirtorch.linear import NuSense

    points = omega.flatten(0, 1).T[None].contiguous()
    return NuSense(maps * grid ** (omega.shape[-1] / 2), points, grid_size=grid, backend=backend, eps=eps)


def _mirtorch(omega: Tensor, maps: Tensor, grid: float, eps: float) -> Transforms:
    operator = _mirtorch_operator(omega, maps, grid, eps)
    return Transforms(lambda x: operator(x[:, None]), lambda y: operator.adjoint(y)[:, 0])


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


def _mri_nufft(omega: Tensor, maps: Tensor, grid: float, eps: float) -> Transforms:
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
    scale = float(operator.norm_factor) / math.sqrt(math.prod(shape))
    return Transforms(
        lambda x: torch.from_numpy(operator.op((scale * x[0]).numpy())),
        lambda y: scale * torch.from_numpy(operator.adj_op(y.numpy())).reshape(1, *shape),
    )


def _ducc0(omega: Tensor, maps: Tensor, grid: float, eps: float) -> Transforms:
    """It chooses its grid itself, from this one up."""
    import ducc0

    shape, points = maps.shape[2:], omega.flatten(0, 1).numpy()
    options = {"epsilon": eps, "sigma_min": grid - 0.06, "nthreads": torch.get_num_threads()}
    plan = ducc0.nufft.plan(nu2u=True, coord=points, grid_shape=shape, **options)
    scaled = maps[0] / math.sqrt(math.prod(shape))
    conjugated, coils = scaled.conj().resolve_conj(), torch.empty_like(scaled)

    def adjoint(y: Tensor) -> Tensor:
        plan.nu2u(forward=False, points=y.numpy(), out=coils.numpy())
        return coils.mul_(conjugated).sum(0, keepdim=True)

    return Transforms(
        lambda x: torch.from_numpy(plan.u2nu(forward=True, grid=torch.mul(scaled, x, out=coils).numpy())), adjoint
    )


@torch.no_grad()
def _gradient_from_transforms(library: Library, data: Data, grid: float, eps: float, lam: float) -> Tensor:
    """The paper's formula with the fewest transforms, which are fewer than autograd would take."""
    omega, maps, x = data
    transforms = library(omega, maps, grid, eps)
    solve = functools.partial(conjugate_gradient, lambda v: transforms.gram(v) + lam * v, iterations=ITERATIONS)
    miss = x - solve(transforms.gram(x))
    solved_error = solve(-2 * miss)
    places = torch.meshgrid(*(positions(size, x) for size in x.shape[1:]), indexing="ij")
    gradient = torch.zeros_like(omega)
    for one, other in ((miss, solved_error), (solved_error, miss)):
        weights = transforms.forward(one).conj()
        by_axis = [(weights * transforms.forward(r * other)).imag.flatten(0, -2).sum(0) for r in places]
        gradient += torch.stack(by_axis, -1).view_as(omega)
    return gradient


def _at_its_best(library: Library, data: Data, exact: Tensor) -> tuple[float, float]:
    """The fastest grid, each with the loosest eps that keeps the error of the values under 5e-4."""
    omega, maps, x = data
    options = {}
    for grid in GRIDS:
        for eps in EPS:
            if error((gram := library(omega, maps, grid, eps).gram)(x), exact) <= MOST_ERROR:
                options[grid, eps] = functools.partial(gram, x)
                break
    times = race(options, 9, 2)
    return min(times, key=times.__getitem__)


def peers(device: str) -> str:
    """On the CPU, whatever the device."""
    if not all(map(importlib.util.find_spec, ("mirtorch", "mrinufft", "ducc0"))):
        return table("Beside the peers", ["Not measured"], [[__doc__.splitlines()[-1]]])
    omega, maps, x = data = problem(*PAPER)
    exact = SenseNufft(omega, maps, engine="exact").gram(x)
    grams: dict[str, Linear] = {"Bjork": SenseNufft(omega, maps).gram}
    gradients: dict[str, Callable[[float], Tensor]] = {"Bjork": lambda lam: sense_gradient(*data, lam=lam)}
    for name, library in (("MIRTorch", _mirtorch), ("mri-nufft", _mri_nufft), ("ducc0", _ducc0)):
        grid, eps = _at_its_best(library, data, exact)
        grams[f"{name} (grid {grid}×, eps {eps:g})"] = library(omega, maps, grid, eps).gram
        if library is _mirtorch:
            for label, toeplitz in ((name, False), (f"{name}, with Toeplitz", True)):
                gradients[label] = functools.partial(mirtorch_gradient, data, grid=grid, eps=eps, toeplitz=toeplitz)
        else:
            gradients[name] = functools.partial(_gradient_from_transforms, library, data, grid, eps)

    times = race({name: functools.partial(gram, x) for name, gram in grams.items()}, 15, 3)
    rows = [["Gram product", name, t, t / times["Bjork"], error(grams[name](x), exact)] for name, t in times.items()]
    true = sense_gradient(omega.double(), maps.to(torch.complex128), x, lam=CONVERGING_LAM, tolerance=1e-10)
    times = race({name: functools.partial(gradient, USUAL_LAM) for name, gradient in gradients.items()}, 5)
    for name, t in times.items():
        rows.append(["CG-SENSE gradient", name, t, t / times["Bjork"], error(gradients[name](CONVERGING_LAM), true)])
    cells = [[work, name, f"{t:.3g}", f"{ratio:.1f}×", f"{wrong:.1e}"] for work, name, t, ratio, wrong in rows]
    return table("Beside the peers", ["Work", "Library", "s", "Time over Bjork's", "Error"], cells)
