"""A trajectory from mri-nufft as a start and as a baseline: pip install mri-nufft; python examples/from_mri_nufft.py"""

import mrinufft

import bjork

geometry = bjork.Geometry(matrix=48, fov_mm=240)

# mri-nufft's trajectories are (shots, samples, dims), and run from −0.5 to 0.5 cycles per voxel.
cycles_per_voxel = mrinufft.initialize_2D_rosette(Nc=6, Ns=192, in_out=True)
rosette = bjork.Trajectory(cycles_per_voxel * 2 * geometry.nyquist_per_m, dwell_s=10e-6, geometry=geometry)

scans = {split: bjork.demo_scans(48, coils=4, split=split)[:4] for split in ("train", "val", "test")}
run = bjork.learn(scans, matrix=48, dwell_us=10, init=rosette, steps=30)
comparison = bjork.evaluate(scans, {"learned": run, "rosette": rosette, "spiral": "spiral"}, flaws={"slices": 0})
print(comparison)
