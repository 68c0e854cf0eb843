"""Gridding as a sparse matrix product and an FFT, in plain torch: the default off the CPU.

The matrix covers the first two axes. A sample has 36 entries in it, and would have 216 over three. So a volume's last
axis is gridded one tap after another, each with that same matrix on a shifted grid.
"""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from bjork.operators.engines.base import Accuracy
from bjork.operators.engines.gridding import CHUNK_SAMPLES, GriddingEngine, by_key, outer

MATRIX_AXES = 2
LARGEST_INT32 = 2**31 - 1


def _multiply(columns: Tensor, offsets: Tensor | None, values: Tensor, dense: Tensor) -> Tensor:
    """A real CSR matrix times complex ``dense`` ``(rows, channels)``. Without offsets, the tables are ``(row, entry)``.

    ``embedding_bag`` is that product, and runs on more devices than torch's sparse tensors do.
    """
    real = torch.view_as_real(dense.contiguous()).flatten(1)
    product = embedding_bag(columns, real, offsets, mode="sum", per_sample_weights=values)
    return torch.view_as_complex(product.unflatten(1, (-1, 2)))


class SparseEngine(GriddingEngine):
    """All slices and coils go through one FFT and one product."""

    def plan(self, omega: Tensor, accuracy: Accuracy) -> None:
        super().plan(omega, accuracy)
        dims = len(self.shape)
        entries = len(omega) * self.kernel.width ** min(dims, MATRIX_AXES)
        self.index_type = torch.int32 if max(entries, math.prod(self.grid)) <= LARGEST_INT32 else torch.int64
        self.firsts = [first.to(self.index_type) for first in self.firsts]
        starts = (grid // 2 - size // 2 for size, grid in zip(self.shape, self.grid))
        self.window = [slice(start, start + size) for start, size in zip(starts, self.shape)]
        self.is_volume = dims > MATRIX_AXES
        columns, values = self._rows(slice(None), self.weights)
        self.rows = None if self.is_volume else (columns, values)  # a volume's are made when they are needed
        if self.is_volume:
            columns += self.firsts[-1][:, None]  # the first tap on its last axis
        order, offsets = by_key(columns, math.prod(self.grid))
        samples = (order // columns.shape[1]).to(self.index_type)
        self.transposed = samples, offsets[:-1].to(self.index_type), values.flatten()[order]

    def _cells(self, axis: int, first: Tensor, taps: Tensor | int) -> Tensor:
        """What an axis adds to the number of a grid cell."""
        return (first + taps) % self.grid[axis] * math.prod(self.grid[axis + 1 :])

    def _rows(self, samples: slice, weights: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The columns and the values of some rows of the matrix."""
        taps = torch.arange(self.kernel.width, dtype=self.index_type, device=self.omega.device)
        cells = [self._cells(axis, first[samples, None], taps) for axis, first in enumerate(self.firsts[:MATRIX_AXES])]
        return outer(cells, torch.add), outer([of_axis[samples] for of_axis in weights[:MATRIX_AXES]], torch.mul)

    def _rolled(self, on_grid: Tensor, direction: int) -> Tensor:
        """From the grid's middle to the image's own centres, or back. Only an axis of odd length has another."""
        for axis, grid, centre in zip(self.axes, self.grid, self.centres):
            if shift := centre - grid // 2:
                on_grid = on_grid.roll(direction * shift, axis)
        return on_grid

    def _spectrum(self, x: Tensor) -> Tensor:
        """``(grid cells, batch · coil)``."""
        on_grid = x.new_zeros(len(x), self.maps.shape[1], *self.grid)
        torch.mul(x[:, None], self.scaled_maps, out=on_grid[:, :, *self.window])
        on_grid = self._rolled(on_grid, 1)
        spectrum = torch.fft.fftn(on_grid, dim=self.axes)
        del on_grid  # so that no more than two grids live at once
        return spectrum.reshape(-1, math.prod(self.grid)).T.contiguous()

    def _interpolate_volume(self, spectrum: Tensor, weights: Sequence[Tensor]) -> Tensor:
        result = spectrum.new_zeros(len(self.omega), spectrum.shape[1])
        for start in range(0, len(result), CHUNK_SAMPLES):
            chunk = slice(start, start + CHUNK_SAMPLES)
            columns, values = self._rows(chunk, weights)
            for tap in range(self.kernel.width):
                shifted = columns + self._cells(MATRIX_AXES, self.firsts[-1][chunk, None], tap)
                result[chunk].addcmul_(_multiply(shifted, None, values, spectrum), weights[-1][chunk, tap, None])
        return result

    def _interpolate(self, spectrum: Tensor, axis: int | None = None) -> Tensor:
        if self.rows is not None:
            columns, values = self.rows
            samples = _multiply(columns, None, values if axis is None else self.derivative_values[axis], spectrum)
        else:
            samples = self._interpolate_volume(spectrum, self.weights if axis is None else self._with_derivatives(axis))
        return samples.T.unflatten(0, (-1, self.maps.shape[1]))

    @functools.cached_property
    def derivative_values(self) -> list[Tensor]:
        """The matrix of a plane, differentiated along each axis."""
        return [outer(self._with_derivatives(axis), torch.mul) for axis in range(len(self.shape))]

    def _spread(self, samples: Tensor) -> Tensor:
        """``(M, channels)`` to ``(grid cells, channels)``."""
        if not self.is_volume:
            return _multiply(*self.transposed, samples)
        samples, depth = samples.contiguous(), self.grid[-1]
        total = samples.new_zeros(math.prod(self.grid[:-1]), depth, samples.shape[1])
        for tap in range(self.kernel.width):
            at_first_tap = _multiply(*self.transposed, samples * self.weights[-1][:, tap, None]).view_as(total)
            total[:, tap:] += at_first_tap[:, : depth - tap]
            total[:, :tap] += at_first_tap[:, depth - tap :]
        return total.flatten(0, 1)

    def adjoint(self, y: Tensor) -> Tensor:
        """The inverse FFT is the conjugate of the conjugate's FFT. That way the maps need no conjugate copy."""
        conjugated = y.flatten(0, 1).T.conj().resolve_conj()
        spectrum = self._spread(conjugated).T.unflatten(1, self.grid)  # the FFT reads it in place, with the coils last
        on_grid = self._rolled(torch.fft.fftn(spectrum, dim=self.axes), -1)
        coil_images = on_grid[:, *self.window].unflatten(0, y.shape[:2])
        return (self.scaled_maps * coil_images).sum(1).conj_physical_()
