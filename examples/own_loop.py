"""A training loop of your own, from Bjork's parts: python examples/own_loop.py"""

import torch

import bjork

MATRIX, STEPS, NOISE_STD = 64, 60, 0.005
torch.manual_seed(0)


def references(kspace):
    """Coil maps (slice, coil, x, y), and the combined images (slice, x, y) with a peak of 1."""
    kspace = torch.from_numpy(kspace)
    maps = bjork.espirit(kspace)
    axes = (-2, -1)
    coil_images = torch.fft.fftshift(torch.fft.ifft2(torch.fft.ifftshift(kspace, axes)), axes)
    images = (maps.conj() * coil_images).sum(1)
    return maps, images / images.abs().amax(axes, keepdim=True)


def psnr(k, maps, images):
    """Scan along k, in 1/m, and reconstruct. The result is differentiable in k."""
    omega = k * torch.from_numpy(start.geometry.radians_per_k)
    operator = bjork.SenseNufft(omega, maps)
    samples = operator(images)
    samples = samples + NOISE_STD * torch.randn_like(samples)
    error = recon(operator, samples).abs() - images.abs()
    return -10 * error.square().mean((1, 2)).log10().mean()


train_maps, train_images = references(bjork.demo_scans(MATRIX, coils=4))
test_set = references(bjork.demo_scans(MATRIX, coils=4, split="test"))
scanner = bjork.Scanner(max_gradient_mT_per_m=40, max_slew_T_per_m_per_s=120)
start = bjork.named_trajectory("radial", fov_mm=240, matrix=MATRIX, shots=6, samples=256)
recon = bjork.recon.CgSense()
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
print(f"Test PSNR: {before:.1f} dB before, {after:.1f} dB after")

learned = bjork.Trajectory(k, start.dwell_s, start.geometry)
learned.save("outputs/own_loop.h5")
print(bjork.check(learned, scanner))
