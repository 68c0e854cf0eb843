"""Simulates a scan. Training and evaluation both come through here.

``k`` is always ``(shots, samples, dims)`` in 1/m, and finite.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from bjork.core.kspace.trajectory import Trajectory
from bjork.core.memory import COMPLEX_BYTES, IMAGES_PER_COIL, IMAGES_PER_SLICE, require_memory
from bjork.core.settings import Geometry
from bjork.core.transfer import to_device
from bjork.data.formats.girf import girf_of
from bjork.learning.simulation.batch import Batch
from bjork.learning.simulation.recovery import recovering, smooth_places, white_matter_signal
from bjork.learning.simulation.settings import Experiment
from bjork.learning.simulation.slices import Slices
from bjork.operators.grids import crop_or_pad, interpolate, interpolate_complex
from bjork.operators.sense import SenseNufft
from bjork.operators.settings import NufftSettings
from bjork.scanner.girf import Girf
from bjork.scanner.gradient_errors import played_positions
from bjork.scanner.sequence import calibration
from bjork.scanner.sequence.sequencer import Sequencer
from bjork.scanner.sequence.view_order import Trains

EDGE_MARGIN_PER_FOV = 0.5  # the outermost sample of a Cartesian scan stands for the cell around it

SAMPLE_SETS_PER_COIL = 3  # the samples, their noise, and a solver's residual
PLAN_BYTES_PER_SAMPLE = 300  # its position, and the kernel's weights and their derivatives


def is_within_edge(k: Tensor, geometry: Geometry) -> Tensor:
    """Tell, as ``(M,)``, which samples hold signal.

    An image on a grid has nothing past the edge of k-space. Its transform repeats there, which no object's does.
    """
    reach_per_m = geometry.nyquist_per_m + EDGE_MARGIN_PER_FOV / geometry.fov_m
    return (k.detach().abs() <= to_device(reach_per_m, k)).all(-1).flatten()


def _echo_time_s(k: Tensor, dwell_s: float) -> Tensor:
    """From the first sample to the median shot's sample nearest to k = 0."""
    echo_of_each_shot = k.detach().square().sum(-1).argmin(1)
    return echo_of_each_shot.sort().values[len(k) // 2] * dwell_s


def since_echo_s(k: Tensor, dwell_s: float) -> Tensor:
    """Give each sample's time from the echo, ``(M,)``. What has happened by then is contrast, and no error."""
    shots, samples, _ = k.shape
    return (torch.arange(samples, device=k.device) * dwell_s - _echo_time_s(k, dwell_s)).repeat(shots)


@dataclass(frozen=True)
class Simulator:
    geometry: Geometry
    noise_std: float  # σ of a sample that takes noise_dwell_s
    noise_dwell_s: float
    nufft: NufftSettings
    correct_field: bool = True  # whether the reconstruction knows the B0 map and the decay that the scan had
    girf: Girf = field(default_factory=Girf)  # the gradients' impulse response, which the reconstruction knows
    t2star_s: float | None = None  # T2*, or None for no decay
    # The largest of the delays that each slice draws, and that the reconstruction does not know.
    unknown_delay_s: float = 0
    # Whether the caller keeps all samples inside k-space, so that none has to be left out.
    stays_within_edge: bool = False
    sequencer: Sequencer | None = None  # times each trajectory's MPRAGE for playing, if T1 recovery is simulated
    trains: Trains | None = None  # the MPRAGE that is played. The reconstruction does not know of its T1 recovery.
    places: Tensor | None = None  # the shots' smooth_places in it, through which learning sees the view order
    # The white_matter_signal that noise_std is stated for. With None it holds for any.
    noise_signal: float | None = None
    noise_white_matter: float | None = None  # likewise its intensity, for at_level_of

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
            sequencer=Sequencer(experiment.scanner, experiment.sequence) if experiment.has_t1_recovery else None,
        )

    def playing(self, trajectory: Trajectory) -> Self:
        trains = self.sequencer.trains(trajectory) if self.sequencer else None
        if trains is None:
            return self
        if self.noise_signal is None:
            return replace(self, trains=trains)
        signal = white_matter_signal(trains)  # the image keeps its peak of 1, so less signal is more noise
        return replace(self, trains=trains, noise_std=self.noise_std * self.noise_signal / signal, noise_signal=signal)

    def at_level_of(self, batch: Batch) -> Self:
        """Give one volume the noise that keeps its white matter's SNR. Its peak may be a vessel's, and says little."""
        if self.noise_white_matter is None or batch.white_matter is None:
            return self
        level = float(batch.white_matter)
        return replace(self, noise_std=self.noise_std * level / self.noise_white_matter, noise_white_matter=level)

    def in_order_of(self, k: Tensor) -> Self:
        """Keep the trains' timing, and order them anew for shots that have moved."""
        if self.trains is None:
            return self
        trains = self.trains.reordered(k.detach(), self.geometry)
        return replace(self, trains=trains, places=smooth_places(k, trains, self.geometry))

    def noise_at(self, dwell_s: float) -> float:
        """Give σ of a sample. A receiver's bandwidth is 1 / dwell time, and the noise's variance grows with it."""
        return self.noise_std * math.sqrt(self.noise_dwell_s / dwell_s)

    def accurate(self) -> Self:
        """Give the simulator for validation and evaluation. Only training may use a less accurate NUFFT."""
        return replace(self, nufft=self.nufft.accurate(), stays_within_edge=False)

    def operators(self, k: Tensor, dwell_s: float, batch: Batch) -> tuple[SenseNufft, SenseNufft]:
        """Make the operator that the reconstruction knows, and the one with the B0 map and the decay that scans."""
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

    def _scanned(self, whole: SenseNufft, k: Tensor, dwell_s: float, batch: Batch) -> Tensor:
        """``whole`` is the second of the ``operators``."""
        if batch.fine_image is not None:
            same_engine = replace(self, nufft=self.nufft.model_copy(update={"engine": whole.engine}))  # no second race
            return same_engine._at_own_resolution(k, dwell_s, batch, batch.fine_image)
        if self.trains is None:
            return whole(batch.image)
        images, of_shots = recovering(batch, self.trains, self.places)
        return whole.with_basis(of_shots.repeat_interleave(k.shape[1], dim=1))(images)

    def _at_own_resolution(self, k: Tensor, dwell_s: float, batch: Batch, image: Tensor) -> Tensor:
        shape, extent = tuple(image.shape[1:]), batch.fine_extent

        def finer(values: Tensor | None) -> Tensor | None:
            return None if values is None else interpolate(crop_or_pad(values, extent), shape)

        fine = Batch(
            image,
            interpolate_complex(crop_or_pad(batch.maps, extent), shape),
            finer(batch.fieldmap_hz),
            batch.noise_seeds,
            batch.coils,
            white_matter=batch.white_matter,
            t1_s=finer(batch.t1_s),
        )
        geometry = Geometry.model_construct(matrix=shape, fov_mm=tuple(self.geometry.voxel_mm * extent))
        on_fine_grid = replace(self, geometry=geometry, correct_field=True)
        _, whole = on_fine_grid.operators(k, dwell_s, fine)
        # Each operator divides by the root of its voxels, and a fine voxel holds less of the object.
        scale = math.prod(extent) / math.sqrt(math.prod(shape) * math.prod(self.geometry.matrix))
        return scale * on_fine_grid._scanned(whole, k, dwell_s, fine)

    def _with_drawn_delays(self, k: Tensor, dwell_s: float, batch: Batch) -> Tensor:
        """Each slice's samples need a plan of their own."""
        samples = []
        for item, seed in enumerate(batch.noise_seeds):
            delays_s = np.random.default_rng(seed).uniform(-1, 1, 3) * self.unknown_delay_s
            late = replace(self, girf=self.girf.delayed(delays_s))
            one_slice = replace(batch.only(item), estimated_maps=None)
            _, operator = late.operators(k, dwell_s, one_slice)
            samples.append(late._scanned(operator, k, dwell_s, one_slice))
        return torch.cat(samples)

    def noise(self, dwell_s: float, batch: Batch, like: Tensor) -> Tensor | float:
        """Draw the noise for a ``(batch, coil, M)`` signal, or give 0 if there is none."""
        if not self.noise_std:
            return 0
        unit_noise = batch.unit_noise(like.shape[2])
        return self.noise_at(dwell_s) * to_device(unit_noise, like)

    def signal(self, k: Tensor, dwell_s: float, batch: Batch) -> tuple[SenseNufft, Tensor]:
        """Do as ``acquire`` does, but add no noise."""
        known, whole = self.operators(k, dwell_s, batch)
        if self.unknown_delay_s:
            return known, self._with_drawn_delays(k, dwell_s, batch)
        return known, self._scanned(whole, k, dwell_s, batch)

    def acquire(self, k: Tensor, dwell_s: float, batch: Batch) -> tuple[SenseNufft, Tensor]:
        """Scan slices: ``y = E(ω) x + ε``. It gives ``E`` as the reconstruction knows it, and ``(batch, coil, M)``."""
        known, samples = self.signal(k, dwell_s, batch)
        return known, samples + self.noise(dwell_s, batch, samples)


def require_memory_for(
    experiment: Experiment, device: torch.device, slices: int = 1, size: tuple[int, int] | None = None
) -> None:
    """Refuse a simulation of ``size`` shots and samples that cannot fit, even with the fewest simulated coils."""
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


def with_calibration(slices: Slices, experiment: Experiment, simulator: Simulator) -> Slices:
    """Give the slices a calibration scan with the simulator's noise, if the experiment estimates its maps."""
    if experiment.maps == "known":
        return slices
    noise_std = simulator.noise_at(calibration.LEAST_DWELL_S)
    return replace(slices, calibration_noise_std=noise_std, noise_white_matter=simulator.noise_white_matter)
