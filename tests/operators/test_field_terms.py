import math

import pytest
import torch
from helpers import error, nudft, problem

from bjork import SenseNufft


@pytest.mark.parametrize(
    ("low_hz", "high_hz", "duration_s", "tolerance", "terms"),
    [(-125, 125, 5e-3, 5e-3, 5), (-45, 125, 5e-3, 5e-3, 4), (70, 70, 5e-3, 5e-3, 1), (-900, 700, 0.03, 1e-9, 70)],
)
def test_no_entry_is_further_off_than_the_tolerance(low_hz, high_hz, duration_s, tolerance, terms):
    field = torch.linspace(low_hz, high_hz, 999, dtype=torch.float64)[None]
    times = 2e-3 + torch.linspace(0, duration_s, 400, dtype=torch.float64)
    maps = torch.ones(1, 1, 999, dtype=torch.complex128)
    options = {"fieldmap_hz": field, "times_s": times, "field_tolerance": tolerance}
    engine = SenseNufft(torch.zeros(400, 1), maps, engine="exact", **options)._engine
    exact = torch.exp(-2j * math.pi * field.T * times)
    assert (engine.patterns[:, 0].T @ engine.weights - exact).abs().max() <= tolerance and len(engine.weights) <= terms


@pytest.mark.parametrize(("shape", "coils", "batch"), [((16, 21), 3, 1), ((15, 12), 11, 3), ((6, 9, 7), 1, 2)])
@pytest.mark.parametrize("threads", [1, 2])
def test_the_fused_gram_product_with_a_field(shape, coils, batch, threads):
    omega, maps, x = problem(shape, batch, coils)
    field, times = 250 * torch.rand(batch, *shape) - 125, 5e-3 * torch.rand(150)
    matrix, before = nudft(omega, maps, field, times), torch.get_num_threads()
    torch.set_num_threads(threads)
    found = SenseNufft(omega, maps, fieldmap_hz=field, times_s=times).gram(x)
    torch.set_num_threads(before)
    assert error(found.flatten(1), (matrix.mH @ (matrix @ x.flatten(1)[..., None].cdouble()))[..., 0]) < 1e-3
