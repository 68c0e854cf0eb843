"""The temporal basis, against sums of exponentials that autograd differentiates by itself."""

import math

import pytest
import torch

import bjork
from bjork import SenseNufft
from tests.helpers import error

RANK, SAMPLES, LAM = 3, 60, 0.5
ENGINES = ["exact", "fused", "finufft", "sparse"]


def problem(shape, dtype=torch.complex128):
    torch.manual_seed(0)
    real = dtype.to_real()
    values = {
        "omega": torch.rand(SAMPLES, len(shape), dtype=real) * 2 * math.pi - math.pi,
        "maps": torch.randn(2, 2, *shape, dtype=dtype),
        "basis": torch.randn(RANK, SAMPLES, dtype=dtype),
        "fieldmap_hz": 30 * torch.randn(2, *shape, dtype=real),
        "x": torch.randn(2, RANK, *shape, dtype=dtype),
        "y": torch.randn(2, 2, SAMPLES, dtype=dtype),
    }
    return {name: value.requires_grad_() for name, value in values.items()}


def times_s(like):
    return torch.linspace(0, 4e-3, SAMPLES, dtype=like.dtype)


def dense(method, omega, maps, basis, fieldmap_hz, x, y):
    places = torch.cartesian_prod(*[torch.arange(size) - size // 2 for size in maps.shape[2:]]).to(omega)
    phase = omega @ places.T + 2 * math.pi * times_s(omega)[:, None] * fieldmap_hz.flatten(1)[:, None]
    waves = torch.exp(-1j * phase) / math.sqrt(len(places))
    matrix = torch.einsum("lm,bmj,bcj->bcmlj", basis, waves, maps.flatten(2)).flatten(3).flatten(1, 2)
    column = x.flatten(1)[..., None]
    if method == "forward":
        return (matrix @ column).reshape(y.shape)
    if method == "adjoint":
        return (matrix.mH @ y.flatten(1)[..., None]).reshape(x.shape)
    if method == "gram":
        return (matrix.mH @ matrix @ column).reshape(x.shape)
    return torch.linalg.solve(matrix.mH @ matrix + LAM * torch.eye(matrix.shape[2]), column).reshape(x.shape)


def by_operator(method, engine, omega, maps, basis, fieldmap_hz, x, y):
    field = {"fieldmap_hz": fieldmap_hz, "times_s": times_s(omega), "field_tolerance": 1e-6}
    operator = SenseNufft(omega, maps, basis=basis, engine=engine, tolerance=1e-5, **field)
    if method == "solve":
        return operator.solve(x, LAM, iterations=80)
    return getattr(operator, method)(y if method == "adjoint" else x)


@pytest.mark.parametrize("method", ["forward", "adjoint", "gram", "solve"])
@pytest.mark.parametrize(("engine", "shape"), [*((engine, (8, 9)) for engine in ENGINES), ("sparse", (4, 5, 6))])
def test_each_product_and_all_its_gradients_are_those_of_the_exact_transform(method, engine, shape):
    values = problem(shape, torch.complex64 if engine == "fused" else torch.complex128)
    found, right = by_operator(method, engine, **values), dense(method, **values)
    assert error(found, right) < 2e-3
    weights = torch.randn_like(right)
    inputs = {name: value for name, value in values.items() if name != ("x" if method == "adjoint" else "y")}
    gradients = [torch.autograd.grad((weights * one).real.sum(), list(inputs.values())) for one in (found, right)]
    for name, gradient, true_gradient in zip(inputs, *gradients):
        assert error(gradient, true_gradient) < 5e-3, name


def test_a_real_basis_gets_a_real_gradient_and_one_set_of_maps_serves_a_batch():
    values = problem((8, 9))
    basis = values["basis"].real.detach().requires_grad_()
    omega, maps, x = (values[name].detach() for name in ("omega", "maps", "x"))
    plain = SenseNufft(omega, maps[:1], engine="exact")
    operator = plain.with_basis(basis)
    right = sum(weights * plain(image) for weights, image in zip(basis, x.unbind(1)))
    assert operator.requires_grad and not plain.requires_grad
    gradient, true_gradient = (torch.autograd.grad(y.abs().sum(), basis)[0] for y in (operator(x), right))
    assert not gradient.is_complex() and error(gradient, true_gradient) < 1e-9


def test_derived_operators_keep_the_basis():
    omega, maps, basis, _, x, y = (value.detach() for value in problem((8, 9), torch.complex64).values())
    operator = SenseNufft(omega, maps, basis=basis)
    is_sampled = torch.arange(SAMPLES) % 2 == 0
    assert error(operator.with_maps(2 * maps)(x), 2 * operator(x)) < 1e-5
    assert error(operator.with_samples(is_sampled)(x), is_sampled * operator(x)) < 1e-5
    assert error(operator.roughened()(x), operator(x)) < 0.05
    assert error(operator.residual(x, y), y - operator(x)) < 1e-5
    assert torch.equal(bjork.density_weights(operator), bjork.density_weights(operator.with_basis(None)))


def test_wrong_shapes_are_refused():
    omega, maps, basis, _, x, y = (value.detach() for value in problem((8, 9), torch.complex64).values())
    with pytest.raises(ValueError, match=r"basis must be \(rank, 60\), not \(60, 3\)"):
        SenseNufft(omega, maps, basis=basis.T)
    with pytest.raises(ValueError, match="basis holds NaN"):
        SenseNufft(omega, maps, basis=basis * math.nan)
    operator = SenseNufft(omega, maps, basis=basis)
    with pytest.raises(ValueError, match=r"x must have the shape \(2, 3, 8, 9\)"):
        operator(x[:, 0])
    for recon in (bjork.recon.Adaptive(), bjork.recon.CompressedSensing(levels=1), bjork.recon.Qpls()):
        with pytest.raises(ValueError, match="takes no operator with a basis"):
            recon(operator, y)
