"""Learns a path for each time frame, through a temporal basis: python examples/time_frames.py

A bolus brightens part of a brain over four frames. Each frame has only two shots, but all frames are made of two
images, the anatomy and the bolus. So the frames can share k-space, if their paths differ.
"""

import torch

import bjork

MATRIX, FRAMES, SHOTS, SAMPLES, STEPS, NOISE_STD = 48, 4, 2, 256, 60, 0.005
torch.manual_seed(0)
uptake = torch.linspace(-1, 1, FRAMES)
of_frames = torch.stack([torch.ones(FRAMES), uptake])  # (rank, frame)
basis = of_frames.repeat_interleave(SHOTS * SAMPLES, dim=1)  # (rank, M): each sample has its frame's weights


def series(split):
    """Coil maps (slice, coil, x, y), and the two images (slice, rank, x, y) of each series."""
    kspace = torch.from_numpy(bjork.demo_scans(MATRIX, coils=4, split=split))
    maps = bjork.espirit(kspace)
    axes = (-2, -1)
    coil_images = torch.fft.fftshift(torch.fft.ifft2(torch.fft.ifftshift(kspace, axes)), axes)
    anatomy = (maps.conj() * coil_images).sum(1)
    anatomy = anatomy / anatomy.abs().amax(axes, keepdim=True)
    profile = torch.exp(-((torch.linspace(-1, 1, MATRIX) / 0.3) ** 2))
    return maps, torch.stack([anatomy, 0.4 * anatomy * profile[:, None] * profile], 1)


def psnr(k, maps, images):
    """Scan along k, in 1/m, solve for the two images, and score the frames. The result is differentiable in k."""
    operator = bjork.SenseNufft(k * torch.from_numpy(start.geometry.radians_per_k), maps, basis=basis)
    samples = operator(images)
    samples = samples + NOISE_STD * torch.randn_like(samples)
    found = operator.solve(operator.adjoint(samples), lam=0.01, iterations=40)
    errors = torch.einsum("slxy,lf->sfxy", found - images, of_frames.to(images))
    return -10 * errors.abs().square().mean((1, 2, 3)).log10().mean()


train_maps, train_images = series("train")
test_set = series("test")
scanner = bjork.Scanner()
size = {"fov_mm": 240, "matrix": MATRIX, "shots": FRAMES * SHOTS, "samples": SAMPLES}
start = bjork.named_trajectory("golden_radial", **size)  # consecutive spokes make a frame
project = bjork.Projection(start, scanner, splines=20)

k = project(start.k).requires_grad_()
adam = torch.optim.Adam([k], lr=3)  # in 1/m
before = psnr(k.detach(), *test_set)
for _ in range(STEPS):
    chosen = torch.randint(len(train_images), (1,))
    loss = -psnr(k, train_maps[chosen], train_images[chosen])
    adam.zero_grad()
    loss.backward()
    adam.step()
    with torch.no_grad():
        k.copy_(project(k))
after = psnr(k.detach(), *test_set)
print(f"Test PSNR of the frames: {before:.1f} dB along golden-angle spokes, {after:.1f} dB along the learned paths")

paths = [bjork.Trajectory(of_frame, start.dwell_s, start.geometry) for of_frame in k.split(SHOTS)]
print("All frames pass the check:", all(bjork.check(path, scanner).passes for path in paths))
