"""The helmet follows the head, a user's maps serve magnitude images, and a calibration scan gives its own."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import torch
from helpers import error, phantom

import bjork
from bjork.core.orientation import posed
from bjork.learning.simulation.maps import calibrated_maps

SIZE = 24
GRID = {"matrix": [SIZE] * 3, "fov_mm": [240] * 3}
HEAD = np.linalg.norm((np.moveaxis(np.indices([SIZE] * 3), 0, -1) - 12) / [7, 9, 8], axis=-1) < 1


def scanned(image, orientation="RAS", **data):
    folder = Path(orientation)
    folder.mkdir(exist_ok=True)
    directions = np.zeros((4, 4))
    for axis, (patient_axis, sign) in enumerate(nibabel.orientations.axcodes2ornt(orientation)):
        directions[int(patient_axis), axis], directions[3, 3] = 10 * sign, 1
    nibabel.save(nibabel.Nifti1Image(image.astype(np.float32), directions), folder / "head.nii")
    return bjork.load_scans(folder, experiment="wave120", data=data, **GRID)[0]


@pytest.mark.parametrize("orientation", ["RAS", "PSR", "IAL"])
def test_the_helmet_is_open_towards_the_neck(orientation):
    maps = scanned(HEAD, orientation, simulated_coils=[64, 64])["maps"]
    assert len(maps) == 64 and torch.allclose(maps.norm(dim=0)[HEAD], torch.ones(()), atol=0.03)
    nearest_coil = {}  # its share of the signal, at each of the head's six ends
    for axis, (letter, reach) in enumerate(zip(orientation, [6, 8, 7])):
        for sign, end in ((1, letter), (-1, dict(zip("RLAPSI", "LRPAIS"))[letter])):
            voxel = 12 + sign * reach * np.eye(3, dtype=int)[axis]
            nearest_coil[end] = float(maps[:, *voxel].abs().square().max())
    assert min(nearest_coil, key=nearest_coil.get) == "I"


def test_an_orientation_follows_flips_and_turns():
    corners = np.indices((2, 2, 2))
    assert posed("PSR", corners[:, :, ::-1]) == "PIR" and posed("PSR", np.rot90(corners, 1, (1, 2))) == "IPR"


def test_compression_on_the_coarse_grid_keeps_the_strongest_virtual_coils():
    whole, few = (scanned(HEAD, virtual_coils=count)["maps"] * torch.from_numpy(HEAD) for count in (None, 6))
    strengths = torch.linalg.svdvals(whole.flatten(1))
    assert len(few) == 6 and float(few.norm()) == pytest.approx(float(strengths[:6].norm()), rel=0.01)


def test_a_users_maps_are_applied_to_a_magnitude_image():
    _, maps = phantom([SIZE] * 3, 5)
    np.save("maps.npy", maps)
    item = scanned(HEAD, maps="maps.npy")
    assert error(item["image"], 1.0 * HEAD) < 1e-4 and error(item["maps"], maps / np.linalg.norm(maps, axis=0)) < 1e-3


def test_maps_from_the_calibration_scan_cost_time_and_a_little_quality():
    keys = {"experiment": "demo", "matrix": 56, "shots": 8, "samples": 400, "recons": "adaptive", "noise_std": 0.02}
    keys |= {"flaws": {"slices": 0}, "trajectory": {"spiral": {"tune": False, "thinning": 1}}}
    known, estimated = (
        bjork.evaluate(None, "spiral", maps=maps, **keys).summary["results"][0] for maps in ("known", "calibration")
    )
    design = bjork.named_trajectory("spiral", matrix=56, shots=8, samples=400, thinning=1, power=6, extent=0.95)
    whole_s = bjork.check(design, calibration=True).timeline.duration_s
    assert estimated["scan_time_s"] == pytest.approx(whole_s) and whole_s > known["scan_time_s"] + 0.5
    assert 0 < known["psnr"]["mean"] - estimated["psnr"]["mean"] < 3


def test_estimated_maps_have_the_norm_of_the_virtual_coils():
    batch = scanned(HEAD, simulated_coils=[32, 32], virtual_coils=8)
    image, maps = batch["image"], batch["maps"]
    estimated = calibrated_maps(image, maps, noise_std=0, seed=0)
    assert maps.norm(dim=0)[HEAD].min() < 0.7
    assert error(torch.linalg.vecdot(estimated, maps, dim=0).abs()[HEAD], maps.norm(dim=0)[HEAD] ** 2) < 0.01


def test_a_calibration_scan_follows_the_helmets_sharp_fields_at_a_real_scalp(real_data):
    batch = bjork.load_scans({"val": real_data / "heads3d/val"}, "val", experiment="wave120")[0]
    image, maps = batch["image"], batch["maps"]
    estimated = calibrated_maps(image, maps, noise_std=0.007, seed=0)
    explained = estimated * torch.linalg.vecdot(estimated, maps * image, dim=0)
    assert error(explained, maps * image) < 0.02  # a fit to the tapered scan alone leaves 0.04
