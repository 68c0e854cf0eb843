"""A whole volume by ``adaptive`` from the waves of ``wave120``: with rough corrections, and with exact ones."""

import functools
import math

import torch
from torch import Tensor

import bjork
from bjork.operators.grids import to_image
from scripts.gpu_check.sizes import Sizes
from scripts.shared.measure import error, problem, race, table

FOV_MM = [240, 240, 180]
NOISE_STD = 0.01
ROUNDS = 3


def image(device: str, sizes: Sizes) -> None:
    """Each time includes the plans."""
    shape = sizes.wave120["matrix"]
    waves = bjork.named_trajectory("wave_caipi", fov_mm=FOV_MM, readout_axis=1, **sizes.wave120)
    omega = torch.tensor(waves.omega, dtype=torch.float32, device=device)
    _, maps, _ = problem(shape, sizes.coils, 1, 8, device)
    head = to_image(torch.as_tensor(bjork.demo_scans(shape, coils=1, split="val")[0]), len(shape)).to(device)
    head = head / head.abs().max()
    samples = bjork.SenseNufft(omega, maps, engine="sparse")(head)
    samples += NOISE_STD * torch.randn_like(samples)

    def reconstructed(engine: str, rough: bool) -> Tensor:
        operator = bjork.SenseNufft(omega, maps, engine=engine, rough=rough, noise_std=NOISE_STD)
        return bjork.recon.Adaptive()(operator, samples)

    rows = []
    for engine in ("triton", "sparse") if maps.is_cuda else ("sparse",):
        rough, exact = (functools.partial(reconstructed, engine, is_rough) for is_rough in (True, False))
        loss_db = 20 * math.log10(error(rough().abs(), head.abs()) / error(exact().abs(), head.abs()))
        times = race({"rough": rough, "exact": exact}, ROUNDS, warm_up=False)
        rows.append(
            [engine, f"{1e3 * times['rough']:.0f}", f"{times['exact'] / times['rough']:.1f}×", f"{-loss_db:+.3f}"]
        )
    table(
        "An image by `adaptive`", ["Engine", "ms", "Faster than with `rough=False`", "Change of the PSNR in dB"], rows
    )
