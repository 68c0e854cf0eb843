"""A scan that is finer than the grid, against the exact transform of its own voxels."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import torch
from helpers import error, kspace

import bjork
from bjork.data.datasets.settings import DataSettings, FieldSettings
from bjork.learning.simulation.simulator import Simulator
from bjork.learning.simulation.slices import load_splits
from bjork.operators.settings import NufftSettings


def scanned(slices, k):
    batch = slices[0]
    simulator = Simulator(slices.geometry, 0, 1e-5, NufftSettings(engine="exact"))
    known, samples = simulator.signal(torch.from_numpy(k), 1e-5, batch)
    return batch, samples[0], known(batch.image)[0]


@pytest.mark.parametrize("shape", [(24, 18, 12), (22, 15, 10)])
def test_the_samples_are_those_of_the_scans_own_voxels(shape):
    """The second scan covers less than the field of view."""
    geometry, voxel_mm = bjork.Geometry(matrix=(12, 12, 12), fov_mm=240), np.array([10, 40 / 3, 20])
    axes = [(np.arange(size) - size // 2) * mm for size, mm in zip(shape, voxel_mm)]
    places_mm = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    head = (np.linalg.norm(places_mm, axis=-1) < 75) * (1 + np.random.default_rng(0).random(shape))
    Path("test").mkdir()
    nibabel.save(nibabel.Nifti1Image(head.astype(np.float32), np.diag([*voxel_mm, 1])), "test/head.nii")
    np.save("maps.npy", np.ones((2, *shape), np.complex64))
    settings = DataSettings(test="test", resample=True, maps="maps.npy")
    (slices,) = load_splits(["test"], settings, geometry, FieldSettings()).values()

    k = np.random.default_rng(1).uniform(-25, 25, (10, 20, 3))
    k[0, 0] = 0
    batch, samples, by_model = scanned(slices, k)
    exact = np.exp(-2j * np.pi * k.reshape(-1, 3) @ places_mm.reshape(-1, 3).T / 1e3) @ head.ravel()
    exact = exact * complex(by_model[0, 0]) / exact[0]
    assert error(samples[0], exact) < 2e-3 and error(by_model[0], exact) > 0.02
    assert batch.image.abs().max() == pytest.approx(1) and slices.varied(0, [0]).expanded().fine_image is None


def test_a_scan_with_coils_keeps_its_own_kspace_and_one_on_the_grid_is_left_alone():
    scan = kspace(shape=(48, 48), coils=4, slices=1)
    grid = (np.indices((24, 24)).transpose(1, 2, 0) - 12) / 0.24
    for matrix in (24, 48):
        geometry = bjork.Geometry(matrix=matrix, fov_mm=240)
        (slices,) = load_splits(["test"], DataSettings(), geometry, FieldSettings(), arrays={"test": scan}).values()
        batch, samples, by_model = scanned(slices, grid)
        own = scan[0, :, 12:36, 12:36].reshape(4, -1)
        own = own * complex(by_model[0, 12 * 24 + 12]) / own[0, 12 * 24 + 12]
        assert (batch.fine_image is None) == (matrix == 48) == torch.equal(samples, by_model)
        assert error(samples, own) < 0.03
