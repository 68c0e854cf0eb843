"""Lines and stacks take a shorter way, which must give the exact transform's values and gradients."""

import math

import pytest
import torch
from helpers import error, nudft, problem
from torch.utils._pytree import tree_leaves

from bjork import SenseNufft
from bjork.operators.engines.lines import LinesEngine

SHAPE = (8, 10, 12)


def assert_exact(omega, maps, x):
    omega.requires_grad_()
    operator, matrix = SenseNufft(omega, maps), nudft(omega, maps)
    samples = matrix @ x.flatten(1)[..., None].cdouble()
    image = (matrix.mH @ samples).reshape(x.shape)
    y = samples.detach().reshape(len(x), maps.shape[1], -1)
    for found, right in (
        (operator(x), samples.view_as(y)),
        (operator.adjoint(y), (matrix.mH @ samples.detach()).view_as(x)),
        (operator.gram(x), image),
    ):
        assert error(found, right) < 5e-4
        gradients = (
            torch.autograd.grad((values - 1).abs().square().sum(), omega, retain_graph=True)[0]
            for values in (found, right)
        )
        assert error(*gradients) < 3e-3
    return operator._engine


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize(("samples", "reach", "maps_batch"), [(24, 1, 1), (7, 0.8, 2)])
def test_lines(axis, samples, reach, maps_batch):
    places, maps, x = problem(SHAPE, samples=9)
    samples = 2 * SHAPE[axis] if reach == 1 else samples
    omega = places[:, None].repeat(1, samples, 1).double()
    omega[..., axis] = reach * 2 * math.pi * (torch.arange(samples).double() / samples - 0.49)
    engine = assert_exact(omega, maps[:maps_batch], x)
    assert isinstance(engine, LinesEngine) and (engine.dft_gram is None) == (reach == 1)
    omega = omega.detach().clone()
    omega[-1, -1, axis - 1] += 0.01
    assert not isinstance(SenseNufft(omega, maps)._engine, LinesEngine)


@pytest.mark.parametrize("coils", [1, 3, 9])
def test_a_stack_on_the_grid(coils):
    omega, maps, x = problem(SHAPE, coils=coils)
    omega = omega.double()
    omega[:, 2] = 2 * math.pi / 12 * torch.randint(-6, 7, (len(omega),)).double()
    assert assert_exact(omega, maps, x).tables.grid_planes == 12


def test_sparse_keeps_under_500_bytes_for_a_sample_of_a_volume(monkeypatch):
    for module in ("gridding", "sparse"):
        monkeypatch.setattr(f"bjork.operators.engines.{module}.CHUNK_SAMPLES", 700)
    omega, maps, x = problem(SHAPE, samples=2000)
    operator = SenseNufft(omega.requires_grad_(), maps, engine="sparse")
    image = operator.gram(x)
    image.abs().sum().backward()
    assert error(image, SenseNufft(omega, maps, engine="exact").gram(x)) < 5e-4

    def planned_bytes(engine):
        return sum(value.nbytes for value in tree_leaves(vars(engine)) if isinstance(value, torch.Tensor))

    fewer = SenseNufft(omega[:1000], maps, engine="sparse")
    assert planned_bytes(operator._engine) - planned_bytes(fewer._engine) < 500 * 1000
