"""Off-resonance by time segmentation, on top of any engine.

``exp(-2πi f t) ≈ Σ_l blend_l(t) exp(-2πi f τ_l)``, so ``E_f = Σ_l diag(blend_l) E diag(phase_l)``. The blend
is a least-squares fit over the range of the field, and ``τ`` has as many entries as the tolerance needs.
"""

import functools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from bjork.operators.engines.base import Accuracy, Engine

MAX_SEGMENTS = 128


def _waves(frequencies_hz: Tensor, times_s: Tensor) -> Tensor:
    return torch.exp(-2j * math.pi * frequencies_hz[:, None] * times_s)


def segment(low_hz: float, high_hz: float, times_s: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """The fewest ``τ`` ``(L,)`` and their blend ``(L, M)`` that keep every entry's error under ``tolerance``."""
    times, index = torch.unique(times_s.cpu().double(), return_inverse=True)
    middle, duration = (times[0] + times[-1]) / 2, times[-1] - times[0]
    cycles = float((high_hz - low_hz) * duration)
    for count in range(max(1, math.floor(cycles)), MAX_SEGMENTS + 1):
        frequencies = torch.linspace(low_hz, high_hz, 4 * count + 16, dtype=torch.float64)
        nodes = (torch.arange(count, dtype=torch.float64) + 0.5) / count - 0.5
        taus = middle + duration * (nodes + torch.sin(math.pi * nodes) / 2) / 2
        basis, target = _waves(frequencies, taus), _waves(frequencies, times)
        blend = torch.linalg.pinv(basis, rtol=1e-9) @ target
        if (basis @ blend - target).abs().max() <= tolerance:
            return taus, blend[:, index]
    raise ValueError(
        f"the field spans {high_hz - low_hz:.4g} Hz over {float(duration):.4g} s, which needs more than "
        f"{MAX_SEGMENTS} time segments; fieldmap_hz must be in Hz and times_s in seconds"
    )


class SegmentedEngine(Engine):
    """Wraps a planned engine. The Jacobians need no change, because ``r_d`` commutes with the phases."""

    def __init__(self, inner: Engine, fieldmap_hz: Tensor, times_s: Tensor, tolerance: float) -> None:
        self.inner, self.shape, self.maps = inner, inner.shape, inner.maps
        taus, blend = segment(float(fieldmap_hz.min()), float(fieldmap_hz.max()), times_s, tolerance)
        phases = [torch.exp(-2j * math.pi * tau * fieldmap_hz).to(self.maps.dtype) for tau in taus.tolist()]
        self.segments = list(zip(blend.to(self.maps), phases))

    def plan(self, omega: Tensor, accuracy: Accuracy) -> None:
        self.inner.plan(omega, accuracy)

    def forward(self, x: Tensor) -> Tensor:
        return _total(self.inner.forward(x * phase).mul_(blend) for blend, phase in self.segments)

    def forward_and_slopes(self, x: Tensor) -> Tensor:
        return _total(self.inner.forward_and_slopes(x * phase).mul_(blend) for blend, phase in self.segments)

    def adjoint(self, y: Tensor) -> Tensor:
        return _total(self.inner.adjoint(y * blend.conj()).mul_(phase.conj()) for blend, phase in self.segments)


def _total(terms: Iterator[Tensor]) -> Tensor:
    return functools.reduce(Tensor.add_, terms)
