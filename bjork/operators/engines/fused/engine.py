"""Plans the fused kernels, and feeds them one batch item and eight coils at a time."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from bjork.operators.engines.base import Accuracy, Engine
from bjork.operators.engines.fused import passes
from bjork.operators.engines.fused.fft import plan_axis
from bjork.operators.engines.fused.gridding import Plan, Taps
from bjork.operators.engines.fused.lanes import LANES
from bjork.operators.engines.fused.threads import ADJOINT, FORWARD, GRAM, Arrays, allocate, run
from bjork.operators.engines.kernel import choose_kernel

# Which of (planes, rows, columns) the image's axes become.
ROLES = {1: (2,), 2: (0, 2), 3: (0, 1, 2)}
TAPS_PER_GRID_POINT = 8  # the FFT work on one grid point, in units of one interpolation tap


class FusedEngine(Engine):
    """The default on the CPU."""

    def plan(self, omega: Tensor, accuracy: Accuracy) -> None:
        kernel, count = choose_kernel(accuracy, len(self.shape)), len(omega)
        axes, widths = [plan_axis(1, 1)] * 3, [1, 1, 1]
        first = torch.zeros(count, 3, dtype=torch.int32)
        weights, slopes = torch.zeros(2, count, 3, kernel.width, dtype=torch.float32)
        weights[..., 0] = 1
        for axis, (role, size) in enumerate(zip(ROLES[len(self.shape)], self.shape)):
            axes[role], widths[role] = plan_axis(size, kernel.grid_size(size)), kernel.width
            first[:, role], weights[:, role], slopes[:, role] = kernel.taps(omega[:, axis].double(), size)
        planes, rows, columns = axes
        order = torch.argsort((first[:, 0].long() * rows.grid + first[:, 1]) * columns.grid + first[:, 2], stable=True)
        first, weights, slopes = (table.index_select(0, order) for table in (first, weights, slopes))
        buckets = np.searchsorted(first[:, 0].numpy(), np.arange(planes.grid + 1))
        taps = Taps(buckets, order.numpy(), first.numpy(), weights.numpy(), slopes.numpy())
        row_cells = (columns.grid + kernel.width) | 1  # odd strides spread over the cache's sets
        self.tables = Plan(planes, rows, columns, (widths[0], widths[1], widths[2]), row_cells, taps)
        fft_work = np.arange(planes.grid + 1) * rows.grid * columns.grid * TAPS_PER_GRID_POINT
        self.effort = buckets * math.prod(widths) + fft_work
        scale = functools.reduce(np.multiply.outer, map(kernel.scale, self.shape)) * self.norm
        self.scale = scale.astype(np.float32).reshape(planes.size, -1)

    def bind(self, maps: Tensor) -> None:
        self.maps = maps
        self.groups = math.ceil(maps.shape[1] / LANES)
        shape = (len(maps), self.groups, *self.scale.T.shape, LANES)
        self.packed = allocate(math.prod(shape[:-1])).reshape(shape)
        self.used = np.zeros(shape[:2], bool)  # zeros that pad a batch to its largest coil count are left out
        for item, group in np.ndindex(shape[:2]):
            coils = maps[item, group * LANES : (group + 1) * LANES].contiguous().numpy()
            coils = coils.reshape(len(coils), *self.scale.shape)
            self.used[item, group] = passes.pack_maps(coils, self.scale, self.packed[item, group])

    def _new(self, *shape: int) -> Tensor:
        """Memory for the kernels to fill. They pass over unused groups, so then it starts as zeros."""
        return self.maps.new_empty(shape) if self.used.all() else self.maps.new_zeros(shape)

    def _run(self, which: tuple[int, int], x: Tensor | None, samples: Tensor) -> Tensor:
        """Returns each group's share of the resulting image."""
        batch = len(samples)
        source = self._new(0) if x is None else x.contiguous()
        result = self._new(0 if which == FORWARD else batch, self.groups, *self.scale.shape)
        jobs = np.argwhere(np.broadcast_to(self.used, (batch, self.groups))).tolist()
        arrays = Arrays(source.numpy().reshape(-1, *self.scale.shape), result.numpy(), self.packed, samples.numpy())
        run(self.tables, which, jobs, self.effort, arrays)
        return result

    def _combine(self, shares: Tensor) -> Tensor:
        # Detached, because autograd forbids changing a view in place that a Function returned.
        return functools.reduce(torch.add, shares.unbind(1)).reshape(-1, *self.shape).detach()

    def _forward(self, x: Tensor, outputs: int) -> Tensor:
        """The result is a view, ``(outputs, batch, coil, M)``, of memory that has the coils last."""
        samples = self._new(len(x), 1, outputs, len(self.tables.taps.order), self.groups, LANES)
        self._run(FORWARD, x, samples)
        return samples[:, 0].flatten(3)[..., : self.maps.shape[1]].permute(1, 0, 3, 2)

    def forward(self, x: Tensor) -> Tensor:
        return self._forward(x, 1)[0]

    def forward_and_slopes(self, x: Tensor) -> Tensor:
        return self._forward(x, 1 + len(self.shape))

    def adjoint(self, y: Tensor) -> Tensor:
        samples = torch.nn.functional.pad(y.mT, (0, self.groups * LANES - y.shape[1])).contiguous()
        return self._combine(self._run(ADJOINT, None, samples.reshape(len(y), 1, 1, -1, self.groups, LANES)))

    def gram(self, x: Tensor) -> Tensor:
        """Each job keeps its samples to itself, and finds its maps still in the cache on the way back."""
        return self._combine(
            self._run(GRAM, x, self._new(len(x), self.groups, 1, len(self.tables.taps.order), 1, LANES))
        )
