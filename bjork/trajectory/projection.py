"""Projects spline coefficients onto the scanner's limits, by warm-started ADMM.

A quadratic spline's gradient is a mean of its coefficients' first differences, and its slew rate equals their
second differences, so bounding those bounds the waveform. Every limit is a convex set that holds zero. Hence
shrinking a shot makes it legal for certain, which covers the rare case that ADMM stops short.
"""

import numpy as np
import torch
from scipy.linalg import null_space
from torch import Tensor, nn

from bjork.hardware.scanner import Scanner
from bjork.trajectory import spline

AIM = 0.996  # of each limit: where ADMM heads
CEILING = 0.999  # of each limit: what is guaranteed; the rest is for rounding in a Pulseq file
STIMULATION_SHARE = 0.94  # the rest is for what the slice selection and the prewinder leave behind
RAMP_S = 1e-3  # the ramps to and from the readout that the stimulation limit allows for
MAX_ROUNDS, ROUND = 200, 10


def _stimulation_rows(count: int, samples: int, dwell_s: float, scanner: Scanner) -> np.ndarray:
    gradient = np.diff(spline.sample_basis(count, samples), axis=0) / dwell_s
    ramp = np.linspace(0, 1, max(2, round(RAMP_S / dwell_s)), endpoint=False)[:, None]
    played = np.concatenate([ramp * gradient[0], gradient, ramp[::-1] * gradient[-1]])
    response = scanner.nerve_response(np.diff(played, axis=0) / dwell_s, dwell_s)
    knots = len(ramp) - 1 + np.linspace(0, samples - 2, count - 1).round().astype(int)  # where it peaks
    bare = scanner.nerve_response(np.diff(gradient, axis=0) / dwell_s, dwell_s)  # after a very gentle ramp
    return np.concatenate([response[[*knots, -1]], bare[knots[1:] - len(ramp)]])


class Projection(nn.Module):
    """For ``(shots, count, dims)`` coefficients in 1/m. ``echo`` is a place in the readout, from 0 to 1."""

    rows: Tensor
    weights: Tensor
    is_box: Tensor
    bounds: Tensor
    solve: Tensor
    dual: Tensor

    def __init__(
        self,
        shape: tuple[int, int, int],
        samples: int,
        dwell_s: float,
        scanner: Scanner,
        nyquist_per_m: np.ndarray,
        echo: float | None,
    ) -> None:
        super().__init__()
        shots, count, dims = shape
        identity, knot_s = np.eye(count), (samples - 1) * dwell_s / (count - 2)
        ends = spline.basis(count, np.array([0.0, 1.0]))
        blocks = {
            "extent": np.concatenate([ends, identity[1:-1]]) / nyquist_per_m.max(),
            "gradient": np.diff(identity, axis=0) / (knot_s * scanner.max_gradient_hz_per_m),
            "slew": np.diff(identity, 2, axis=0) / (knot_s**2 * scanner.max_slew_hz_per_m_per_s),
        }
        if scanner.max_stimulation is not None:
            rows = _stimulation_rows(count, samples, dwell_s, scanner)
            blocks["stimulation"] = rows / (scanner.max_stimulation * STIMULATION_SHARE)
        rows = np.concatenate(list(blocks.values()))
        kind = np.concatenate([[name] * len(block) for name, block in blocks.items()])[:, None]
        # ADMM's rho for rows of unit length. A difference needs more the finer the spline is.
        rho = {"extent": 0.3, "gradient": count / 30, "slew": count**2 / 20, "stimulation": count**2 / 100}
        weights = np.concatenate([[rho[n] / np.square(b).sum(1).max()] * len(b) for n, b in blocks.items()])
        free = identity
        if echo is not None:  # a shot that starts at the centre starts from rest
            free = null_space(identity[:2] if echo == 0 else spline.basis(count, np.array([echo])))
        system = free.T @ (identity + rows.T * weights @ rows) @ free
        constants = {
            "rows": rows,
            "weights": np.ascontiguousarray(rows.T * weights),
            "is_box": (kind == "extent") | ((kind != "stimulation") & (scanner.norm == "axis")),
            "bounds": np.where(kind == "extent", nyquist_per_m / nyquist_per_m.max(), 1.0),
            "solve": free @ np.linalg.inv(system) @ free.T,
        }
        for name, value in constants.items():
            self.register_buffer(name, torch.from_numpy(value), persistent=False)
        self.register_buffer("dual", torch.zeros(len(rows), dims, shots, dtype=torch.float64))

    def _load(self, values: Tensor) -> Tensor:
        """The share of its limit that each of the ``(row, dims, shots)`` values is under."""
        length = values.square().sum(1, keepdim=True).sqrt()
        return torch.where(self.is_box[..., None], values.abs() / self.bounds[..., None], length)

    def forward(self, coefficients: Tensor) -> Tensor:
        """The nearest legal coefficients."""
        target = coefficients.permute(1, 2, 0).flatten(1)
        values, dual = (self.rows @ target).reshape(self.dual.shape), self.dual
        for _ in range(MAX_ROUNDS):
            for _ in range(ROUND):
                wanted = values + dual
                legal = wanted * (AIM / self._load(wanted).clamp_min(AIM))
                dual = wanted - legal
                x = self.solve @ torch.addmm(target, self.weights, (legal - dual).flatten(1))
                values = (self.rows @ x).reshape(dual.shape)
            if (values - legal).abs().max() < (CEILING - AIM) / 2:
                break
        self.dual = dual
        excess = (self._load(values).amax((0, 1)) / CEILING).clamp_min(1)
        return (x.reshape(-1, *dual.shape[1:]) / excess).permute(2, 0, 1).contiguous()
