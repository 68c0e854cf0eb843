"""Which slices are scored, and with what coils and noise."""

import itertools
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import FOLDER, error, fft, kspace, load, write_scan

from bjork.learning.simulation.slices import Slices


class Numbered(list):
    label = list.__getitem__


@pytest.mark.parametrize("files", [1, 6, 12, 24, 48, 96, 156, 1000])
@pytest.mark.parametrize("count", [12, 64])
def test_spread_reaches_all_depths_and_many_files(files, count):
    source = Numbered((file, depth) for file in range(files) for depth in range(16))
    chosen = Slices(source, *[SimpleNamespace()] * 3).spread(count)
    names, depths = np.array([source[index] for index in chosen]).T
    assert len(set(chosen)) == min(count, len(source)) and len(set(names)) == min(count, files)
    assert len(set(depths)) >= 8 and np.bincount(depths // 4, minlength=4).min() >= len(chosen) // 8


def test_each_slice_has_its_own_noise_coils_and_field_under_any_name():
    for name, seed in [("a", 0), ("b", 1), ("copy of a", 0)]:
        write_scan(FOLDER / f"{name}.h5", kspace(coils=1, seed=seed))
    write_scan(Path("other/renamed.h5"), 5 * kspace(coils=1, seed=1))
    slices, other = (load(folder, field="simulated", simulated_coils=(4, 4)) for folder in (FOLDER, "other"))
    for one, another in itertools.combinations([slices[index] for index in range(6)], 2):
        assert one.noise_seeds != another.noise_seeds
        assert error(one.maps, another.maps) > 0.3 and error(one.fieldmap_hz, another.fieldmap_hz) > 0.3
    assert other[1].noise_seeds == slices[3].noise_seeds and error(other[1].maps, slices[3].maps) < 1e-5


def test_full_heads_join_training_and_the_choices_but_not_the_scores():
    small = kspace((24, 24), coils=1, slices=6)
    images = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(small, (2, 3))), (2, 3))
    write_scan(FOLDER / "a.h5", fft(np.pad(images, [(0, 0), (0, 0), (4, 4), (4, 4)])))
    slices = load(full_heads=0.25, simulated_coils=(3, 30))

    def is_full(batch):
        return (batch.image.abs() > 0.2).float().mean() > 0.35 and batch.coils == [3]

    chosen_on = slices.for_choosing()
    assert [bool(is_full(chosen_on[i])) for i in range(len(chosen_on))] == [False] * 6 + [True] * 2 and len(slices) == 6
    assert np.mean([is_full(slices.varied(0, [seed]).expanded()) for seed in range(100)]) == pytest.approx(
        0.25, abs=0.1
    )
    write_scan(FOLDER / "a.h5", kspace(slices=6))
    assert len(load(full_heads=0.25).for_choosing()) == 6


@pytest.mark.parametrize(("of_data", "of_steps", "coils"), [(None, None, 4), (None, 2, 2), (3, 2, 2), (2, 3, 2)])
def test_the_steps_of_learning_may_have_fewer_coils_than_the_scores(of_data, of_steps, coils):
    write_scan(FOLDER / "a.h5", kspace(coils=4))
    slices = load(virtual_coils=of_data)
    assert slices.with_virtual_coils(of_steps).varied(0, [1]).expanded().coils == [coils]
    assert slices[0].coils == [of_data or 4]
