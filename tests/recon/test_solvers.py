import numpy as np
import pytest
import pywt
import torch
from helpers import error, nudft, problem

from bjork import SenseNufft, density_weights, named_trajectory
from bjork.recon import Adaptive, CgSense, CompressedSensing, Qpls, UnrolledNetwork, apply
from bjork.recon.cs import lipschitz
from bjork.recon.earlier_networks import DownUp
from bjork.recon.wavelet import Wavelet


def network(**options):
    module = UnrolledNetwork(channels=4, stages=2, blocks=2, **options)
    torch.nn.init.normal_(module.denoiser.last.weight, std=0.03)
    return module


RECONS = {
    "cg_sense implicit": lambda: CgSense(0.3, 60),
    "cg_sense unrolled": lambda: CgSense(4e-3, 5, "unrolled"),
    "qpls implicit": lambda: Qpls(0.3, 60),
    "qpls preconditioned": lambda: Qpls(0.3, 40, precondition=True),
    "qpls unrolled": lambda: Qpls(4e-3, 5, "unrolled"),
    "cs": lambda: CompressedSensing(0.05, 12, "db2", 2),
    "adaptive": lambda: Adaptive(30, 0.05, 25, 2, 25),
    "unn implicit": lambda: network(lam=0.5, iterations=40),
    "unn unrolled": lambda: network(iterations=3, gradient="unrolled"),
}


def small(shape=(8, 12), batch=1):
    omega, maps, x = problem(shape, batch, samples=60, dtype=torch.complex128)
    operator = SenseNufft(omega, maps, engine="exact")
    return operator, operator(x), nudft(omega, maps)


@pytest.mark.parametrize("recon", [CgSense, Qpls])
@pytest.mark.parametrize("precondition", [False, True])
def test_quadratic_solvers_match_a_dense_solve(recon, precondition):
    operator, y, (matrix,) = small()
    identity = torch.eye(96, dtype=torch.float64).reshape(96, 8, 12)
    differences = torch.cat([(identity - identity.roll(1, axis)).flatten(1).T for axis in (1, 2)])
    penalty = differences.T @ differences if recon is Qpls else identity.flatten(1)
    exact = torch.linalg.solve(matrix.mH @ matrix + 0.1 * penalty, matrix.mH @ y.flatten())
    assert error(recon(0.1, 100, precondition=precondition)(operator, y).flatten(), exact) < 1e-6


def pywt_transform(x, name, levels):
    axes = tuple(range(1, x.ndim))
    return pywt.coeffs_to_array(pywt.wavedecn(x, name, "periodization", levels, axes), axes=axes)[0]


def test_cs_reaches_the_minimum_of_a_long_proximal_run():
    operator, y, (matrix,) = small()
    wavelet = pywt_transform(np.eye(96).reshape(96, 8, 12), "db2", 1).reshape(96, 96).T
    system, data = matrix.numpy() @ wavelet.T, y.flatten().numpy()
    step, coefficients = 1 / np.linalg.norm(system, 2) ** 2, np.zeros(96, complex)
    for _ in range(4000):
        moved = coefficients - step * system.conj().T @ (system @ coefficients - data)
        coefficients = moved * np.maximum(1 - 0.1 * step / np.abs(moved), 0)
    assert 0 < np.count_nonzero(coefficients) < 96
    assert error(CompressedSensing(0.1, 400, "db2", 1)(operator, y).flatten(), wavelet.T @ coefficients) < 1e-3


@pytest.mark.parametrize("shape", [(64, 96), (32, 32, 64)])
def test_wavelet_agrees_with_pywavelets(shape):
    x = torch.randn(2, *shape, dtype=torch.complex128)
    assert error(Wavelet("db4", 2, x).forward(x), pywt_transform(x.numpy(), "db4", 2)) < 1e-12


@pytest.mark.parametrize("shape", [(13, 22), (5, 7, 9), (3, 40), (17,)])
def test_wavelet_is_orthogonal_at_any_size(shape):
    identity = torch.eye(int(np.prod(shape)), dtype=torch.complex128)
    wavelet = Wavelet("db4", 4, identity.reshape(-1, *shape))
    rows = wavelet.forward(identity.reshape(-1, *shape))
    assert error(rows.flatten(1) @ rows.flatten(1).mH, identity) < 1e-12
    assert error(wavelet.inverse(rows).flatten(1), identity) < 1e-12


@pytest.mark.parametrize("squeeze", [1, 0.2])
def test_step_size_follows_the_trajectory(squeeze):
    omega, maps, x = problem((16, 21))
    largest = torch.linalg.matrix_norm(nudft(omega * squeeze, maps), 2) ** 2
    found = lipschitz(SenseNufft(omega * squeeze, maps), x).flatten() / largest
    assert ((found > 1) & (found < 1.07)).all()


@pytest.mark.parametrize("name", [name for name in RECONS if name != "unn implicit"])
def test_trajectory_gradient_matches_finite_differences(name):
    omega, maps, x = problem((9, 10), batch=1, samples=40, dtype=torch.complex128)
    recon, direction = RECONS[name]().double(), torch.randn_like(omega)

    def loss(omega):
        operator = SenseNufft(omega, maps, engine="exact")
        return (recon(operator, operator(x)) - x).abs().square().sum()

    (gradient,) = torch.autograd.grad(loss(omega.requires_grad_()), omega)
    with torch.no_grad():
        difference = (loss(omega + 1e-7 * direction) - loss(omega - 1e-7 * direction)) / 2e-7
    assert float((gradient * direction).sum()) == pytest.approx(float(difference), rel=1e-3)


@pytest.mark.parametrize("name", RECONS)
@pytest.mark.parametrize("shape", [(15, 18), (7, 9, 8)])
def test_a_slice_is_the_same_alone_as_in_a_batch(name, shape):
    omega, maps, x = problem(shape)
    recon = network(dims=len(shape)) if name.startswith("unn") else RECONS[name]()
    maps[1] *= 3
    batch, alone = SenseNufft(omega, maps), SenseNufft(omega, maps[:1])
    assert error(recon(batch, batch(x))[:1], recon(alone, alone(x[:1]))) < 1e-3


@pytest.mark.parametrize("name", ["cs", "adaptive", "unn unrolled"])
def test_recomputing_saves_memory_and_keeps_the_gradient(name, monkeypatch):
    (omega, maps, x), recon = problem((15, 18)), RECONS[name]()
    gradients, saved = [], []
    for threshold in (10**9, 0):
        monkeypatch.setattr(apply, "RECOMPUTE_ABOVE_VOXELS", threshold)
        operator = SenseNufft(omega.requires_grad_(), maps)
        saved.append([])
        with torch.autograd.graph.saved_tensors_hooks(lambda t: saved[-1].append(t.numel()) or t, lambda t: t):
            image = recon(operator, operator(x))
        gradients += torch.autograd.grad(image.abs().sum(), omega)
    assert error(*gradients) < 1e-5 and sum(saved[1]) < 0.8 * sum(saved[0])


@pytest.mark.parametrize("name", RECONS)
def test_portable_path_stays_on_its_device_and_never_reads_a_value(name):
    """Meta tensors have no values, so a host synchronisation raises; the mode catches a stray CPU tensor."""

    class OneDevice(torch.utils._python_dispatch.TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            leaves = torch.utils._pytree.tree_leaves((args, kwargs))
            devices = {t.device.type for t in leaves if isinstance(t, torch.Tensor) and t.ndim}
            assert len(devices) < 2 or "copy" in str(function), function
            return function(*args, **(kwargs or {}))

    omega, maps, x = (tensor.to("meta") for tensor in problem((15, 18)))
    recon = RECONS[name]().to("meta")
    recon.iterations = recon.first_iterations = 2
    with OneDevice():
        operator = SenseNufft(omega.requires_grad_(), maps)
        recon(operator, operator(x)).abs().sum().backward()
    assert omega.grad.device.type == "meta" and omega.grad.shape == omega.shape


def test_the_networks_two_gradients_differ_and_only_unrolled_is_true_before_convergence():
    omega, maps, x = problem((9, 10), batch=1, samples=40, dtype=torch.complex128)
    recon, direction = network(iterations=2).double(), torch.randn_like(omega)

    def loss(omega):
        operator = SenseNufft(omega, maps, engine="exact")
        return (recon(operator, operator(x)) - x).abs().square().sum()

    slopes = {}
    for recon.gradient in ("implicit", "unrolled"):
        slopes[recon.gradient] = float((torch.autograd.grad(loss(omega.requires_grad_()), omega)[0] * direction).sum())
    with torch.no_grad():
        true = float(loss(omega + 1e-7 * direction) - loss(omega - 1e-7 * direction)) / 2e-7
    assert slopes["unrolled"] == pytest.approx(true, rel=1e-4) and slopes["implicit"] != pytest.approx(true, rel=0.05)


def test_density_weights_of_radial_spokes_are_the_ramp():
    omega = named_trajectory("radial", matrix=64, shots=128, samples=128).omega
    weights = density_weights(SenseNufft(omega, torch.ones(1, 1, 64, 64))).reshape(128, 128)
    radius = np.linalg.norm(omega, axis=-1)
    area = radius * (np.pi / 128) * (2 * np.pi / 128)  # that each sample stands for
    ratio = (weights.numpy() / area.clip(1e-9))[(radius > 0.5) & (radius < 2.6)]
    assert ratio.std() < 0.01 * ratio.mean()


def test_density_weights_are_even_on_a_grid_and_shared_between_repeats():
    grid = torch.cartesian_prod(*[2 * torch.pi * torch.fft.fftfreq(16)] * 2)
    once, twice = (density_weights(SenseNufft(grid.repeat(n, 1), torch.ones(1, 1, 16, 16))) for n in (1, 2))
    assert once.std() < 1e-3 * once.mean() and error(2 * twice[:256], once) < 1e-3


@pytest.mark.parametrize("name", RECONS)
def test_nothing_appears_where_no_coil_sees(name):
    omega, maps, x = problem((16, 18))
    maps[0, :, :5] = 0
    operator = SenseNufft(omega, maps)
    image = RECONS[name]()(operator, operator(x))
    assert image[1, :5].any() and image[0, 5:].any()
    assert name.startswith("qpls") or not image[0, :5].any()  # a smoothness penalty reaches past the edge


def test_weights_keep_the_form_that_they_were_trained_in():
    omega, maps, x = problem((15, 18))
    operator, trained = SenseNufft(omega, maps), network()
    released = {"log_lam": torch.tensor(-3.0), **DownUp(2, 4, 2).state_dict(prefix="denoiser.")}
    old, reloaded = network(), network()
    old.load_state_dict(released)
    for source in (old, trained):
        reloaded.load_state_dict(source.state_dict())
        assert torch.equal(reloaded(operator, operator(x)), source(operator, operator(x)))
    assert error(old(operator, operator(x)), trained(operator, operator(x))) > 0.01


def test_the_networks_iterates_lead_from_adaptive_to_its_image():
    omega, maps, x = problem((15, 18))
    operator, trained = SenseNufft(omega, maps), network()
    first, _, last = trained.iterates(operator, operator(x))
    assert error(first, Adaptive()(operator, operator(x))) < 1e-3
    assert torch.equal(last, trained(operator, operator(x)))
    assert torch.equal(UnrolledNetwork().denoised(x), x) and error(trained.denoised(x), x) > 1e-4


@pytest.mark.parametrize("factor", [0, 1e-6, 3e5j])
def test_the_network_follows_the_scale_and_phase_of_the_samples(factor):
    omega, maps, x = problem((15, 18), samples=300)
    operator, recon = SenseNufft(omega, maps), network()
    plain = recon(operator, operator(x))
    assert (recon(operator, factor * operator(x)) - factor * plain).abs().max() <= 1e-3 * abs(
        factor
    ) * plain.abs().max()


def test_a_penalty_that_is_set_on_an_instance_is_used():
    omega, maps, x = problem((8, 8))
    operator = SenseNufft(omega, maps)
    tripled = CgSense(lam=1)
    tripled.penalty = lambda image: 3 * image
    assert error(tripled(operator, operator(x)), CgSense(lam=3)(operator, operator(x))) < 1e-4
