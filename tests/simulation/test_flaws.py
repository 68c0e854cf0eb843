"""Imperfect gradients and decay."""

import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import torch
from helpers import TINY, error, kspace, nudft, phantom, problem
from scipy.spatial.transform import Rotation

import bjork
from bjork.data.formats.girf import read_girf
from bjork.learning.simulation.batch import Batch
from bjork.learning.simulation.simulator import Simulator
from bjork.operators.settings import NufftSettings
from bjork.scanner.girf import Girf
from bjork.scanner.gradient_errors import played_positions
from bjork.scanner.waveform import Waveform

DELAYS_S = np.array([5e-6, -3e-6, 1e-6])
FREQUENCY_HZ = np.fft.fftfreq(200, 1e-5)
SMALL = {"matrix": 32, "shots": 4, "samples": 300, "dwell_us": 10}


def delaying(frequency_hz=FREQUENCY_HZ):
    return np.exp(-2j * np.pi * DELAYS_S[:, None] * frequency_hz)


def circle(times_s):
    return 100 * np.stack([np.cos(3000 * times_s), np.sin(3000 * times_s), np.sin(2000 * times_s)], -1)


@pytest.mark.parametrize("as_file", [False, True])
def test_a_delay_plays_each_axis_late(as_file, tmp_path):
    np.savez("girf.npz", frequency_hz=FREQUENCY_HZ, response=delaying())
    response = read_girf(tmp_path / "girf.npz", None) if as_file else Girf().delayed(DELAYS_S)
    times_s = np.arange(500) * 4e-6
    late = np.stack([circle(times_s - delay_s)[:, axis] for axis, delay_s in enumerate(DELAYS_S)], 1)
    played = played_positions(torch.from_numpy(circle(times_s))[None], 4e-6, response)[0].numpy()
    assert np.abs(played - late).max() < 0.03 < 1 < np.abs(circle(times_s) - late).max()


def test_a_long_oblique_waveform_is_delayed_on_the_magnets_axes():
    corners_s = np.arange(150_000) * 1e-5  # several pieces
    waveform = Waveform(corners_s, 1e4 * circle(corners_s))
    turn, times_s = Rotation.from_euler("xyz", [20, 50, -70], degrees=True).as_matrix(), np.linspace(0.1, 1.4, 999)
    on_magnet = np.stack([(waveform.moment(times_s - d) @ turn.T)[:, axis] for axis, d in enumerate(DELAYS_S)], 1)
    expected = on_magnet @ turn - waveform.moment(times_s)
    found = Girf().delayed(DELAYS_S).moment_error(waveform, times_s, turn)
    assert error(found - found[0], expected - expected[0]) < 1e-3


def test_the_response_predicts_the_measured_pulses(real_data):
    path = real_data / "girf/impulse_10us.mat"
    pulses, response = scipy.io.loadmat(path), read_girf(path, 10)
    nominal, measured = np.nan_to_num(pulses["nominal_XYZ"]), pulses["g_measured_10usraster"]
    times_s = np.arange(len(nominal)) * 1e-5
    around_s = np.concatenate([times_s - 1e-7, times_s + 1e-7])
    moments = [response.moment_error(Waveform(times_s, pulse), around_s) for pulse in nominal.swapaxes(0, 1)]
    in_sequence = [(moment[len(times_s) :] - moment[: len(times_s)]) / 2e-7 for moment in moments]
    k = torch.from_numpy(np.pad(nominal, [(1, 0), (0, 0), (0, 0)]).cumsum(0).swapaxes(0, 1))
    in_training = played_positions(k, 1e-5, response).diff(dim=1).numpy().swapaxes(0, 1)
    assert np.nanstd(nominal - measured) == pytest.approx(0.037, abs=0.001)
    assert np.nanstd(in_training - measured) < 0.0025
    assert np.nanstd(nominal + np.stack(in_sequence, 1) - measured) < 0.005  # it joins the samples by lines


@pytest.mark.parametrize("name", ["bonn_10us.npy", "usc_10us.mat"])
def test_measured_spectra_are_read_with_their_axis(name, real_data):
    path = real_data / "girf" / name
    if name.endswith(".npy"):
        frequency_hz, expected = 1000, np.load(path)[[0, 1, 2], [1, 2, 3], 10_200]
    else:
        frequency_hz, expected = 5000, scipy.io.loadmat(path)["GIRF"][2090]
    np.testing.assert_allclose(read_girf(path, 10).at(np.array([frequency_hz]))[0], expected, atol=1e-6)
    with pytest.raises(bjork.BjorkError, match=f"{name}.*girf_raster_us"):
        read_girf(path, None)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"frequency_hz": FREQUENCY_HZ, "response": delaying().T}, r"\(3, n\)"),
        ({"frequency_hz": FREQUENCY_HZ / 1e3, "response": delaying()}, "unit"),
        ({"frequency_hz": FREQUENCY_HZ, "response": 100 * delaying()}, "not about 1"),
        ({"frequency_hz": FREQUENCY_HZ, "response": np.nan * delaying()}, "NaN"),
        ({"not_centred": delaying()}, "not about 1"),
        ({"one_axis": np.ones(100, complex)}, "does not say which"),
    ],
)
def test_a_wrong_response_is_refused(arrays, cause, tmp_path):
    np.savez("girf.npz", **arrays)
    with pytest.raises(bjork.BjorkError, match=f"girf.npz.*{cause}"):
        read_girf(tmp_path / "girf.npz", 10)


@pytest.mark.parametrize("shape", [(12, 10), (8, 6, 7)])
@pytest.mark.parametrize("has_field", [False, True])
@pytest.mark.parametrize("is_map", [False, True])
def test_decay_follows_the_exact_model(shape, has_field, is_map):
    omega, maps, x = problem(shape)
    times_s = torch.linspace(-2e-3, 8e-3, len(omega))
    field_hz = 200 * torch.rand(2, *shape) - 80 if has_field else None
    t2star_s = 1 / (200 * torch.rand(2, *shape)).floor() if is_map else 0.01  # some are infinite
    rate = (1 / torch.as_tensor(t2star_s)).expand(2, *shape).flatten(1)
    decay = torch.exp(-times_s[:, None] * rate[:, None]).repeat(1, maps.shape[1], 1)
    exact = nudft(omega.requires_grad_(), maps, field_hz, times_s) * decay
    expected = (exact.mH @ (exact @ x.flatten(1)[..., None].to(exact))).reshape(x.shape)
    options = {"fieldmap_hz": field_hz, "times_s": times_s, "t2star_s": t2star_s, "field_tolerance": 1e-3}
    found = bjork.SenseNufft(omega, maps, **options).gram(x)
    assert error(found, expected) < 1e-3
    assert error(*(torch.autograd.grad(image.abs().square().sum(), omega)[0] for image in (found, expected))) < 5e-3


@pytest.mark.parametrize("t2star_s", [0, -0.03, math.nan, 1e-9, -torch.ones(1, 8, 8), torch.zeros(1, 8, 8)])
def test_an_impossible_decay_is_refused(t2star_s):
    omega, maps, _ = problem((8, 8))
    with pytest.raises(ValueError, match="t2star_s"):
        bjork.SenseNufft(omega, maps, times_s=torch.linspace(0, 5e-3, len(omega)), t2star_s=t2star_s)


@pytest.fixture
def scan():
    image, maps = (torch.from_numpy(array).to(torch.complex128) for array in phantom((32, 32), 3))
    spiral = bjork.named_trajectory("spiral", **SMALL)
    simulator = Simulator(spiral.geometry, 0, 1e-5, NufftSettings(engine="exact"))
    return (
        simulator,
        torch.from_numpy(spiral.k),
        Batch(image.repeat(2, 1, 1), maps.repeat(2, 1, 1, 1), None, [1, 2], [3, 3]),
    )


def test_only_drawn_delays_are_hidden_from_the_reconstruction(scan):
    simulator, k, batch = scan
    _, perfect = simulator.acquire(k, 1e-5, batch)
    known = replace(simulator, girf=Girf().delayed(DELAYS_S), t2star_s=0.01)
    operator, samples = known.acquire(k, 1e-5, batch)
    assert error(operator(batch.image), samples) < 1e-9 and error(samples, perfect) > 0.05
    drawn = replace(simulator, unknown_delay_s=5e-6)
    operator, samples = drawn.acquire(k, 1e-5, batch)
    assert error(operator(batch.image), perfect) < 1e-9
    assert error(samples[0], perfect[0]) > 1e-3 and error(samples[0], samples[1]) > 1e-3
    assert error(drawn.acquire(k, 1e-5, Batch(batch.image[1:], batch.maps[1:], None, [2], [3]))[1], samples[1:]) < 1e-9


def test_the_gradient_passes_through_the_response(scan):
    simulator, k, batch = scan
    flawed = replace(simulator, girf=Girf().delayed(DELAYS_S), t2star_s=0.01, unknown_delay_s=5e-6)

    def loss(k):
        operator, samples = flawed.acquire(k, 1e-5, batch)
        return (operator.adjoint(samples) - batch.image).abs().square().sum()

    direction = 1e-5 * torch.randn_like(k)
    (gradient,) = torch.autograd.grad(loss(k.requires_grad_()), k)
    difference = (loss(k + direction) - loss(k - direction)).item() / 2
    assert (gradient * direction).sum().item() == pytest.approx(difference, rel=1e-4)


def test_evaluate_shows_what_each_flaw_costs():
    def evaluated(**flaws):
        return bjork.evaluate(kspace(), ["spiral", "radial"], flaws=flaws, trajectory={"tune": False}, **SMALL)

    harsh = evaluated(delay_us=20, peak_hz=300, t2star_ms=3)
    spiral, radial = (entry["flaws"] for entry in harsh.summary["results"])
    assert (
        all(loss < -1 for name, loss in spiral.items() if name != "corrected_delay_db")
        and spiral["delay_db"] < radial["delay_db"]
    )
    assert "20 µs late" in str(harsh) and f"{spiral['decay_db']:+.2f}" in str(harsh)
    harmless = evaluated(delay_us=0, peak_hz=0, t2star_ms=10_000).summary["results"][0]["flaws"]
    assert harmless.pop("fat_db") == pytest.approx(spiral["fat_db"]) and max(map(abs, harmless.values())) < 0.02


def test_evaluate_shows_what_the_estimated_delays_leave():
    keys = {"flaws": {"delay_us": 6, "slices": 1}, "trajectory": {"tune": False}, **SMALL}
    result = bjork.evaluate(kspace(), ["spiral", "radial"], **keys)
    for entry in result.summary["results"]:
        assert abs(entry["flaws"]["corrected_delay_db"]) < 0.3
    assert result.summary["results"][0]["flaws"]["delay_db"] < -1 and "delays_us=auto" in str(result)


@pytest.mark.slow
def test_a_run_learns_under_them_and_evaluate_takes_them_over(bjork, tmp_path):
    np.savez("girf.npz", frequency_hz=FREQUENCY_HZ, response=delaying())
    flaws = ["girf=girf.npz", "delays_us=[1,2,0]", "unknown_delay_us=3", "t2star_ms=20"]
    bjork("train", *TINY, *flaws, "trainer.max_steps=2", "trainer.test_slices=0", "output_dir=run")
    bjork("evaluate", "run", "radial", "output_dir=scores")
    page = (tmp_path / "scores/report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("T2* of 20 ms", "±3 µs", "known errors of the gradients", "2 µs late"))
