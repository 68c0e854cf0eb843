"""Which slices are scored, and with what coils and noise."""

from types import SimpleNamespace

import numpy as np
import pytest

from bjork.simulation.slices import Slices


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
