"""The self-test, and what needs a GPU. Tests marked cuda run where there is one."""

import re
import socket
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import FOLDER, TINY, error, kspace, load, problem, read_csv, read_k, write_scan
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import bjork
from bjork.data.formats.checkpoint import Checkpoint, write_checkpoint
from bjork.learning.simulation.noise import hashed_noise
from bjork.operators.engines.sparse import SparseEngine
from bjork.recon.wavelet import Wavelet


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
@pytest.mark.slow
def test_every_engine_passes_the_selftest(device, bjork):
    out = bjork("selftest", f"device={device}", "matrix=16").out
    of_device = {"fused", "finufft"} if device == "cpu" else {"cufinufft", "triton"}
    passing = set(re.findall(r"^\| (\w+) .*\| passes \|$", out, re.MULTILINE))
    left_out = set(re.findall(r"^- Left out: (?:the )?(\w+)", out, re.MULTILINE))
    assert passing | left_out == {"sparse", "torchkbnufft", "exact", *of_device}
    assert "/" not in out and socket.gethostname() not in out.split()


@pytest.mark.slow
def test_the_selftest_finds_a_wrong_engine_and_one_that_crashes(bjork, monkeypatch):
    adjoint = SparseEngine.adjoint
    monkeypatch.setattr(SparseEngine, "adjoint", lambda self, y: 1.001 * adjoint(self, y))
    monkeypatch.setattr("bjork.operators.engines.torchkbnufft.TorchKbEngine.plan", lambda *_: 1 / 0)
    rows = {
        row.split()[1]: row
        for row in bjork("selftest", "device=cpu", "matrix=16", status=1).out.splitlines()
        if "|" in row
    }
    assert "FAILS" in rows["sparse"] and "FAILS ZeroDivisionError" in rows["torchkbnufft"] and "passes" in rows["exact"]


@pytest.mark.cuda
@pytest.mark.parametrize(
    "variant", [["recon.lam=0.3"], ["recon=cs", "field=simulated"], ["recon=unn", "recon.lam=0.3"]]
)
def test_a_gpu_learns_what_the_cpu_does(variant, bjork):
    for device in ("cpu", "cuda"):
        bjork("train", *TINY, *variant, f"trainer.accelerator={device}", "noise_std=0", f"output_dir={device}")
    cpu, cuda = ([float(row["loss"] or 0) for row in read_csv(Path(run, "log.csv"))] for run in ("cpu", "cuda"))
    assert cuda == pytest.approx(cpu, abs=0.1)
    assert np.median(np.abs(read_k("cuda/trajectory.h5") - read_k("cpu/trajectory.h5"))) < 0.5


@pytest.mark.cuda
@pytest.mark.parametrize(("coils", "array"), [(6, "ring"), (1, "ring"), (1, "helmet")])
def test_a_gpu_makes_the_slice_and_the_noise_that_the_cpu_does(coils, array):
    # In a symmetric array, rounding would pick the sign of a virtual coil.
    mixing = np.random.default_rng(1).normal(size=(coils, coils, 2)) @ [1, 1j]
    write_scan(FOLDER / "a.h5", np.einsum("dc,scxy->sdxy", mixing, kspace(coils=coils)).astype(np.complex64))
    compact = load(coil_array=array, virtual_coils=3).varied(0, [1])
    on_cpu, on_gpu = (compact.sent_to(device).expanded() for device in ("cpu", "cuda"))
    assert on_gpu.maps.is_cuda and error(on_gpu.maps.cpu(), on_cpu.maps) < 1e-3
    assert error(hashed_noise(on_gpu, 999).cpu(), hashed_noise(on_cpu, 999)) < 1e-5


@pytest.mark.cuda
@pytest.mark.parametrize("engine", ["sparse", "triton"])
@pytest.mark.parametrize("recon", [bjork.recon.Adaptive(noise_std=0.3, gradient="implicit"), bjork.recon.CgSense(3)])
@pytest.mark.parametrize(("shape", "has_field"), [((24, 21), False), ((24, 21), True), ((12, 10, 9), False)])
def test_a_gpu_replays_cg_to_the_cpus_image_and_gradient(shape, has_field, recon, engine):
    omega, maps, x = problem(shape, samples=1500)
    field = {"fieldmap_hz": 50 * x.real.tanh(), "times_s": torch.arange(1500) * 2e-6} if has_field else {}

    def image_and_gradient(device, engine):
        learned = omega.clone().requires_grad_()
        operator = bjork.SenseNufft(learned, maps.to(device), engine=engine, rough=False, **field)
        image = recon(operator, operator(x.to(device))).cpu()
        return image, *torch.autograd.grad((image - x).abs().square().sum(), learned)

    found, again, expected = (image_and_gradient(*how) for how in [("cuda", engine)] * 2 + [("cpu", "fused")])
    assert error(found[0], expected[0]) < 1e-3 and error(found[1], expected[1]) < 2e-2
    assert torch.equal(found[0], again[0])


@pytest.mark.cuda
def test_a_penalty_that_reads_on_the_host_is_not_replayed():
    omega, maps, x = (value.cuda() for value in problem((12, 12)))
    operator = bjork.SenseNufft(omega, maps)
    assert error(operator.solve(x, 3, penalty=lambda image: image.cpu().cuda()), operator.solve(x, 3)) < 1e-5


@pytest.mark.cuda
@pytest.mark.parametrize("shape", [(21, 32), (9, 12, 7)])
def test_a_gpu_gives_the_cpus_wavelet_coefficients(shape):
    x = problem(shape)[2]
    on_gpu = Wavelet("db4", 3, x.cuda())
    coefficients = on_gpu.forward(x.cuda())
    assert error(coefficients.cpu(), Wavelet("db4", 3, x).forward(x)) < 1e-5
    assert error(on_gpu.inverse(coefficients).cpu(), x) < 1e-5


@pytest.mark.cuda
@pytest.mark.parametrize("command", ["train", "evaluate"])
def test_what_cannot_fit_the_gpu_is_refused_at_once(command, bjork):
    huge = ["image.matrix=4096", "data.simulated_coils=[256,256]", "trajectory.shots=400000", "trajectory.samples=320"]
    assert re.search(r"GB of memory or more, and the GPU has \d+ GB; lower", bjork(command, *huge, status=2).err)


def test_a_checkpoint_holds_no_devices_tensor():
    class OnDevice(torch.Tensor):
        def cpu(self):
            return self.as_subclass(torch.Tensor)

    moments = torch.ones(2).as_subclass(OnDevice)
    optimizer = {"state": {0: {"exp_avg": moments}}, "param_groups": [{"betas": (0.9, 0.99), "lr": [moments]}]}
    write_checkpoint(Path("last.ckpt"), Checkpoint({}, "", moments, optimizer=optimizer))
    stored = torch.load("last.ckpt", weights_only=True)["optimizer"]
    assert stored["state"][0]["exp_avg"].tolist() == [1, 1] and stored["param_groups"][0]["betas"] == (0.9, 0.99)


class NoDoubles(TorchDispatchMode):
    """Torch's meta device stands in for MPS."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for value in tree_leaves(result):
            if isinstance(value, torch.Tensor) and value.is_meta:
                assert value.dtype not in (torch.float64, torch.complex128), function
        return result


@pytest.mark.parametrize("recon", ["CgSense", "Adaptive", "UnrolledNetwork", "CompressedSensing"])
def test_nothing_in_float64_goes_to_mps(recon, monkeypatch):
    monkeypatch.setattr("bjork.core.transfer.WITHOUT_FLOAT64", ("meta",))
    omega, maps, x = problem((12, 12))
    module = getattr(bjork.recon, recon)(iterations=1).to("meta")
    decay = {"t2star_s": 0.03, "times_s": torch.arange(150).double() * 1e-5}
    with NoDoubles():
        operator = bjork.SenseNufft(omega.double().requires_grad_(), maps.to("meta"), **decay)
        assert module(operator, operator(x.to("meta"))).requires_grad
