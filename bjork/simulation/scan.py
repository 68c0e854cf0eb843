"""Simulates a scan and reconstructs it. Training and evaluation both come through here."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from bjork.errors import BjorkError
from bjork.operators.sense import SenseNufft
from bjork.settings import Geometry
from bjork.simulation.batch import Batch
from bjork.simulation.settings import NufftSettings


def _noise(batch: Batch, like: Tensor) -> Tensor:
    """Complex noise of unit variance that depends on a slice's seed alone, not on its batch or device."""
    noise = torch.zeros(like.shape, dtype=torch.complex64)
    for item, seed, coils in zip(noise, batch.noise_seeds, batch.coils):
        item[:coils].normal_(generator=torch.Generator().manual_seed(seed))
    return noise.to(like)


@dataclass(frozen=True)
class Simulator:
    """``correct_field`` says whether the reconstruction knows the field map that the scan had."""

    geometry: Geometry
    noise_std: float
    nufft: NufftSettings
    correct_field: bool = True

    def __call__(self, k: Tensor, dwell_s: float, batch: Batch, recon: nn.Module) -> Tensor:
        """The ``(batch, *shape)`` images from scanning along ``k``, ``(shots, samples, dims)`` in 1/m."""
        omega = k * k.new_tensor(self.geometry.radians_per_k)
        scan = model = SenseNufft(omega, batch.maps, **self.nufft.model_dump())
        if batch.fieldmap_hz is not None:
            times_s = (torch.arange(k.shape[1], dtype=torch.float64) * dwell_s).repeat(len(k))
            scan = model.with_maps(model.maps, fieldmap_hz=batch.fieldmap_hz, times_s=times_s)
        samples = scan(batch.image)
        if self.noise_std:
            samples = samples + self.noise_std * _noise(batch, samples)
        image = recon(scan if self.correct_field else model, samples)
        if not isinstance(image, Tensor) or image.shape != batch.image.shape:
            found = tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__
            raise BjorkError(f"{type(recon).__name__} must return a tensor {tuple(batch.image.shape)}, not {found}")
        return image
