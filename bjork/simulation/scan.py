"""Simulates a scan. Training and evaluation both come through here."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from bjork.operators.sense import SenseNufft
from bjork.operators.transfer import to_device
from bjork.settings import Geometry
from bjork.simulation.batch import Batch
from bjork.simulation.settings import Experiment, NufftSettings


@dataclass(frozen=True)
class Simulator:
    """Scans slices along a trajectory.

    Attributes:
        noise_std: σ of a sample that takes ``noise_dwell_s``.
        correct_field: whether the reconstruction knows the field map that the scan had.
    """

    geometry: Geometry
    noise_std: float
    noise_dwell_s: float
    nufft: NufftSettings
    correct_field: bool = True

    @classmethod
    def of(cls, experiment: Experiment) -> Self:
        dwell_s = experiment.trajectory.dwell_s
        return cls(experiment.image, experiment.noise_std, dwell_s, experiment.nufft, experiment.field.correct)

    def noise_at(self, dwell_s: float) -> float:
        """A receiver's bandwidth is 1 / dwell time, and the noise's variance grows with it."""
        return self.noise_std * math.sqrt(self.noise_dwell_s / dwell_s)

    def accurate(self) -> Self:
        """For validation and evaluation. Only training may use a less accurate NUFFT."""
        return replace(self, nufft=self.nufft.accurate())

    def acquire(self, k: Tensor, dwell_s: float, batch: Batch) -> tuple[SenseNufft, Tensor]:
        """Scan along ``k``, ``(shots, samples, dims)`` in 1/m, which must be finite.

        Returns the operator as the reconstruction knows it, and the noisy ``(batch, coil, M)`` samples.
        """
        omega = k * to_device(self.geometry.radians_per_k, k)
        with_field = without_field = SenseNufft(omega, batch.maps, check_finite=False, **self.nufft.model_dump())
        without_field.noise_std = self.noise_at(dwell_s)
        if batch.fieldmap_hz is not None:
            times_s = (torch.arange(k.shape[1], dtype=torch.float64) * dwell_s).repeat(len(k))
            with_field = without_field.with_maps(without_field.maps, fieldmap_hz=batch.fieldmap_hz, times_s=times_s)
        samples = with_field(batch.image)
        if self.noise_std:
            samples = samples + self.noise_at(dwell_s) * to_device(batch.unit_noise(samples.shape[2]), samples)
        return with_field if self.correct_field else without_field, samples
