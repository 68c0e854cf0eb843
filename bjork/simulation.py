"""Simulates a scan and reconstructs it. Training and evaluation both come through here."""

from dataclasses import dataclass
from typing import Annotated, Literal, Self

import torch
from pydantic import Field, model_validator
from torch import Tensor, nn

from bjork.data.dataset import Batch
from bjork.errors import BjorkError
from bjork.operators.sense import SenseNufft
from bjork.settings import Geometry, Settings

Tolerance = Annotated[float, Field(gt=0, lt=1)]


class NufftSettings(Settings):
    """The keywords of ``SenseNufft``."""

    engine: Literal["auto", "fused", "finufft", "sparse", "torchkbnufft", "exact"] = "auto"
    tolerance: Tolerance = 5e-4
    oversampling: Annotated[float, Field(ge=1.1, le=4)] | None = None
    width: Annotated[int, Field(ge=2, le=16)] | None = None
    field_tolerance: Tolerance = 5e-3

    @model_validator(mode="after")
    def _width_is_possible(self) -> Self:
        if self.engine == "finufft" and self.width is not None:
            raise ValueError("finufft picks its own kernel width; set tolerance instead of width")
        return self

    def accurate(self) -> "NufftSettings":
        """For evaluation, whatever shortcuts training takes."""
        tolerance = min(self.tolerance, NufftSettings().tolerance)
        return self.model_copy(update={"tolerance": tolerance, "oversampling": None, "width": None})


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
