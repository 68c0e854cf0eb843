"""Fills a folder with fully sampled scans in fastMRI's layout: python examples/make_scans.py FOLDER

They are slices of the bundled brain with simulated coils, and stand in for scans of your own.
"""

import sys
from pathlib import Path

import h5py

import bjork

folder = Path(sys.argv[1])
for split in ("train", "val", "test"):
    kspace = bjork.demo_scans(matrix=128, coils=4, split=split)
    path = folder / split / "colin27.h5"
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        file["kspace"] = kspace
        file.attrs["fov_mm"] = [240, 240]
    print(f"Wrote {path}, whose (slice, coil, x, y) are {kspace.shape}.")
