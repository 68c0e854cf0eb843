"""Gradients by the maps, the B0 map and T2*, and second derivatives, against autograd on the dense NUDFT."""

import pytest
import torch
from helpers import error, nudft, problem

from bjork import SenseNufft

LAM = 0.5
PRODUCTS = ["forward", "adjoint", "gram", "implicit", "unrolled"]


def product(name, operator, x, y):
    if name in ("implicit", "unrolled"):
        return operator.solve(x, LAM, 25, gradient=name)
    return getattr(operator, name)(y if name == "adjoint" else x)


def dense_product(name, matrix, x, y):
    x, y = x.flatten(1)[..., None].cdouble(), y.flatten(1)[..., None].cdouble()
    if name in ("forward", "adjoint"):
        return matrix @ x if name == "forward" else matrix.mH @ y
    gram = matrix.mH @ matrix
    return gram @ x if name == "gram" else torch.linalg.solve(gram + LAM * torch.eye(x.shape[1]), x)


def loss_of(result):
    flat = result.flatten()
    return (flat - torch.linspace(0, 1, len(flat)) * (1 + 2j)).abs().square().sum()


@pytest.mark.parametrize("name", PRODUCTS)
@pytest.mark.parametrize(
    ("engine", "shape", "maps_batch", "one_t2star"),
    [("fused", (8, 7), 2, False), ("sparse", (4, 5, 4), 1, True), ("exact", (8, 7), 1, False)],
)
def test_the_gradients_by_all_that_an_operator_is_made_of(name, engine, shape, maps_batch, one_t2star):
    omega, maps, x = problem(shape, samples=60)
    y, times_s = torch.randn(2, 3, 60, dtype=torch.complex64), torch.arange(60) * 1e-4
    t2star_s = torch.tensor(0.01) if one_t2star else 0.005 + 0.02 * torch.rand(2, *shape)
    leaves = [value.requires_grad_() for value in (omega, maps[:maps_batch], 60 * torch.randn(2, *shape), t2star_s)]
    omega, maps, field_hz, t2star_s = leaves
    options = {"engine": engine, "tolerance": 1e-5, "field_tolerance": 1e-5}
    operator = SenseNufft(omega, maps, fieldmap_hz=field_hz, t2star_s=t2star_s, times_s=times_s, **options)
    found = torch.autograd.grad(loss_of(product(name, operator, x, y)), leaves)

    complex_hz = field_hz - 1j / (2 * torch.pi * t2star_s)
    right = torch.autograd.grad(loss_of(dense_product(name, nudft(omega, maps, complex_hz, times_s), x, y)), leaves)
    assert max(map(error, found, right)) < 2e-3


def test_a_field_of_zeros_has_its_gradient():
    """An estimate of the field starts there."""
    omega, maps, x = problem((8, 8), samples=60)
    field_hz, times_s = torch.zeros(2, 8, 8, requires_grad=True), torch.arange(60) * 1e-4
    found = loss_of(SenseNufft(omega, maps, fieldmap_hz=field_hz, times_s=times_s)(x))
    right = loss_of(dense_product("forward", nudft(omega, maps, field_hz, times_s), x, x))
    assert error(*torch.autograd.grad(found, field_hz), *torch.autograd.grad(right, field_hz)) < 2e-3


@pytest.mark.parametrize("name", PRODUCTS)
def test_a_second_derivative_is_right_or_raises(name):
    omega, maps, x = problem((8, 7), samples=60, dtype=torch.complex128)
    y = torch.randn(2, 3, 60, dtype=torch.complex128)
    leaves = [value.requires_grad_() for value in (y if name == "adjoint" else x, omega, maps)]

    def gradients(result):
        others = sum(leaf.abs().square().sum() for leaf in leaves)  # they would hide a term that is dropped
        return torch.autograd.grad(loss_of(result) + others, leaves, create_graph=True)

    found = gradients(product(name, SenseNufft(omega, maps, engine="exact"), x, y))
    right = gradients(dense_product(name, nudft(omega, maps), x, y))
    again = [torch.autograd.grad(loss_of(first[0]), leaves, retain_graph=True) for first in (found, right)]
    assert max(map(error, *again)) < 1e-5
    for gradient in found[1:]:
        for leaf in leaves:
            with pytest.raises(RuntimeError, match="second derivative"):
                torch.autograd.grad(loss_of(gradient), leaf, retain_graph=True)


@pytest.mark.parametrize("with_field", [False, True])
def test_samples_that_are_left_out_count_for_nothing(with_field):
    omega, maps, x = problem((8, 8), samples=60)
    kept, times_s = torch.arange(60) % 3 > 0, torch.arange(60) * 1e-4
    field = {"fieldmap_hz": 50 * torch.randn(2, 8, 8), "times_s": times_s} if with_field else {}
    masked = SenseNufft(omega, maps).with_samples(kept).with_maps(maps, **field)
    fewer = SenseNufft(omega[kept], maps, **field | ({"times_s": times_s[kept]} if with_field else {}))
    assert error(masked.gram(x), fewer.gram(x)) < 5e-3 and error(masked.density(), fewer.density()) < 1e-3
    assert not masked(x)[..., ~kept].any()
