"""Plans the fused kernels, and feeds them one batch item and eight coils at a time."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from bjork.operators.engines.base import Accuracy, Engine
from bjork.operators.engines.fused import passes
from bjork.operators.engines.fused.fft import plan_axis
from bjork.operators.engines.fused.gridding import Plan
from bjork.operators.engines.fused.lanes import LANES
from bjork.operators.engines.fused.threads import allocate, run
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
        tables = (table.numpy() for table in (order, first, weights, slopes))
        row_cells = (columns.grid + kernel.width) | 1  # odd strides spread over the cache's sets
        self.tables = Plan(planes, rows, columns, (widths[0], widths[1], widths[2]), row_cells, buckets, *tables)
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

    def _run(self, adjoint: bool, images: Tensor, samples: Tensor) -> None:
        used = np.broadcast_to(self.used, (len(images), self.groups))
        planar = images.numpy().reshape(len(images), -1, *self.scale.shape)
        jobs = np.argwhere(used).tolist()
        run(self.tables, adjoint, jobs, self.effort, planar, self.packed, samples.numpy())

    def _samples(self, batch: int, outputs: int) -> tuple[Tensor, Tensor]:
        """Memory that has the coils last, and a view of it as ``(outputs, batch, coil, M)``."""
        shape = (batch, outputs, len(self.tables.order), self.groups, LANES)
        memory = self.maps.new_empty(shape) if self.used.all() else self.maps.new_zeros(shape)
        return memory, memory.flatten(3)[..., : self.maps.shape[1]].permute(1, 0, 3, 2)

    def _forward(self, x: Tensor, outputs: int) -> tuple[Tensor, Tensor]:
        memory, view = self._samples(len(x), outputs)
        self._run(False, x.contiguous(), memory)
        return memory, view

    def _adjoint(self, samples: Tensor) -> Tensor:
        images = samples.new_empty(len(samples), self.groups, *self.shape)
        if not self.used.all():
            images.zero_()
        self._run(True, images, samples)
        return functools.reduce(torch.add, images.unbind(1)).detach()

    def forward(self, x: Tensor) -> Tensor:
        return self._forward(x, 1)[1][0]

    def forward_and_slopes(self, x: Tensor) -> Tensor:
        return self._forward(x, 1 + len(self.shape))[1]

    def adjoint(self, y: Tensor) -> Tensor:
        memory, view = self._samples(len(y), 1)
        memory.flatten(3)[..., y.shape[1] :] = 0
        view[0] = y
        return self._adjoint(memory)

    def gram(self, x: Tensor) -> Tensor:
        return self._adjoint(self._forward(x, 1)[0])
