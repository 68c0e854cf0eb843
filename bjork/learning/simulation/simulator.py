"""Simulates a scan. Training and evaluation both come through here."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from bjork.core.memory import COMPLEX_BYTES, IMAGES_PER_COIL, IMAGES_PER_SLICE, require_memory
from bjork.core.settings import Geometry
from bjork.core.transfer import to_device
from bjork.data.formats.girf import girf_of
from bjork.learning.simulation.batch import Batch
from bjork.learning.simulation.settings import Experiment
from bjork.operators.sense import SenseNufft
from bjork.operators.settings import NufftSettings
from bjork.scanner.girf import Girf
from bjork.scanner.gradient_errors import played_positions

EDGE_MARGIN_PER_FOV = 0.5  # the outermost sample of a Cartesian scan stands for the cell around it


SAMPLE_SETS_PER_COIL = 3  # the samples, their noise, and a solver's residual
PLAN_BYTES_PER_SAMPLE = 300  # its position, and the kernel's weights and their derivatives


def is_within_edge(k: Tensor, geometry: Geometry) -> Tensor:
    """Tell, as ``(M,)``, which samples hold signal.

    An image on a grid has nothing past the edge of k-space. Its transform repeats there, which no object's does.

    ``k`` is ``(shots, samples, dims)`` in 1/m.
    """
    reach_per_m = geometry.nyquist_per_m + EDGE_MARGIN_PER_FOV / geometry.fov_m
    return (k.detach().abs() <= to_device(reach_per_m, k)).all(-1).flatten()


def _echo_time_s(k: Tensor, dwell_s: float) -> Tensor:
    """From the first sample to the median shot's sample nearest to k = 0."""
    echo_of_each_shot = k.detach().square().sum(-1).argmin(1)
    return echo_of_each_shot.sort().values[len(k) // 2] * dwell_s


def decay_from_echo(k: Tensor, dwell_s: float, t2star_s: float) -> Tensor:
    """Give the ``(M,)`` decay, which is 1 at the echo. What has decayed by then is contrast, and no error.

    ``k`` is ``(shots, samples, dims)``.
    """
    shots, samples, _ = k.shape
    since_echo_s = torch.arange(samples, device=k.device) * dwell_s - _echo_time_s(k, dwell_s)
    return torch.exp(-since_echo_s / t2star_s).repeat(shots)


@dataclass(frozen=True)
class Simulator:
    """Scans slices along a trajectory.

    Attributes:
        noise_std: σ of a sample that takes ``noise_dwell_s``.
        correct_field: whether the reconstruction knows the B0 map and the decay that the scan had.
        girf: the gradients' impulse response, which the reconstruction knows.
        t2star_s: T2*, or None for no decay.
        unknown_delay_s: the largest of the delays that each slice draws, and that the reconstruction does not know.
        stays_within_edge: whether the caller keeps all samples inside k-space, so that none has to be left out.
    """

    geometry: Geometry
    noise_std: float
    noise_dwell_s: float
    nufft: NufftSettings
    correct_field: bool = True
    girf: Girf = field(default_factory=Girf)
    t2star_s: float | None = None
    unknown_delay_s: float = 0
    stays_within_edge: bool = False

    @classmethod
    def of(cls, experiment: Experiment) -> Self:
        return cls(
            geometry=experiment.image,
            noise_std=experiment.noise_std,
            noise_dwell_s=(experiment.noise_dwell_us or experiment.trajectory.dwell_us) * 1e-6,
            nufft=experiment.nufft,
            correct_field=experiment.field.correct,
            girf=girf_of(experiment),
            t2star_s=experiment.t2star_ms and experiment.t2star_ms / 1e3,
            unknown_delay_s=experiment.unknown_delay_us / 1e6,
        )

    def noise_at(self, dwell_s: float) -> float:
        """Give σ of a sample. A receiver's bandwidth is 1 / dwell time, and the noise's variance grows with it."""
        return self.noise_std * math.sqrt(self.noise_dwell_s / dwell_s)

    def accurate(self) -> Self:
        """Give the simulator for validation and evaluation. Only training may use a less accurate NUFFT."""
        return replace(self, nufft=self.nufft.accurate(), stays_within_edge=False)

    def operators(self, k: Tensor, dwell_s: float, batch: Batch) -> tuple[SenseNufft, SenseNufft]:
        """Make the operator that the reconstruction knows, and the one with the B0 map and the decay that scans.

        ``k`` is ``(shots, samples, dims)`` in 1/m, which must be finite.
        """
        played_k = played_positions(k, dwell_s, self.girf)
        omega = played_k * to_device(self.geometry.radians_per_k, k)
        noise_std = self.noise_at(dwell_s)
        plain = SenseNufft(omega, batch.maps, noise_std=noise_std, check_finite=False, **self.nufft.model_dump())
        if not self.stays_within_edge:
            has_signal = is_within_edge(k, self.geometry)
            if k.device.type != "cpu" or not has_signal.all():  # a GPU would have to wait for that test
                plain = plain.with_samples(has_signal)
        known = plain if batch.estimated_maps is None else plain.with_maps(batch.estimated_maps)
        if batch.fieldmap_hz is None and self.t2star_s is None:
            return known, plain
        shots, samples, _ = k.shape
        shot_times_s = torch.arange(samples, dtype=torch.float64) * dwell_s
        times_s = shot_times_s.repeat(shots)
        physics: dict[str, Any] = {"fieldmap_hz": batch.fieldmap_hz, "times_s": times_s, "t2star_s": self.t2star_s}
        whole = plain.with_maps(plain.maps, **physics)
        if self.correct_field:
            return whole if known is plain else known.with_maps(known.maps, **physics), whole
        if self.t2star_s is None:
            return known, whole
        # What has decayed by the echo is contrast. The score is to show the blur, and no darker image.
        at_echo = torch.exp(-_echo_time_s(k, dwell_s) / self.t2star_s)
        return known.with_maps(known.maps * at_echo, sample_weight=at_echo**2), whole

    def _with_drawn_delays(self, k: Tensor, dwell_s: float, batch: Batch) -> Tensor:
        """Each slice's samples need a plan of their own."""
        samples = []
        for item, seed in enumerate(batch.noise_seeds):
            delays_s = np.random.default_rng(seed).uniform(-1, 1, 3) * self.unknown_delay_s
            late = replace(self, girf=self.girf.delayed(delays_s))
            b0_hz = None if batch.fieldmap_hz is None else batch.fieldmap_hz[item, None]
            one_slice = replace(batch, maps=batch.maps[item, None], fieldmap_hz=b0_hz, estimated_maps=None)
            _, operator = late.operators(k, dwell_s, one_slice)
            samples.append(operator(batch.image[item, None]))
        return torch.cat(samples)

    def noise(self, dwell_s: float, batch: Batch, like: Tensor) -> Tensor | float:
        """Draw the noise of a scan, or give 0 if there is none.

        ``like`` is the ``(batch, coil, M)`` signal that it is added to.
        """
        if not self.noise_std:
            return 0
        unit_noise = batch.unit_noise(like.shape[2])
        return self.noise_at(dwell_s) * to_device(unit_noise, like)

    def signal(self, k: Tensor, dwell_s: float, batch: Batch) -> tuple[SenseNufft, Tensor]:
        """Do as ``acquire`` does, but add no noise. ``k`` is ``(shots, samples, dims)`` in 1/m."""
        known, whole = self.operators(k, dwell_s, batch)
        samples = self._with_drawn_delays(k, dwell_s, batch) if self.unknown_delay_s else whole(batch.image)
        return known, samples

    def acquire(self, k: Tensor, dwell_s: float, batch: Batch) -> tuple[SenseNufft, Tensor]:
        """Scan slices: ``y = E(ω) x + ε``.

        Args:
            k: ``(shots, samples, dims)`` in 1/m, which must be finite.

        Returns:
            The operator as the reconstruction knows it, and the noisy ``(batch, coil, M)`` samples.
        """
        known, samples = self.signal(k, dwell_s, batch)
        return known, samples + self.noise(dwell_s, batch, samples)


def require_memory_for(
    experiment: Experiment, device: torch.device, slices: int = 1, size: tuple[int, int] | None = None
) -> None:
    """Refuse a simulation that cannot fit. A scan's own coils are not known yet, so the fewest simulated ones count.

    ``size`` has the shots and the samples of each, in place of the experiment's.
    """
    data = experiment.data
    shots, length = size or (experiment.trajectory.shots, experiment.trajectory.samples)
    coils = min(data.simulated_coils[0], data.virtual_coils or math.inf)
    voxels = math.prod(experiment.image.matrix)
    samples = shots * length
    of_batch = COMPLEX_BYTES * slices * voxels  # its images are made on the host, whatever the device
    images = coils + IMAGES_PER_COIL * coils + IMAGES_PER_SLICE
    sample_sets = SAMPLE_SETS_PER_COIL * coils
    of_scan = COMPLEX_BYTES * (images * voxels + sample_sets * samples) + PLAN_BYTES_PER_SAMPLE * samples
    work = f"simulating {experiment.image} with {coils} coils and {shots:,} × {length:,} samples"
    if device.type == "cuda":
        require_memory(of_scan, work, gpu_bytes=torch.cuda.get_device_properties(device).total_memory)
    require_memory(of_batch + of_scan if device.type == "cpu" else of_batch, work)
