"""One image's samples, with their positions as a function of the gradients' delays."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from bjork.data.coils.mixing import virtual_coils
from bjork.measured.samples import ImageSamples
from bjork.operators.complex_math import abs_squared
from bjork.operators.engines.base import positions
from bjork.operators.grids import extend, interpolate, interpolate_complex
from bjork.operators.sense import SenseNufft
from bjork.scanner.girf import Girf

TRIED_DELAYS_US = np.array([-20.0, -10, 0, 10, 20])  # positions between these follow by interpolation
MARGIN = 4  # in 1/FOV, between the samples and the edge of a coarse image's k-space: the maps blur k-space by as much

SIZE = {2: 64, 3: 28}  # of the images that the delays are fitted with, by the number of axes
OUTER_SHARE = 0.2  # of the samples, whose power bounds the noise


@dataclass(frozen=True, eq=False)
class DelayScan:
    """Delays are ``(3,)`` in µs, on the magnet's x, y and z."""

    samples: Tensor  # complex (coil, M), with white noise
    cycles: np.ndarray  # (M, dims): their positions without a delay, in 1/FOV
    errors: np.ndarray  # (delay, M, 3): what each of TRIED_DELAYS_US adds to those, along the magnet's axes in 1/m
    # (3, dims + 1): takes such an error to a shift in 1/FOV, and to a phase in turns that undoes its effect on an
    # off-centre field of view.
    effects: np.ndarray
    times_s: Tensor  # (M,)
    noise_std: float  # an upper bound on a sample's noise
    matrix: tuple[int, ...]
    maps: Tensor | None  # (coil, …) at any size. They are None unless they come from elsewhere than these samples.
    fieldmap_hz: Tensor | None  # the B0 map at any size, if there is one
    t2star_s: float | None  # the decay, if there is one
    engine: str

    @classmethod
    def near_centre(
        cls,
        measured: ImageSamples,
        girf: Girf,
        positions_under: Callable[[Girf], np.ndarray],
        effects: np.ndarray,
        to_magnet: np.ndarray | None = None,
        **others: Any,
    ) -> Self:
        """Keep as much of an image's samples as the fit needs. The delays come on top of ``girf``.

        ``positions_under`` gives ``(M, 3)`` positions or their errors in 1/m. Those and ``effects`` are along the
        sequence's axes, which ``to_magnet`` turns into the magnet's. ``others`` are the fields from ``matrix`` on.
        """
        samples, cycles = measured.samples, measured.cycles.cpu().numpy()
        radius = np.linalg.norm(cycles, axis=1)
        is_outer = radius >= np.quantile(radius, 1 - OUTER_SHARE)
        noise_std = math.sqrt(abs_squared(samples[:, is_outer]).mean(0).median())

        inside = (np.abs(cycles) <= SIZE[cycles.shape[1]] / 2).all(1)
        known = positions_under(girf)[inside]
        delayed = [positions_under(girf.delayed(us / 1e6))[inside] if us else known for us in TRIED_DELAYS_US]
        to_magnet = np.eye(3) if to_magnet is None else to_magnet
        errors = (np.stack(delayed) - known) @ to_magnet.T
        times_s = measured.times_s[inside]
        return cls(samples[:, inside], cycles[inside], errors, to_magnet @ effects, times_s, noise_std, **others)

    def coarse(self, size: int, coils: int) -> Self:
        """Keep the centre of k-space and the strongest virtual coils, which hold most of what tells the delays."""
        # Larger voxels would not reach the edge of the field of view, so such an axis gets one more on either side.
        is_cut = np.array(self.matrix) > size
        inner = np.where(is_cut, size - 2, self.matrix)
        matrix = tuple(np.minimum(size, self.matrix).tolist())
        widening = matrix / inner
        near = self.only((np.abs(self.cycles) <= inner / 2 - MARGIN * is_cut).all(1))
        mixing = virtual_coils(near.samples, coils)
        maps, field_hz = self.maps, self.fieldmap_hz
        if maps is not None:
            maps = torch.tensordot(mixing, extend(interpolate_complex(maps, inner.tolist()), matrix), 1)
        if field_hz is not None:
            field_hz = extend(interpolate(field_hz, inner.tolist()), matrix)
        effects = self.effects * np.append(widening, 1)
        on_grid = replace(near, cycles=near.cycles * widening, effects=effects, matrix=matrix, fieldmap_hz=field_hz)
        return replace(on_grid, samples=mixing @ near.samples, maps=maps)

    def only(self, chosen: np.ndarray) -> Self:
        samples, errors = self.samples[:, chosen], self.errors[:, chosen]
        return replace(self, samples=samples, cycles=self.cycles[chosen], errors=errors, times_s=self.times_s[chosen])

    @cached_property
    def _error_curves(self) -> list[CubicSpline]:
        return [CubicSpline(TRIED_DELAYS_US, self.errors[..., axis]) for axis in range(3)]

    def errors_at(self, delays_us: np.ndarray, order: int = 0) -> np.ndarray:
        """Interpolate the ``(M, 3)`` errors, or with ``order=1`` their derivative."""
        return np.stack([curve(delay_us, order) for curve, delay_us in zip(self._error_curves, delays_us)], 1)

    def without_common_shift(self) -> Self:
        """Leave out what a delay does to all samples alike, as in a Cartesian scan. That only turns the phase."""
        return replace(self, errors=self.errors - self.errors.mean(1, keepdims=True))

    @cached_property
    def shift_metric(self) -> np.ndarray:
        """``(3, 3)``: ``τ' S τ`` is the mean square of how far delays ``τ`` move the samples, in 1/FOV."""
        per_us = self.errors_at(np.zeros(3), 1)
        to_shift = self.effects[:, :-1]
        return (per_us.T @ per_us) * (to_shift @ to_shift.T) / len(per_us)

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.samples.real)

    def played(self, delays_us: np.ndarray) -> tuple[np.ndarray, Tensor]:
        """Give the ``(M, dims)`` positions in 1/FOV, and the samples with the phase that suits them."""
        shifts, turns = np.split(self.errors_at(delays_us) @ self.effects, [-1], 1)
        return self.cycles + shifts, self.samples * torch.exp(2j * math.pi * self._tensor(turns.T))

    def problem_at(self, delays_us: np.ndarray, maps: Tensor | None) -> tuple[SenseNufft, Tensor]:
        """Give ``E`` and the samples: ``(1, coil, M)`` with maps, and ``(coil, 1, M)`` for an image of each coil."""
        cycles, samples = self.played(delays_us)
        omega = self._tensor(2 * math.pi * cycles / self.matrix)
        physics: dict[str, Any] = {}
        if self.fieldmap_hz is not None or self.t2star_s is not None:
            field_hz = None if self.fieldmap_hz is None else self.fieldmap_hz[None]
            physics = {"fieldmap_hz": field_hz, "times_s": self.times_s, "t2star_s": self.t2star_s}
        maps = samples.new_ones(1, *self.matrix) if maps is None else maps
        operator = SenseNufft(omega, maps[None], engine=self.engine, **physics)
        return operator, samples.reshape(-1, len(maps), len(omega))

    def derivatives(self, delays_us: np.ndarray, operator: SenseNufft, x: Tensor) -> Tensor:
        """Give ``∂(E x)/∂τ`` for each of the magnet's axes, as ``(3, batch, coil, M)`` and for each µs.

        By the paper's Jacobian, ``∂(E x)/∂ω_d = −i E (x ⊙ r_d)``. The off-centre phase is like one more axis, on which
        all voxels have one place.

        ``x`` is ``(batch, *matrix)``.
        """
        in_fields_of_view = torch.meshgrid([positions(size, x) / size for size in self.matrix], indexing="ij")
        weighted = [*(x * place for place in in_fields_of_view), x]
        by_shift = -2j * math.pi * torch.stack([operator(image) for image in weighted])
        by_error = torch.tensordot(self._tensor(self.effects).to(by_shift), by_shift, 1)
        return by_error * self._tensor(self.errors_at(delays_us, 1).T)[:, None, None]
