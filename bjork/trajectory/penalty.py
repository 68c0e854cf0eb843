"""The paper's soft constraint, as the alternative to the projection."""

import torch
from torch import Tensor, nn

from bjork.hardware.limits import enforced_limits
from bjork.hardware.scanner import Scanner
from bjork.trajectory.spline import Spline


class Penalty(nn.Module):
    """``Σ max(|D k| − limit, 0)`` over the samples and the limits, in 1/m.

    In the paper's section IV-B, ``D`` is the first difference with the limit ``γ Δt G_max``, and the second
    difference with the limit ``γ Δt² S_max``.
    """

    def __init__(self, spline: Spline, scanner: Scanner) -> None:
        super().__init__()
        self.bounds = [limit.penalty(spline) for limit in enforced_limits(scanner)]
        for number, bound in enumerate(self.bounds):
            self.register_buffer(f"rows_{number}", torch.from_numpy(bound.rows), persistent=False)

    def forward(self, coefficients: Tensor) -> Tensor:
        """For ``(shots, count, dims)`` coefficients in 1/m."""
        total = coefficients.new_zeros(())
        for bound, rows in zip(self.bounds, self.buffers()):
            values = rows @ coefficients
            share = values.abs() if bound.per_axis else values.norm(dim=-1)
            total = total + bound.weight * torch.relu(share - 1).sum()
        return total
