"""What the reports' figures show."""

import itertools
from pathlib import Path

import nibabel
import numpy as np
import pytest
import torch
from helpers import error, nudft, phantom
from matplotlib.figure import Figure
from scipy import ndimage

import bjork
from bjork.core.report import Report
from bjork.learning.reports import sections
from bjork.learning.reports.figures import point_spread, trajectories_figure
from bjork.recon.figures import planes_of


@pytest.fixture
def figures(monkeypatch):
    """Each figure of a report, by its name."""
    found = {}
    monkeypatch.setattr(Report, "figure", lambda _, name, figure, caption: found.update({name: figure}))
    return found


def test_the_g_factor_is_that_of_sense():
    """Pruessmann's, from the inverse of E'E, for every other Cartesian line."""
    lines = bjork.named_trajectory("even_lines", matrix=12, shots=6, samples=12)
    image, maps = (torch.from_numpy(values)[None].cfloat() for values in phantom((12, 12), 4))
    maps = 2 * maps * (image[:, None] != 0)
    omega = torch.from_numpy(lines.omega)
    recon = bjork.recon.CgSense(lam=0, iterations=25)
    found = bjork.g_factor(bjork.SenseNufft(omega, maps), image, recon, replicas=150)
    (matrix,) = nudft(omega, maps)
    gram = matrix.mH @ matrix
    right = (torch.linalg.pinv(gram).diag() * gram.diag()).real.sqrt().reshape(12, 12).numpy()
    inside = image[0].numpy() != 0
    ratios = found[inside] / right[inside]
    assert (
        right.max() > 1.1 and abs(ratios.mean() - 1) < 0.02 and ratios.std() < 0.06 and np.isnan(found[~inside]).all()
    )


def test_a_cartesian_point_is_as_wide_as_a_sinc():
    lines = bjork.named_trajectory("even_lines", matrix=[32, 16], fov_mm=[160, 240], shots=16, samples=32)
    assert point_spread(lines)[1] == pytest.approx([1.207 * 5, 1.207 * 15], rel=0.01)


def test_trajectories_share_one_scale_and_say_what_is_left_out():
    few, many = (bjork.named_trajectory("radial", matrix=32, shots=shots, samples=16) for shots in (4, 100))
    far = bjork.Trajectory(2 * few.k, few.dwell_s, few.geometry)
    panels = trajectories_figure({"few": few, "many": many, "far": far}).axes[:3]
    assert len({panel.get_xlim() for panel in panels}) == 1 and panels[0].get_xlim()[1] > far.k.max()
    assert [panel.get_title() for panel in panels[:2]] == ["few", "many\n64 of 100 shots are drawn"]
    box = np.concatenate(panels[2].collections[0].get_segments())
    assert np.abs(box) == pytest.approx(16 / 0.24)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_a_head_stands_upright_however_it_is_stored(order):
    """The values rise fastest towards the head, and slowest towards the right."""
    ras = np.tensordot([1, 10, 100], np.indices((4, 5, 6)), 1)
    for signs in itertools.product((1, -1), repeat=3):
        stored = nibabel.Nifti1Image(ras.astype(float), np.eye(4)).as_reoriented(np.column_stack([order, signs]))
        planes = planes_of(stored.get_fdata(), "".join(nibabel.aff2axcodes(stored.affine)))
        steps = {plane.label[:3]: tuple(np.diff(plane.values, axis=axis)[0, 0] for axis in (0, 1)) for plane in planes}
        assert steps == {"axi": (-10, -1), "cor": (-100, -1), "sag": (-100, -10)}


def test_a_report_takes_the_orientation_from_the_file_and_no_error_saturates(figures):
    image, _ = phantom((24, 24), 1)
    sagittal = np.array([[0, 0, 5, 0], [10, 0, 0, 0], [0, 10, 0, 0], [0, 0, 0, 1.0]])
    nibabel.save(nibabel.Nifti1Image(image[..., None], sagittal), "head.nii")
    size = {"matrix": 24, "shots": 2, "samples": 48, "dwell_us": 20}
    bjork.evaluate({"test": "head.nii"}, ["radial", "even_lines"], flaws={"slices": 0}, output_dir="out", **size)
    reference, *_, first_error, second_error = figures["images_only_cg_sense"].axes[:6]
    assert reference.get_ylabel() == "sagittal (S up, A left)"
    assert np.allclose(reference.images[0].get_array(), image.T[::-1, ::-1] / image.max(), atol=1e-3)
    errors = [panel.images[0] for panel in (first_error, second_error)]
    assert max(error.get_array().max() for error in errors) == errors[0].norm.vmax == errors[1].norm.vmax
    assert "g_factor_cg_sense" in figures


def test_the_only_image_of_a_report_is_reconstructed_once(figures):
    images = []
    recon = bjork.recon.CgSense()
    recon.register_forward_hook(lambda _, __, image: images.append(image))
    size = {"matrix": 24, "shots": 2, "samples": 48, "dwell_us": 20}
    options = {"recons": {"own": recon}, "flaws": {"slices": 0}, "g_factor_replicas": 0, "output_dir": "out"}
    bjork.evaluate(bjork.demo_scans(24, 2, "test")[:1], "radial", **options, **size)
    (image,) = images
    shown = figures["images_only_own"].axes[1].images[0].get_array()
    assert np.allclose(np.sort(shown, None), np.sort(image.abs().cpu().numpy(), None))


def test_check_and_reconstruct_state_the_acceleration_and_the_scan_time(figures):
    radial = bjork.named_trajectory("radial", matrix=16, shots=8, samples=16, dwell_us=40)
    export = bjork.export(radial, "scan.seq", tr_ms=10, dummy_shots=2, adc_oversampling=2)
    samples = np.ones((8, 1, export.played.k.shape[1]), np.complex64)
    bjork.reconstruct(samples, sequence="scan.seq", delays_us=0, output="image.npy")
    bjork.check("scan.seq", output_dir="file")
    bjork.check(radial, tr_ms=10, dummy_shots=2, output_dir="design")
    for page in ("image_report/report.html", "file/check.html", "design/check.html"):
        text = Path(page).read_text()
        assert "2.0× in shots (8 for 16 Cartesian lines), 2.00× in samples" in text and "0.100 s" in text


def test_pooling_keeps_the_noise_at_the_edges_of_an_edge_preserving_reconstruction():
    image, maps = (torch.from_numpy(values).to(torch.complex64)[None] for values in phantom((64, 64), 4))
    spiral = bjork.named_trajectory("spiral", matrix=64, shots=6, samples=256, dwell_us=20)
    operator = bjork.SenseNufft(torch.from_numpy(spiral.omega), maps, noise_std=0.02)
    true = bjork.g_factor(operator, image, bjork.recon.Adaptive(), replicas=48)
    pooled = bjork.g_factor(operator, image, bjork.recon.Adaptive(), replicas=5, window=7)
    assert error(pooled, true) < 0.9 * error(ndimage.uniform_filter(true**2, 7) ** 0.5, true)


@pytest.mark.parametrize("noise_std", [0, 0.01])
def test_a_full_scan_has_a_g_factor_of_one_in_a_report(noise_std, monkeypatch):
    drawn = []
    monkeypatch.setattr(sections, "gallery_figure", lambda shown, *_: drawn.extend(shown.values()) or Figure())
    scans = {"test": bjork.demo_scans(32, 2, "test")[:1]}
    size = {"matrix": 32, "shots": 32, "samples": 32, "dwell_us": 20, "noise_std": noise_std}
    bjork.evaluate(scans, "even_lines", flaws={"slices": 0}, output_dir="out", **size)
    assert np.nanmean(drawn[0]) == pytest.approx(1, abs=0.04) and np.nanstd(drawn[0]) < 0.08
