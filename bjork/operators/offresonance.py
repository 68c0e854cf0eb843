"""Off-resonance and decay as a sum of a few terms, on top of any engine.

``exp(-2πi f t) ≈ Σ_l blend_l(t) pattern_l(f)``, so ``E_f = Σ_l diag(blend_l) E diag(pattern_l)``. The terms are the
leading singular vectors of that function over the field's range and the readout's times. On Chebyshev points that is
close to the fit with the smallest largest error, and it takes as many terms as the tolerance needs.

Decay at the rate ``R = 1 / T2*`` is the imaginary part of the frequency: ``exp(-R t) = exp(-2πi (-iR / 2π) t)``.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from bjork.core.transfer import to_device
from bjork.operators.complex_math import per_item
from bjork.operators.engines.base import Engine, SumEngine

MAX_TERMS = 128
# Most voxels lie in the middle of the range. So of the fits with the fewest terms, the one that favours it most wins.
MIDDLE_STRESS = (1, 0.5, 0.25, 0)
SPARE_DEGREES = 16  # past two for each cycle, so that polynomials follow the patterns to rounding
RATE_NODES = 8  # and two more for each e-fold of decay
MOST_DECAY = 50  # e-folds within a readout


class Terms(NamedTuple):
    """``pattern_l(f) = exp(-2πi f middle_s) Σ_j series[l, j] T_j(u)``, where ``u`` runs from -1 to 1 over the range."""

    middle_s: float
    series: Tensor  # (L, J)
    blend: Tensor  # (L, M)


def _waves(frequencies_hz: Tensor, times_s: Tensor) -> Tensor:
    return torch.exp(-2j * math.pi * frequencies_hz[:, None] * times_s)


def _fewest(waves: Tensor, patterns: Tensor, weights: Tensor, tolerance: float) -> tuple[Tensor, Tensor] | None:
    """The leading patterns and their blend, which bring each of the ``(frequency, time)`` waves within tolerance."""
    blend = (weights**2 * patterns).mH @ waves
    remainder = waves.clone()
    for count in range(1, min(len(blend), MAX_TERMS) + 1):
        remainder -= patterns[:, count - 1, None] * blend[count - 1]
        if remainder.abs().max() <= tolerance:
            return patterns[:, :count], blend[:count]
    return None


def _too_many(span_hz: float, duration_s: float) -> ValueError:
    return ValueError(
        f"the field spans {span_hz:.4g} Hz over {duration_s:.4g} s, which needs more than "
        f"{MAX_TERMS} terms; fieldmap_hz must be in Hz and times_s in seconds"
    )


def _nodes(low: float, high: float, count: int) -> Tensor:
    """Chebyshev's."""
    angles = torch.linspace(0, math.pi, count, dtype=torch.float64)
    return (low + high) / 2 + (high - low) / 2 * angles.cos()


def _low_rank_terms(low_hz: float, high_hz: float, times_s: Tensor, tolerance: float) -> Terms:
    """The fewest that keep every entry's error under ``tolerance``. All of this runs on the host."""
    distinct_s, index = torch.unique(times_s.cpu().double(), return_inverse=True)
    middle_s = float(distinct_s[0] + distinct_s[-1]) / 2
    duration_s = float(distinct_s[-1] - distinct_s[0])
    cycles = (high_hz - low_hz) * duration_s
    if cycles >= MAX_TERMS:
        raise _too_many(high_hz - low_hz, duration_s)

    degrees = torch.arange(math.ceil(2 * cycles) + SPARE_DEGREES)
    angles = torch.linspace(0, math.pi, 4 * len(degrees), dtype=torch.float64)[:, None]
    frequencies_hz = _nodes(low_hz, high_hz, len(angles))
    at_nodes = _waves(frequencies_hz, duration_s / 2 * angles[:, 0].cos())
    at_samples = _waves(frequencies_hz, distinct_s - middle_s)
    fits = []
    for stress in MIDDLE_STRESS:
        weights = (angles.sin() + 0.05) ** stress
        singular_vectors, _, _ = torch.linalg.svd(weights * at_nodes * weights.T)
        patterns = singular_vectors[:, : len(degrees)] / weights
        if fit := _fewest(at_samples, patterns, weights, tolerance):
            fits.append(fit)
    if not fits:
        raise _too_many(high_hz - low_hz, duration_s)

    patterns, blend = min(fits, key=lambda fit: len(fit[1]))
    chebyshev = (angles * degrees).cos().to(patterns)
    series = torch.linalg.pinv(chebyshev) @ patterns
    return Terms(middle_s, series.T, blend[:, index])


def _patterns(terms: Terms, fieldmap_hz: Tensor, low_hz: float, high_hz: float) -> Tensor:
    """``(L, batch, *shape)``."""
    u = (2 * fieldmap_hz - low_hz - high_hz) / max(high_hz - low_hz, 1e-30)
    angles = u.clamp(-1, 1).acos().flatten()[:, None]
    degrees = torch.arange(terms.series.shape[1], device=u.device)
    chebyshev = (angles * degrees).cos()
    series = to_device(torch.view_as_real(terms.series.contiguous()), u)
    sums = torch.view_as_complex((chebyshev @ series).contiguous())
    phase_at_middle = torch.exp(-2j * math.pi * terms.middle_s * fieldmap_hz)
    return sums.reshape(-1, *u.shape) * phase_at_middle


def _range(name: str, values: Tensor) -> list[float]:
    low, high = torch.stack(values.aminmax()).tolist()  # the one read from the device
    if not math.isfinite(high - low):
        raise ValueError(f"{name} holds NaN or infinite values")
    return [low, high]


def field_terms(fieldmap_hz: Tensor, times_s: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """Split ``exp(-2πi f t)`` into ``(L, batch, *shape)`` patterns and their ``(L, M)`` blend."""
    low_hz, high_hz = _range("fieldmap_hz", fieldmap_hz)
    terms = _low_rank_terms(low_hz, high_hz, times_s, tolerance)
    return _patterns(terms, fieldmap_hz, low_hz, high_hz), terms.blend


def decaying_terms(fieldmap_hz: Tensor, rate_per_s: Tensor, times_s: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """Do the same for ``exp(-2πi f t - R t)``. A pattern is a weighted sum of that function at a few times."""
    distinct_s, index = torch.unique(times_s.cpu().double(), return_inverse=True)
    first_s, last_s = float(distinct_s[0]), float(distinct_s[-1])
    duration_s = last_s - first_s
    low_hz, high_hz = _range("fieldmap_hz", fieldmap_hz)
    slowest, fastest = _range("t2star_s", rate_per_s)
    cycles = (high_hz - low_hz) * duration_s
    folds = fastest * duration_s
    if cycles >= MAX_TERMS:
        raise _too_many(high_hz - low_hz, duration_s)
    if slowest < 0 or folds > MOST_DECAY:
        raise ValueError(f"t2star_s must be in seconds, and over 1/{MOST_DECAY} of the readout")

    nodes_s = _nodes(first_s, last_s, math.ceil(2 * cycles + folds) + SPARE_DEGREES)
    rates = _nodes(slowest, fastest, RATE_NODES + math.ceil(2 * folds))
    real_hz = _nodes(low_hz, high_hz, 2 * len(nodes_s))
    complex_hz = (real_hz[:, None] - 0.5j / math.pi * rates).flatten()
    left, strengths, right = torch.linalg.svd(_waves(complex_hz, nodes_s), full_matrices=False)
    fit = _fewest(_waves(complex_hz, distinct_s), left, left.new_ones(1), tolerance)
    if fit is None:
        raise _too_many(high_hz - low_hz, duration_s)

    _, blend = fit
    exponent = -torch.complex(rate_per_s, 2 * math.pi * fieldmap_hz)
    weights = to_device((right.mH / strengths)[:, : len(blend)], exponent)
    patterns = exponent.new_zeros(len(blend), *exponent.shape)
    for node_s, weight in zip(nodes_s.tolist(), weights):
        patterns.addcmul_(per_item(weight, patterns), torch.exp(exponent * node_s))
    return patterns, blend[:, index]


class SegmentedEngine(SumEngine):
    """The Jacobians need no change, because ``r_d`` commutes with the patterns.

    It needs the samples' times only for a gradient by the field or the decay.
    """

    def __init__(self, inner: Engine, patterns: Tensor, blend: Tensor, times_s: Tensor | None = None) -> None:
        times_s = None if times_s is None else to_device(times_s, inner.maps.real)
        super().__init__(inner, to_device(blend, inner.maps), times_s)
        self.patterns = patterns.to(self.maps.dtype)
        self.conjugate_patterns = self.patterns.conj().resolve_conj()
        self.inner_gram = inner.blended_gram(self.weights)

    def around(self, inner: Engine) -> Self:
        return type(self)(inner, self.patterns, self.weights, self.times_s)

    def with_maps(self, maps: Tensor) -> Self:
        return self.around(self.inner.with_maps(maps))

    def _terms(self, x: Tensor) -> Iterator[Tensor]:
        return (x * pattern for pattern in self.patterns)

    def _combined(self, images: Iterable[Tensor]) -> Tensor:
        terms = zip(images, self.conjugate_patterns)
        total = torch.mul(*next(terms))
        for image, pattern in terms:
            total.addcmul_(image, pattern)
        return total

    def adjoint(self, y: Tensor) -> Tensor:
        return self._combined(self.inner.adjoint(y * blend) for blend in self.weights.conj())

    def gram(self, x: Tensor) -> Tensor:
        if self.inner_gram is None:
            return super().gram(x)
        return self._combined(self.inner_gram(x * self.patterns))
