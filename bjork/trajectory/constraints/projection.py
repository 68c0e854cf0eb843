"""Finds the legal shot that is nearest to a given one.

For a shot's spline coefficients ``t`` this solves

    min ½‖x − t‖²   such that each row of A x lies within its limit,

where ``A`` stacks the rows of all limits. ADMM (Boyd et al., Found Trends Mach Learn 3, 2011) repeats three steps:

    z = clip(A x + u)                          the nearest legal values
    u = A x + u − z                            what was cut off, summed over the iterations
    x = (I + A'ρA)⁻¹ (t + A'ρ (z − u))         the compromise between t and those values

Every limit is a convex set that holds zero. Hence shrinking a shot makes it legal for certain, which covers the
rare case that ADMM stops short. Where some coefficients are fixed, it shrinks towards the shot that has only those.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.linalg import null_space
from torch import Tensor, nn

from bjork.core.errors import BjorkError
from bjork.core.releases import drop_dual_of_other_rows
from bjork.scanner.limits import ScannerLimits
from bjork.scanner.limits.base import Bound, ShotBasis
from bjork.trajectory.bases import Spline

AIM = 0.996  # of each limit: where ADMM heads
CEILING = 0.999  # of each limit: what is guaranteed; the rest is for rounding in a Pulseq file
TOLERANCE = (CEILING - AIM) / 2
ITERATIONS_PER_ROUND = 10  # convergence is tested after each round
MAX_ROUNDS = 200
GPU_TESTS = (4, 16, 64)  # the only rounds after which a GPU is tested, since it must wait for each test


def _free_directions(spline: ShotBasis, echo_time_s: float | None) -> np.ndarray:
    """``(spline, free)``: an orthonormal basis of the shots that pass k = 0 at the echo time."""
    if echo_time_s is None:
        return np.eye(spline.count)
    assert isinstance(spline, Spline)
    duration_s = spline.clock.duration_s
    if not 0 <= echo_time_s <= duration_s * (1 + 1e-9):
        raise BjorkError(f"echo_time_ms lies outside the readout, which lasts {duration_s * 1e3:g} ms")
    if echo_time_s == 0:  # a shot that starts at the centre starts from rest
        return null_space(np.eye(spline.count)[:2])
    return null_space(spline.at(np.array([echo_time_s])))


def _inverse_within(system: np.ndarray, free: np.ndarray) -> np.ndarray:
    return free @ np.linalg.inv(free.T @ system @ free) @ free.T


def _stacked_rows(bounds: Sequence[Bound], dims: int) -> np.ndarray:
    """``A`` as ``(row, spline)``, or as ``(dims, row, spline)`` if any bound differs between the axes."""
    if all(bound.rows.ndim == 2 for bound in bounds):
        return np.concatenate([bound.rows for bound in bounds])
    for_each_axis = [bound.rows * np.ones((3, 1, 1)) for bound in bounds]
    return np.concatenate(for_each_axis, 1)[:dims]


def _rho(bound: Bound) -> float:
    longest_row_squared = np.square(bound.rows).sum(-1).max() or 1  # a straight line has no slew rate
    return bound.weight / longest_row_squared


class SplineProjection(nn.Module):
    """Projects shots onto the box of k-space and onto the limits without a memory.

    Args:
        nyquist_per_m: ``(dims,)``: the edge of k-space on each axis.
        echo_time_s: when each shot must pass k = 0, counted from its first sample. None leaves that free.
        further: more bounds, which get their room with each call of ``within``.
        fixed: ``(spline, dims)``: coefficients that all shots keep, and NaN for the others. With zeros for those, a
            shot must be legal.
    """

    rows: Tensor  # A; where the axes differ, one for each
    weighted_columns: Tensor  # A'ρ
    inverse: Tensor  # (I + A'ρA)⁻¹ within the free directions
    per_axis: Tensor
    box: Tensor  # the limit of each axis, for the rows that are per axis
    fixed: Tensor  # the shot that is always legal, (spline, dims, 1)
    offset: Tensor  # what it adds to x
    dual: Tensor  # u, kept from call to call

    def __init__(
        self,
        spline: ShotBasis,
        shots: int,
        limits: ScannerLimits,
        nyquist_per_m: np.ndarray,
        echo_time_s: float | None,
        further: Sequence[Bound] = (),
        fixed: np.ndarray | None = None,
    ) -> None:
        super().__init__()
        self.dims = len(nyquist_per_m)
        extent = Bound(spline.hull() / nyquist_per_m.max(), per_axis=True, weight=0.3)
        of_limits = [limit.constraint(spline) for limit in limits.instant_limits]
        bounds = [extent, *of_limits, *further]
        lengths = [bound.rows.shape[-2] for bound in bounds]
        ends = np.cumsum(lengths).tolist()
        self.own_rows = ends[len(of_limits)]  # those before the further ones
        self.pools = []
        for bound, length, end in zip(bounds, lengths, ends):
            if bound.is_pooled:
                self.pools.append(slice(end - length, end))

        rows = _stacked_rows(bounds, self.dims)
        rho = np.repeat([_rho(bound) for bound in bounds], lengths)
        weighted_columns = np.ascontiguousarray(rows.swapaxes(-1, -2) * rho)
        system = np.eye(spline.count) + weighted_columns @ rows
        if fixed is None:
            inverse = _inverse_within(system, _free_directions(spline, echo_time_s))
            base = offset = np.zeros((spline.count, self.dims))
        else:
            systems = np.broadcast_to(system, (self.dims, *system.shape[-2:]))
            free_on_each_axis = [np.eye(spline.count)[:, is_free] for is_free in np.isnan(fixed).T]
            inverse = np.stack(list(map(_inverse_within, systems, free_on_each_axis)))
            base = np.nan_to_num(fixed)
            offset = base - np.einsum("aij,ja->ia", inverse @ systems, base)
        per_axis = np.repeat([bound.per_axis for bound in bounds], lengths)
        box = np.ones((ends[-1], self.dims))
        box[: len(extent.rows)] = nyquist_per_m / nyquist_per_m.max()

        constants = {
            "rows": rows,
            "weighted_columns": weighted_columns,
            "inverse": inverse,
            "fixed": base[..., None],
            "offset": offset[..., None],
            "per_axis": per_axis[:, None, None],
            "box": box[..., None],
        }
        for name, value in constants.items():
            self.register_buffer(name, torch.from_numpy(value), persistent=False)
        self.register_buffer("dual", torch.zeros(ends[-1], self.dims, shots, dtype=torch.float64))
        self.register_load_state_dict_pre_hook(drop_dual_of_other_rows)

    def _times(self, matrix: Tensor, x: Tensor) -> Tensor:
        """Multiplies ``(n, dims, shots)`` by one matrix, or by one for each axis, into ``(m, dims, shots)``."""
        if matrix.ndim == 2:
            return (matrix @ x.flatten(1)).unflatten(1, (self.dims, -1))
        return (matrix @ x.transpose(0, 1)).transpose(0, 1)

    def _share(self, values: Tensor) -> Tensor:
        norm_squared = values.square().sum(1, keepdim=True)
        for pool in self.pools:
            norm_squared[pool] = norm_squared[pool].sum(0)
        return torch.where(self.per_axis, values.abs() / self.box, norm_squared.sqrt())

    def further_shares(self, coefficients: Tensor) -> Tensor:
        """Give the share of its bound that each further row uses, as ``(row, shots)``."""
        values = self._times(self.rows, coefficients.permute(1, 2, 0))
        return self._share(values)[self.own_rows :].amax(1)

    def within(self, target: Tensor, start: Tensor, room: Tensor | None) -> Tensor:
        """Project as ``forward`` does. ``room`` is ``(row, shots)``: the share that each further row may use."""
        target = target.permute(1, 2, 0).contiguous()
        aim: Any = AIM
        if room is not None:
            aim = nn.functional.pad(room, (0, 0, self.own_rows, 0), value=AIM)[:, None]
        values = self._times(self.rows, start.permute(1, 2, 0))
        dual = self.dual
        for number in range(1, MAX_ROUNDS + 1):
            for _ in range(ITERATIONS_PER_ROUND):
                wanted = values + dual  # A x + u
                legal = wanted * (aim / self._share(wanted).clamp(min=aim))  # z
                dual = wanted - legal  # u
                correction = self._times(self.weighted_columns, legal - dual)  # A'ρ (z − u)
                x = self._times(self.inverse, target + correction) + self.offset
                values = self._times(self.rows, x)
            may_read = target.device.type == "cpu" or number in GPU_TESTS
            if may_read and (values - legal).abs().max() < TOLERANCE:
                break
        self.dual = dual

        both = (values, self._times(self.rows, self.fixed))
        peak_of_each_shot, of_fixed = (self._share(one)[: self.own_rows].amax((0, 1)) for one in both)
        excess = ((peak_of_each_shot - of_fixed) / (CEILING - of_fixed).clamp_min(1e-12)).clamp_min(1)
        return (self.fixed + (x - self.fixed) / excess).permute(2, 0, 1).contiguous()

    def forward(self, target: Tensor, start: Tensor) -> Tensor:
        """Find the legal ``(shots, spline, dims)`` coefficients, in 1/m, that are nearest to the target.

        ADMM begins at ``start``: the last solution, or else the target.
        """
        return self.within(target, start, None)
