"""Learns each shot's place and waveform, about a constant readout gradient.

One shot's gradient is mostly noise, so Adam shifts it like a random walk. What the loss asks of a whole region of the
ky–kz plane, such as to fill a corner, is summed over its shots and stands out from that noise. The shared moves
therefore lie on a coarse grid of nodes, and each shot follows the nodes around its place.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn

from bjork.core.errors import BjorkError
from bjork.core.kspace.readout_axis import across, straight_lines
from bjork.core.kspace.trajectory import STRAIGHT_PER_FOV, Trajectory
from bjork.core.transfer import to_device
from bjork.scanner.limits import ScannerLimits
from bjork.scanner.sequence.sequencer import SequenceTiming
from bjork.scanner.timeline import excesses, readout_usage
from bjork.trajectory.bases import PLACE, RAMP, Harmonics, cycles_in
from bjork.trajectory.constraints.sequence_limits import projection_for
from bjork.trajectory.models.base import Repeats, TrajectoryModel
from bjork.trajectory.settings import MOST_HARMONICS, WaveSettings

SHOTS_PER_NODE = 3
MOST_NODES = 32  # along each axis
WIDTH = 2 / 3  # of the gap between two nodes: σ of a node's Gaussian

SHARED_STEP = 2  # the step of the shared moves, over that of a shot's own


class SharedMoves(nn.Module):
    """A smooth field of ``(function, dims)`` moves, over the plane across the readout and out to its edges."""

    edge_per_m: Tensor
    nodes: Tensor  # along each axis, as a share of the edge

    def __init__(self, shots: int, shape: tuple[int, ...], edge_per_m: np.ndarray) -> None:
        super().__init__()
        count = int(np.clip(round(math.sqrt(shots / SHOTS_PER_NODE)), 2, MOST_NODES))
        self.sigma = WIDTH * 2 / (count - 1)
        self.register_buffer("edge_per_m", torch.tensor(edge_per_m), persistent=False)
        self.register_buffer("nodes", torch.linspace(-1, 1, count, dtype=torch.float64), persistent=False)
        self.at_nodes = nn.Parameter(torch.zeros(count, count, *shape, dtype=torch.float64))

    def forward(self, places_per_m: Tensor) -> Tensor:
        """Give the move at each of ``(shots, 2)`` places, which is a weighted mean of those at the nodes."""
        distances = (places_per_m / self.edge_per_m)[..., None] - self.nodes
        weights = torch.softmax(-((distances / self.sigma) ** 2) / 2, -1)
        along_first, along_second = weights.unbind(1)
        on_rows = torch.einsum("sy,yzfd->szfd", along_first, self.at_nodes)
        return torch.einsum("sz,szfd->sfd", along_second, on_rows)


def readout_axis_of(start: Trajectory, limits: ScannerLimits, model: str) -> int:
    """Find the axis of a start's constant gradient, or refuse a start that cannot be learned from."""
    axis, geometry, samples = start.readout_axis, start.geometry, start.clock.samples
    if axis is None:
        examples = "wave_caipi or poisson_disc" if model == "wave" else "even_lines or variable_lines"
        raise BjorkError(f"the {model} model needs a start of lines along one axis: {examples}")
    if samples < geometry.matrix[axis]:
        raise BjorkError(f"a fully sampled line needs trajectory.samples of at least {geometry.matrix[axis]}")
    central_line = straight_lines(np.zeros((1, geometry.dims - 1)), samples, geometry, axis)
    if faults := excesses(readout_usage(central_line, start.dwell_s, limits)):
        raise BjorkError(f"the lines are too fast: {faults[0]}; raise trajectory.dwell_us")
    return axis


def harmonics_for(start: Trajectory, axis: int, wave: WaveSettings) -> Harmonics:
    """Choose functions that hold a start. Its own period is kept, and straight lines get ``wave.turns``."""
    cycles = cycles_in(start.k * start.geometry.fov_m, axis)
    periods = int(np.gcd.reduce(cycles)) or wave.turns
    of_start = min(cycles.max(initial=0) // periods, MOST_HARMONICS)
    most_sampled = start.clock.samples // (4 * periods)  # with four samples in a cycle
    return Harmonics(periods, max(1, min(max(wave.harmonics, of_start), most_sampled)), start.clock)


class WaveModel(TrajectoryModel):
    """It is projected onto all of the scanner's limits after each step. With no harmonics it learns straight lines.

    A wave's step is the sum of its own move and of one that it shares with its neighbours. Adam makes all its steps
    equally long, whether they are noise or not, and noise in a high harmonic takes its slew rate from the first one.
    So a shot's own move in harmonic ``h`` is divided by ``h²``.
    """

    basis: Tensor
    is_free: Tensor
    coefficients: Tensor
    own_step: Tensor
    stays_within_edge = True

    def __init__(
        self, start: Trajectory, axis: int, harmonics: Harmonics, limits: ScannerLimits, timing: SequenceTiming | None
    ) -> None:
        super().__init__(start)
        self.timing_us = timing.timing_us if timing else None
        self.repeats = Repeats(axis, harmonics.periods if harmonics.harmonics else None)
        dims = start.geometry.dims
        fixed = np.zeros((harmonics.count, dims))
        fixed[RAMP, axis] = start.geometry.nyquist_per_m[axis]
        is_free = np.ones((harmonics.count, dims), bool)
        is_free[RAMP] = is_free[:, axis] = False

        coefficients = torch.from_numpy(np.where(is_free, harmonics.fit(start.k), fixed))
        self.register_buffer("basis", torch.from_numpy(harmonics.basis()), persistent=False)
        self.register_buffer("is_free", torch.from_numpy(is_free), persistent=False)
        self.register_buffer("coefficients", coefficients)
        self.moves = nn.ParameterList([torch.zeros_like(coefficients)])
        self.register_buffer("own_step", torch.from_numpy(harmonics.weights())[:, None], persistent=False)
        self.plane_axes = across(np.arange(dims), axis).tolist()
        self.shared = None
        if harmonics.harmonics:
            self.shared = SharedMoves(len(coefficients), fixed.shape, across(start.geometry.nyquist_per_m, axis))
        self.project = projection_for(start, harmonics, limits, None, timing, np.where(is_free, np.nan, fixed))
        self.commit()
        self._warn_if_moved_from(start, "Fitting the start to the model and the constraints moved it")

    def _moved(self) -> Tensor:
        move = self.own_step * self.moves[0]
        if self.shared is not None:
            places_per_m = torch.stack([self.coefficients[:, PLACE, axis] for axis in self.plane_axes], -1)
            move = move + SHARED_STEP * self.shared(places_per_m)
        return self.coefficients + self.is_free * move

    def levels(self) -> list[tuple[int, list[Tensor]]]:
        return [(self.coefficients.shape[1], list(self.parameters()))]

    def forward(self) -> Tensor:
        return self.basis @ self._moved()

    @torch.no_grad()
    def commit(self) -> None:
        self.coefficients = self.project(self._moved(), start=self.coefficients)
        for move in self.parameters():
            move.zero_()


class LinesModel(TrajectoryModel):
    """Straight, fully sampled readouts, whose phase-encode positions move freely."""

    k: Tensor
    directions: Tensor
    stays_within_edge = True

    def __init__(self, start: Trajectory, axis: int) -> None:
        super().__init__(start)
        shots, samples, dims = start.k.shape
        self.repeats = Repeats(axis, periods=None)
        k = straight_lines(across(start.k, axis).mean(1), samples, start.geometry, axis)
        self.register_buffer("k", torch.from_numpy(k))
        self.register_buffer("directions", torch.from_numpy(across(np.eye(dims), axis).T), persistent=False)
        self.moves = nn.ParameterList([torch.zeros(shots, 1, dims - 1, dtype=torch.float64)])
        self.commit()

    def forward(self) -> Tensor:
        return self.k + self.moves[0] @ self.directions

    @torch.no_grad()
    def commit(self) -> None:
        edge = to_device(self.geometry.nyquist_per_m, self.k)
        self.k = self().clamp(-edge, edge)
        self.moves[0].zero_()


def lines_model(start: Trajectory, limits: ScannerLimits, timing: SequenceTiming | None) -> TrajectoryModel:
    axis = readout_axis_of(start, limits, "lines")
    if across(np.ptp(start.k, axis=1) * start.geometry.fov_m, axis).max() > STRAIGHT_PER_FOV:
        raise BjorkError("the lines model needs a start of straight lines; trajectory=wave learns from waves")
    if timing is None:
        return LinesModel(start, axis)
    return WaveModel(start, axis, Harmonics(1, 0, start.clock), limits, timing)
