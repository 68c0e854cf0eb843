"""What the loader sends for a slice, and what a device makes of it."""

import pytest
import torch
from helpers import FOLDER, kspace, load, write_scan
from torch.utils._pytree import tree_leaves


@pytest.mark.parametrize(("coils", "array"), [(16, "ring"), (1, "ring"), (1, "helmet")])
def test_a_slice_of_the_papers_size_travels_as_under_two_images(coils, array):
    write_scan(FOLDER / "a.h5", kspace((320, 320), coils, slices=1))
    compact = load(matrix=(320, 320), simulated_coils=(16, 16), coil_array=array).varied(0, [0])
    sent_bytes = sum(leaf.nbytes for leaf in tree_leaves(compact) if isinstance(leaf, torch.Tensor))
    assert sent_bytes < 2 * 8 * 320**2
    maps = compact.sent_to("meta").expanded().maps
    assert maps.is_meta and maps.shape == (1, 16, 320, 320)
