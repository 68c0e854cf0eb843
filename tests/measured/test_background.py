"""A sparse scan needs the calibration scan to tell it where the background is."""

import runpy

import numpy as np

import bjork
from scripts.manual.saving import ROOT


def test_a_sparse_scan_is_nearly_as_good_with_calibrated_maps_as_with_the_true_ones():
    simulation = runpy.run_path(str(ROOT / "examples/simulate_scan.py"))
    spiral = bjork.named_trajectory("spiral", matrix=64, shots=2, samples=400, thinning=1)
    bjork.export(spiral, "scan.seq", calibration=True, dummy_shots=0)
    raw, head = simulation["scan"]("scan.seq"), simulation["head_for"](spiral.geometry)

    def error_with(**keys):
        (image,) = bjork.reconstruct(raw, sequence="scan.seq", delays_us=simulation["DELAYS_US"], **keys).images
        return np.linalg.norm(np.abs(image) - head["image"].abs().numpy())

    true, cropped, whole = error_with(maps=head["maps"]), error_with(), error_with(crop_maps=False)
    assert cropped < 1.2 * true and whole > 1.5 * true
