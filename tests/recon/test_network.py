"""The network starts level with ``adaptive``, and its implicit gradient points where the true one does."""

import pytest
import torch
from helpers import error, phantom, problem

from bjork import SenseNufft
from bjork.recon import Adaptive, UnrolledNetwork


@pytest.mark.parametrize("shape", [(16, 18), (8, 9, 10)])
def test_untrained_it_gives_the_image_of_adaptive(shape):
    omega, maps, x = problem(shape, samples=300)
    operator = SenseNufft(omega, maps)
    assert (
        error(UnrolledNetwork(len(shape), channels=4)(operator, operator(x)), Adaptive()(operator, operator(x))) < 1e-6
    )


def trained_a_little(**keys):
    torch.manual_seed(1)
    network = UnrolledNetwork(channels=4, stages=1, **keys)
    torch.nn.init.normal_(network.denoiser.last.weight, std=0.02)
    return network


def test_the_phase_and_the_scale_of_the_samples_do_not_matter():
    omega, maps, x = problem((12, 12), samples=300, dtype=torch.complex128)
    operator, network, factor = SenseNufft(omega, maps), trained_a_little().double(), 3e4 * (0.6 + 0.8j)
    image = network(operator, operator(x))
    assert error(network(operator, factor * operator(x)), factor * image) < 1e-4
    assert error(image, Adaptive()(operator, operator(x))) > 1e-3


def test_the_implicit_gradient_is_near_the_true_one():
    omega, _, _ = problem((12, 12), samples=120, dtype=torch.complex128)
    x, maps = (torch.from_numpy(values).to(torch.complex128)[None] for values in phantom((12, 12), 3))
    noise = 0.01 * torch.randn(1, 3, 120, dtype=x.dtype)
    gradients = []
    for gradient in ("implicit", "unrolled"):
        network = trained_a_little(gradient=gradient, iterations=30).double()
        operator = SenseNufft(omega.requires_grad_(), maps, engine="exact")
        loss = (network(operator, operator(x) + noise) - x).abs().square().sum()
        gradients.append(torch.autograd.grad(loss, [omega, network.denoiser.last.weight, network.log_lam]))
    cosines = [float(torch.cosine_similarity(a.flatten(), b.flatten(), 0)) for a, b in zip(*gradients)]
    assert min(cosines) > 0.8, cosines
