"""One suite for every engine, against float64 autograd through the dense NUDFT."""

import math

import numpy as np
import pytest
import torch
from helpers import error, nudft, problem

from bjork import SenseNufft
from bjork.operators.engines import CUDA_ENGINES, ENGINES

SLOW_ENGINES = {"torchkbnufft": pytest.mark.slow}
pytestmark = pytest.mark.parametrize(
    "engine", [pytest.param(name, marks=SLOW_ENGINES.get(name, ())) for name in ENGINES if name not in CUDA_ENGINES]
)
SHAPES = [(33,), (16, 21), (7, 10, 9)]
LAM = 0.5


def dense_operation(name, matrix, argument, shape):
    def apply(m, v):
        return (m @ v.flatten(1)[..., None])[..., 0]

    gram = matrix.mH @ matrix
    operators = {"forward": matrix, "adjoint": matrix.mH, "gram": gram}
    chosen = torch.linalg.inv(gram + LAM * torch.eye(gram.shape[-1])) if name == "solve" else operators[name]
    return apply(chosen, argument).reshape(shape)


def compare(name, omega, maps, x, value_bound, gradient_bound, field=None, **options):
    field = field or {}
    argument = torch.randn(*maps.shape[:2], len(omega), dtype=x.dtype) if name == "adjoint" else x
    inputs = [omega.clone().requires_grad_(), argument.clone().requires_grad_()]
    exact_inputs = [omega.double().requires_grad_(), argument.cdouble().requires_grad_()]
    method = getattr(SenseNufft(inputs[0], maps, **field, **options), name)
    found = method(inputs[1], LAM, 16 if field else 40) if name == "solve" else method(inputs[1])
    exact = dense_operation(name, nudft(exact_inputs[0], maps, **field), exact_inputs[1], found.shape)
    weights = torch.randn_like(found)
    assert found.dtype == maps.dtype
    assert error(found, exact) < value_bound
    gradients = torch.autograd.grad(found, inputs, weights)
    for ours, theirs in zip(gradients, torch.autograd.grad(exact, exact_inputs, weights.cdouble())):
        assert error(ours, theirs) < gradient_bound


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", ["forward", "adjoint", "gram", "solve"])
def test_values_and_gradients(engine, shape, name):
    compare(name, *problem(shape), 5e-4, 3e-3, engine=engine)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", ["forward", "adjoint", "gram", "solve"])
def test_off_resonance(engine, shape, name):
    if engine == "torchkbnufft" and name == "solve":
        shape = shape[:2]  # it loops over the 216 taps of a volume
    field = {"fieldmap_hz": 170 * torch.rand(2, *shape) - 40, "times_s": torch.linspace(0, 8e-3, 150)}
    compare(name, *problem(shape, coils=1 if engine == "torchkbnufft" else 3), 1e-2, 1e-2, field, engine=engine)


@pytest.mark.parametrize("name", ["forward", "adjoint", "gram", "solve"])
def test_measured_field_map(engine, name, real_data):
    fieldmap = torch.from_numpy(np.load(real_data / "fieldmaps/brain_hz.npy")[None, ::6, ::6].copy())
    field = {"fieldmap_hz": fieldmap, "times_s": torch.linspace(0, 20e-3, 150)}
    compare(name, *problem(fieldmap.shape[1:], batch=1), 1e-2, 1e-2, field, engine=engine)


def test_field_tolerance_sets_the_error(engine):
    field = {"fieldmap_hz": 300 * torch.rand(2, 16, 21), "times_s": torch.linspace(2e-3, 12e-3, 150)}
    compare("forward", *problem((16, 21)), 1e-4, 1e-3, field, engine=engine, tolerance=2e-5, field_tolerance=2e-5)


@pytest.mark.parametrize("shape", [*SHAPES, (1, 5), (2, 1, 3)])
def test_adjointness(engine, shape):
    omega, maps, x = problem(shape)
    operator = SenseNufft(omega, maps, engine=engine)
    forward = operator(x)
    y = torch.randn_like(forward)
    gap = torch.vdot(forward.flatten(), y.flatten()) - torch.vdot(x.flatten(), operator.adjoint(y).flatten())
    assert abs(gap) < 1e-5 * forward.norm() * y.norm()


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-5])
def test_tolerance_is_met(engine, tolerance):
    omega, maps, x = problem((24, 31))
    found = SenseNufft(omega, maps, engine=engine, tolerance=tolerance)(x)
    assert error(found.flatten(1), (nudft(omega, maps) @ x.flatten(1)[..., None].cdouble())[..., 0]) < tolerance


def test_frequencies_are_periodic_and_shots_are_flattened(engine):
    omega, maps, x = problem((16, 21))
    shifted = (omega.double() + 6 * math.pi).reshape(5, 30, 2)
    assert error(SenseNufft(shifted, maps, engine=engine)(x), SenseNufft(omega, maps, engine="exact")(x)) < 5e-4


def test_one_set_of_maps_serves_a_batch_of_views(engine):
    omega, maps, x = problem((16, 21))
    view = x.mT.contiguous().mT.conj()
    expected = SenseNufft(omega, maps[:1].expand(2, -1, -1, -1), engine="exact").gram(view.resolve_conj())
    assert error(SenseNufft(omega, maps[:1], engine=engine).gram(view), expected) < 5e-4


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_non_finite_coordinates_are_refused(engine, value):
    omega, maps, _ = problem((16, 21))
    omega[5, 1] = value
    with pytest.raises(ValueError, match="omega holds NaN or infinite"):
        SenseNufft(omega, maps, engine=engine)


def test_wrong_shapes_are_refused(engine):
    omega, maps, x = problem((16, 21))
    operator = SenseNufft(omega, maps, engine=engine)
    for call, message in [
        (lambda: SenseNufft(omega.T, maps, engine=engine), r"omega must be \(..., 2\)"),
        (lambda: SenseNufft(omega, maps[0, 0], engine=engine), "maps must be"),
        (lambda: operator(x.mT), r"x must have the shape \(2, 16, 21\)"),
        (lambda: operator.gram(x[:1]), "x must have the shape"),
        (lambda: operator.adjoint(x), r"y must have the shape \(2, 3, 150\)"),
        (lambda: operator.with_maps(maps, times_s=omega[:, 0]), "together"),
        (lambda: operator.with_maps(maps, fieldmap_hz=x.real, times_s=omega[:9, 0]), "9 values for 150"),
        (lambda: operator.with_maps(maps, fieldmap_hz=x.real * 99, times_s=omega[:, 0]), "in seconds"),
        (lambda: operator.with_maps(maps, t2star_s=1, times_s=omega[:, 0].clone().requires_grad_()), "times_s"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
