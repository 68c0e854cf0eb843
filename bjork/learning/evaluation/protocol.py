"""A site's Cartesian protocol: its lines, its time as the vendor's sequence runs, its reconstruction and its noise."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from bjork.core.errors import BjorkError
from bjork.core.kspace.readout_axis import across, straight_lines
from bjork.core.kspace.trajectory import Trajectory
from bjork.core.settings import Geometry
from bjork.learning.evaluation.settings import ProtocolSettings
from bjork.learning.simulation.batch import Batch
from bjork.learning.simulation.recovery import white_matter_signal
from bjork.learning.simulation.simulator import Simulator
from bjork.learning.simulation.slices import Slices
from bjork.learning.simulation.tissues import core_of, white_matter_level
from bjork.operators.complex_math import outer_product, times
from bjork.operators.grids import to_image, to_kspace
from bjork.operators.sense import SenseNufft
from bjork.recon.apply import image_of
from bjork.recon.quadratic import CgSense
from bjork.scanner.sequence.view_order import ShotPlaces, Trains

PROTOCOL, LINEAR = "protocol", "linear"  # the names of its rows
SCANS_FOR_NOISE = 4


class LinearSense(CgSense):
    """Stands in for the scanner: SENSE with hardly any penalty, and zeros where partial Fourier leaves lines out.

    ``is_covered`` is ``(*shape)`` in centred k-space.
    """

    def __init__(self, is_covered: Tensor) -> None:
        super().__init__(lam=1e-4, iterations=30)
        self.is_covered = is_covered

    def forward(self, operator: SenseNufft, samples: Tensor) -> Tensor:
        image, dims = super().forward(operator, samples), self.is_covered.ndim
        return to_image(times(self.is_covered.to(image.real), to_kspace(image, dims)), dims) * operator.support


@dataclass(frozen=True)
class Protocol:
    """A protocol on an experiment's grid. A 2D one scans its ``slices`` one after another, as ``export`` does."""

    settings: ProtocolSettings
    geometry: Geometry
    readout_axis: int
    slices: int = 1

    def __post_init__(self) -> None:
        if self.settings.kind == "mprage" and self.geometry.dims != 3:
            raise BjorkError("protocol.kind=mprage needs a 3D experiment; a 2D protocol is a gradient_echo")
        if self.geometry.dims == 2 and max(self.settings.accelerations[1], 1 / self.settings.partial_fouriers[1]) > 1:
            raise BjorkError("a 2D protocol has one phase axis, and so one acceleration and one partial_fourier")
        readout_ms = 1e3 / self.settings.bandwidth_hz_per_pixel
        if readout_ms > self.settings.tr_ms:
            raise BjorkError(
                f"protocol.tr_ms={self.settings.tr_ms:g} is too short: the readout alone takes {readout_ms:.2f} ms; "
                "raise it, or protocol.bandwidth_hz_per_pixel"
            )
        if trains := self.trains:
            for key, pause_s in (("ti_ms", trains.wait_s), ("inversion_tr_ms", trains.recovery_s)):
                if pause_s < 0:
                    given_ms = getattr(self.settings, key)
                    raise BjorkError(
                        f"protocol.{key}={given_ms:g} is too short for trains of {trains.order.length} shots; make it "
                        f"{given_ms - 1e3 * pause_s:.0f}, or lower protocol.train_shots or protocol.tr_ms"
                    )

    @cached_property
    def _phase_axes(self) -> list[int]:
        """The longer one first."""
        axes = across(np.arange(self.geometry.dims), self.readout_axis).tolist()
        return sorted(axes, key=lambda axis: -self.geometry.matrix[axis])

    @cached_property
    def _is_covered(self) -> list[np.ndarray]:
        """For each image axis, the lines that partial Fourier keeps."""
        shares = dict(zip(self._phase_axes, self.settings.partial_fouriers))
        sizes = enumerate(self.geometry.matrix)
        return [np.arange(size) >= size - math.ceil(shares.get(axis, 1) * size) for axis, size in sizes]

    @cached_property
    def _lines(self) -> list[np.ndarray]:
        """The sampled ones of each phase axis, in 1/FOV."""
        acs, lines = self.settings.acs_lines, []
        for axis, step in zip(self._phase_axes, self.settings.accelerations):
            size = self.geometry.matrix[axis]
            line = np.arange(size) - size // 2
            is_acs = (-(acs // 2) <= line) & (line < acs - acs // 2)
            lines.append(line[((line % step == 0) | is_acs) & self._is_covered[axis]])
        return lines

    @cached_property
    def _encodes(self) -> np.ndarray:
        """``(shots, phase axis)`` in 1/FOV."""
        return np.stack(np.meshgrid(*self._lines, indexing="ij"), -1).reshape(-1, len(self._lines))

    @cached_property
    def trajectory(self) -> Trajectory:
        geometry, samples = self.geometry, self.geometry.matrix[self.readout_axis]
        encodes_per_m = (self._encodes / geometry.fov_m[self._phase_axes])[:, np.argsort(self._phase_axes)]
        k = straight_lines(encodes_per_m, samples, geometry, self.readout_axis)
        return Trajectory(k, 1 / (self.settings.bandwidth_hz_per_pixel * samples), geometry)

    @cached_property
    def trains(self) -> Trains | None:
        """Each runs along the shorter phase axis."""
        keys = self.settings
        if keys.kind != "mprage":
            return None
        count = math.ceil(len(self._encodes) / keys.train_shots) if keys.train_shots else len(self._lines[0])
        order = ShotPlaces(self._encodes[:, 1], self._encodes[:, 0], self._phase_axes[1]).in_trains(count)
        return Trains(order, keys.tr_ms / 1e3, keys.ti_ms / 1e3, keys.inversion_tr_ms / 1e3, keys.flip_deg)

    @property
    def scan_time_s(self) -> float:
        """A vendor counts no dummy shots, and the ACS lines are among its own."""
        if self.trains:
            return len(self.trains.order.shots) * self.trains.inversion_tr_s
        return self.slices * len(self._encodes) * self.settings.tr_ms / 1e3

    @cached_property
    def linear(self) -> LinearSense:
        return LinearSense(outer_product([torch.from_numpy(along).float() for along in self._is_covered]))

    def played_by(self, simulator: Simulator) -> Simulator:
        """Give the simulator of its own scan."""
        return replace(simulator, sequencer=None, trains=self.trains if simulator.sequencer else None)

    @torch.no_grad()
    def _level_and_gain(self, simulator: Simulator, batch: Batch) -> tuple[float, float]:
        """White matter's intensity, and its noise for a σ of 1. A magnitude has that of one of the two parts."""
        k = torch.from_numpy(self.trajectory.k).to(batch.image.device)
        operator, _ = simulator.operators(k, self.trajectory.dwell_s, batch)
        noise = image_of(operator, batch.unit_noise(len(operator.omega)).to(k.device), self.linear)
        core = core_of(operator.support[0], self.geometry)
        return white_matter_level(batch.image[0], core), float(noise[core.numpy()].std() / math.sqrt(2))

    def with_its_noise(self, simulator: Simulator, slices: Slices, device: torch.device) -> tuple[Simulator, float]:
        """Give the simulator for all designs, and the protocol's mean SNR under it."""
        batches = (slices.on(device, index) for index in slices.spread(SCANS_FOR_NOISE))
        level, gain = np.mean([self._level_and_gain(simulator, batch) for batch in batches], 0).tolist()
        dwell_s = self.trajectory.dwell_s
        if snr := self.settings.snr:
            noise_std, rounded_level = (float(f"{value:.3g}") for value in (level / gain / snr, level))  # for the cache
            simulator = replace(simulator, noise_std=noise_std, noise_dwell_s=dwell_s, noise_white_matter=rounded_level)
        if self.trains:
            simulator = replace(simulator, noise_signal=white_matter_signal(self.trains))
        return simulator, level / gain / simulator.noise_at(dwell_s) if simulator.noise_std else math.inf
