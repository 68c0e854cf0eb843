"""The cheaper operator, which only corrections may use."""

import pytest
import torch
from helpers import error, nudft, phantom, problem

from bjork import SenseNufft, named_trajectory
from bjork.operators.grids import crop_or_pad
from bjork.recon import Adaptive, UnrolledNetwork


def exact_gram(matrix, x):
    return (matrix.mH @ (matrix @ x.flatten(1)[..., None].cdouble())).view_as(x)


@pytest.mark.parametrize("narrow_kernel", [False, True])
@pytest.mark.parametrize(
    ("engine", "shape"),
    [(engine, shape) for engine in ("fused", "sparse", "finufft") for shape in [(40, 29), (14, 17, 12)]]
    + [("triton", (12, 9))],
)
def test_it_is_within_its_bound_and_leaves_the_operator_accurate(engine, shape, narrow_kernel):
    if engine == "triton":
        pytest.importorskip("triton", reason="Triton has no wheel for this machine")
    device = "cuda" if engine == "triton" and torch.cuda.is_available() else "cpu"
    omega, maps, x = problem(shape, samples=60 if engine == "triton" else 400)
    operator, exact = SenseNufft(omega, maps.to(device), engine=engine), exact_gram(nudft(omega, maps), x)
    rough = operator.roughened(narrow_kernel).gram(x.to(device)).cpu()
    assert (
        error(operator.gram(x.to(device)).cpu(), exact) < 5e-4 < error(rough, exact) < (0.13 if narrow_kernel else 0.04)
    )


@pytest.mark.parametrize("shape", [(48, 40), (16, 12, 16)])
def test_only_the_support_has_to_be_oversampled(shape):
    """The grid then has no padding at all."""
    omega, maps, x = problem(shape, samples=400)
    maps = crop_or_pad(crop_or_pad(maps, [size * 3 // 4 for size in shape]), shape)
    assert error(SenseNufft(omega, maps).roughened().gram(x), exact_gram(nudft(omega, maps), x)) < 0.04


def test_it_has_the_field_and_leaves_out_the_same_samples():
    omega, maps, x = problem((20, 16))
    field = {"fieldmap_hz": 200 * torch.rand(2, 20, 16), "times_s": torch.linspace(0, 5e-3, len(omega))}
    is_sampled = torch.arange(len(omega)) % 3 > 0
    operator = SenseNufft(omega, maps).with_samples(is_sampled).with_maps(maps, **field)
    matrix = nudft(omega, maps, **field) * is_sampled.repeat(maps.shape[1])[:, None]
    assert error(operator.roughened().gram(x), exact_gram(matrix, x)) < 0.04


@pytest.mark.parametrize("options", [{"rough": False}, {"tolerance": 1e-4}, {"engine": "exact"}])
def test_an_accuracy_that_was_asked_for_is_kept(options):
    omega, maps, x = problem((20, 16))
    operator = SenseNufft(omega, maps, **options)
    assert torch.equal(operator.roughened().gram(x), operator.gram(x))


def scan(name, shape, shots, samples):
    image, maps = (torch.from_numpy(values).to(torch.complex64)[None] for values in phantom(shape, 4))
    design = named_trajectory(name, matrix=shape, fov_mm=240, shots=shots, samples=samples, dwell_us=20)
    return torch.from_numpy(design.omega).float(), maps * (image != 0), image / image.abs().max()


@pytest.mark.parametrize(
    ("recon", "case"),
    [
        (Adaptive, ("spiral", (48, 48), 3, 256)),
        (Adaptive, ("radial", (48, 48), 12, 96)),
        (Adaptive, ("wave_caipi", (24, 24, 16), 80, 64)),
        (Adaptive, ("stack_of_spirals", (24, 24, 16), 32, 128)),
        (UnrolledNetwork, ("spiral", (48, 48), 3, 256)),
    ],
)
def test_the_image_is_as_good_and_its_gradient_points_the_same_way(recon, case):
    omega, maps, image = scan(*case)
    noise = 0.01 * torch.randn(1, 4, omega[..., 0].numel(), dtype=torch.complex64)
    psnrs, gradients = [], []
    for rough in (False, True):
        operator = SenseNufft(omega.requires_grad_(), maps, noise_std=0.01, rough=rough)
        found = recon(gradient="implicit")(operator, operator(image) + noise)
        psnr = -10 * (found - image).abs().square().mean().log10()
        psnrs.append(psnr.item())
        gradients.append(torch.autograd.grad(psnr, omega)[0].flatten())
    assert 0 < abs(psnrs[1] - psnrs[0]) < 0.05
    assert torch.cosine_similarity(*gradients, dim=0) > 0.99


def test_the_residual_is_the_same_with_and_without_a_gradient():
    omega, maps, x = problem((20, 16), coils=9)
    y = torch.randn(2, 9, len(omega), dtype=torch.complex64)
    exact, kept = y - (nudft(omega, maps) @ x.flatten(1)[..., None].cdouble()).view_as(y), y.clone()
    for engine in ("fused", "sparse"):
        for points in (omega, omega.clone().requires_grad_()):
            residual = SenseNufft(points, maps, engine=engine).residual(x, y)
            assert error(residual, exact) < 5e-4 and residual.requires_grad == points.requires_grad
    assert torch.equal(y, kept)


def test_a_volumes_narrow_kernel_has_three_points_and_the_other_four():
    omega, maps, _ = problem((8, 8, 8))
    operator = SenseNufft(omega, maps)
    assert [operator.roughened(narrow)._nufft.kernel.width for narrow in (True, False)] == [3, 4]
