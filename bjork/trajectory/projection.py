"""Finds the legal shot that is nearest to a given one.

For a shot's spline coefficients ``t`` this solves

    min ½‖x − t‖²   such that each row of A x lies within its limit,

where ``A`` stacks the rows of all limits. ADMM (Boyd et al., Found Trends Mach Learn 3, 2011) repeats three steps:

    z = clip(A x + u)                          the nearest legal values
    u = A x + u − z                            what was cut off, summed over the iterations
    x = (I + A'ρA)⁻¹ (t + A'ρ (z − u))         the compromise between t and those values

Every limit is a convex set that holds zero. Hence shrinking a shot makes it legal for certain, which covers the
rare case that ADMM stops short.
"""

import numpy as np
import torch
from scipy.linalg import null_space
from torch import Tensor, nn

from bjork.errors import BjorkError
from bjork.hardware.limits import enforced_limits
from bjork.hardware.limits.base import Bound
from bjork.hardware.scanner import Scanner
from bjork.trajectory.spline import MAX_SPLINES, Spline
from bjork.trajectory.trajectory import Trajectory

AIM = 0.996  # of each limit: where ADMM heads
CEILING = 0.999  # of each limit: what is guaranteed; the rest is for rounding in a Pulseq file
TOLERANCE = (CEILING - AIM) / 2
ITERATIONS_PER_ROUND = 10  # convergence is tested after each round
MAX_ROUNDS = 200
GPU_TESTS = (4, 16, 64)  # the only rounds after which a GPU is tested, since it must wait for each test


def _extent(spline: Spline, edge_per_m: float) -> Bound:
    """Keeps a shot inside k-space. A spline lies between its two ends and its inner coefficients."""
    ends = spline.at(np.array([0, spline.duration_s]))
    inner = np.eye(spline.count)[1:-1]
    return Bound(np.concatenate([ends, inner]) / edge_per_m, per_axis=True, weight=0.3)


def _free_directions(spline: Spline, echo_time_s: float | None) -> np.ndarray:
    """``(count, free)``: an orthonormal basis of the shots that pass k = 0 at the echo time."""
    if echo_time_s is None:
        return np.eye(spline.count)
    if not 0 <= echo_time_s <= spline.duration_s * (1 + 1e-9):
        raise BjorkError(f"echo_time_ms lies outside the readout, which lasts {spline.duration_s * 1e3:g} ms")
    if echo_time_s == 0:  # a shot that starts at the centre starts from rest
        return null_space(np.eye(spline.count)[:2])
    return null_space(spline.at(np.array([echo_time_s])))


class SplineProjection(nn.Module):
    """Projects ``(shots, count, dims)`` coefficients in 1/m onto the scanner's limits and the box of k-space."""

    rows: Tensor  # A
    weighted_columns: Tensor  # A'ρ
    inverse: Tensor  # (I + A'ρA)⁻¹ within the free directions
    per_axis: Tensor
    box: Tensor  # the limit of each axis, for the rows that are per axis
    dual: Tensor  # u, kept from call to call

    def __init__(
        self, spline: Spline, shots: int, scanner: Scanner, nyquist_per_m: np.ndarray, echo_time_s: float | None
    ) -> None:
        super().__init__()
        dims = len(nyquist_per_m)
        extent = _extent(spline, nyquist_per_m.max())
        bounds = [extent, *(limit.constraint(spline) for limit in enforced_limits(scanner))]
        lengths = [len(bound.rows) for bound in bounds]

        rows = np.concatenate([bound.rows for bound in bounds])
        rho = np.repeat([bound.weight / np.square(bound.rows).sum(1).max() for bound in bounds], lengths)
        weighted_columns = np.ascontiguousarray(rows.T * rho)
        free = _free_directions(spline, echo_time_s)
        system = free.T @ (np.eye(spline.count) + weighted_columns @ rows) @ free
        per_axis = np.repeat([bound.per_axis for bound in bounds], lengths)
        box = np.ones((len(rows), dims))
        box[: len(extent.rows)] = nyquist_per_m / nyquist_per_m.max()

        constants = {
            "rows": rows,
            "weighted_columns": weighted_columns,
            "inverse": free @ np.linalg.inv(system) @ free.T,
            "per_axis": per_axis[:, None, None],
            "box": box[..., None],
        }
        for name, value in constants.items():
            self.register_buffer(name, torch.from_numpy(value), persistent=False)
        self.register_buffer("dual", torch.zeros(len(rows), dims, shots, dtype=torch.float64))

    def _values(self, x: Tensor) -> Tensor:
        """``A x``: ``(count, dims · shots) -> (row, dims, shots)``."""
        return (self.rows @ x).reshape(self.dual.shape)

    def _share(self, values: Tensor) -> Tensor:
        """The share of its limit that each value uses."""
        length = values.square().sum(1, keepdim=True).sqrt()
        return torch.where(self.per_axis, values.abs() / self.box, length)

    def forward(self, target: Tensor, start: Tensor) -> Tensor:
        """The legal coefficients nearest to ``target``. ``start`` is the last solution, or else the target."""
        shots, count, dims = target.shape
        target = target.permute(1, 2, 0).flatten(1)  # a column for each axis of each shot
        values = self._values(start.permute(1, 2, 0).flatten(1))
        dual = self.dual
        for number in range(1, MAX_ROUNDS + 1):
            for _ in range(ITERATIONS_PER_ROUND):
                wanted = values + dual
                legal = wanted * (AIM / self._share(wanted).clamp_min(AIM))
                dual = wanted - legal
                x = self.inverse @ torch.addmm(target, self.weighted_columns, (legal - dual).flatten(1))
                values = self._values(x)
            may_read = target.device.type == "cpu" or number in GPU_TESTS
            if may_read and (values - legal).abs().max() < TOLERANCE:
                break
        self.dual = dual
        excess = (self._share(values).amax((0, 1)) / CEILING).clamp_min(1)  # of each shot
        shrunk = x.reshape(count, dims, shots) / excess
        return shrunk.permute(2, 0, 1).contiguous()


class Projection(nn.Module):
    """Keeps a trajectory legal in a training loop of your own: call it on ``k`` after each of the optimiser's steps.

    Each shot is fitted with quadratic splines, and moved as little as possible to lie within the scanner's limits
    and the edge of k-space. A call resumes from the last one, so use one ``Projection`` for one trajectory.

    Args:
        start: gives the shots, the samples, the dwell time and the geometry.
        scanner: the limits. The default is ``Scanner()``.
        splines: how many splines make a shot; at most half its samples are used. Fewer make it smoother.
        echo_time_ms: when each shot must pass k = 0, in ms from its first sample. 0 starts there from rest.
    """

    basis: Tensor
    fitter: Tensor
    solution: Tensor

    def __init__(
        self,
        start: Trajectory,
        scanner: Scanner | None = None,
        splines: int = MAX_SPLINES,
        echo_time_ms: float | None = None,
    ) -> None:
        super().__init__()
        shots, samples, _ = self.shape = start.k.shape
        spline = Spline(max(4, min(splines, samples // 2)), samples, start.dwell_s)
        echo_time_s = None if echo_time_ms is None else echo_time_ms * 1e-3
        self.project = SplineProjection(spline, shots, scanner or Scanner(), start.geometry.nyquist_per_m, echo_time_s)
        self.register_buffer("basis", torch.from_numpy(spline.basis()), persistent=False)
        self.register_buffer("fitter", torch.from_numpy(spline.fitter()), persistent=False)
        self.register_buffer("solution", self.fitter @ torch.from_numpy(start.k))

    @torch.no_grad()
    def forward(self, k: Tensor | np.ndarray) -> Tensor:
        """``(shots, samples, dims)`` in 1/m to the nearest legal ones, in float64: float32 spoils the slew rate."""
        k = torch.as_tensor(k)
        if k.shape != self.shape:
            raise BjorkError(f"k must be {self.shape} like the start, not {tuple(k.shape)}")
        self.to(k.device)
        self.solution = self.project(self.fitter @ k.double(), start=self.solution)
        return self.basis @ self.solution
