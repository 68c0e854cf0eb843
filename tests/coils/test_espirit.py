import warnings

import h5py
import numpy as np
import pytest
import torch
from helpers import fft, kspace, phantom

from bjork import espirit


@pytest.mark.parametrize("shape", [(45,), (81, 96), (24, 27, 20)])
def test_recovers_known_maps(shape):
    image, maps = phantom(shape, 6)
    found = espirit(torch.from_numpy(fft(image * maps, len(shape)))[None])[0].numpy()
    assert found.shape == maps.shape
    assert np.abs((found.conj() * maps).sum(0))[image > 0].min() > 0.99


@pytest.mark.parametrize("name", ["brain256/test/t1_4ch.h5", "assorted/lowres_16ch.h5"])
def test_agrees_with_sigpy(name, real_data):
    with h5py.File(real_data / name) as file:
        data, rss = file["kspace"][0], file["reconstruction_rss"][0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import sigpy.mri

        theirs = sigpy.mri.app.EspiritCalib(data, show_pbar=False).run()
    ours = espirit(torch.from_numpy(data)[None])[0].numpy()
    assert np.abs((ours.conj() * theirs).sum(0))[rss > 0.1 * rss.max()].mean() > 0.995
    assert (ours.any(0) == theirs.any(0)).mean() > 0.99


def test_scale_zero_and_nan():
    data = torch.from_numpy(kspace(slices=1))
    maps = espirit(torch.cat([data, data * 1e-25, data * 1e25, data * 0]))
    assert (maps[1:3] - maps[0]).abs().max() < 1e-2 and not maps[3].any()
    with pytest.raises(ValueError, match="NaN"):
        espirit(data * torch.nan)
