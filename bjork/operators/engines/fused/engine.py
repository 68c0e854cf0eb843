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
from bjork.operators.engines.fused.threads import allocate, run, workspace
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
        order = torch.argsort(first[:, 0].long() * rows.grid + first[:, 1], stable=True)
        first, weights, slopes = (table.index_select(0, order) for table in (first, weights, slopes))
        buckets = np.searchsorted(first[:, 0].numpy(), np.arange(planes.grid + 1))
        tables = (table.numpy() for table in (order, first, weights, slopes))
        row_cells = (columns.grid + kernel.width) | 1  # odd strides spread over the cache's sets
        self.tables = Plan(planes, rows, columns, (widths[0], widths[1], widths[2]), row_cells, buckets, *tables)
        self.lines = rows.size * columns.size
        fft_work = np.arange(planes.grid + 1) * rows.grid * columns.grid * TAPS_PER_GRID_POINT
        self.work_before_plane = buckets * math.prod(widths) + fft_work
        scale = functools.reduce(np.multiply.outer, map(kernel.scale, self.shape)) * self.norm
        self.scale = scale.astype(np.float32).reshape(planes.size, self.lines)

    def bind(self, maps: Tensor) -> None:
        self.maps = maps
        self.groups = math.ceil(maps.shape[1] / LANES)
        # Groups of zeros, which pad a batch to its largest coil count, are left out.
        self.packed: list[dict[int, np.ndarray]] = [{} for _ in maps]
        for item, coils in zip(self.packed, maps):
            for group, part in enumerate(coils.split(LANES)):
                values = part.contiguous().numpy().reshape(len(part), *self.scale.shape)
                if group == 0 or values[0].any() or values.any():
                    item[group] = allocate(self.scale.size).reshape(*self.scale.T.shape, LANES)
                    passes.pack_maps(values, self.scale, item[group])

    def _cuts(self) -> tuple[np.ndarray, np.ndarray]:
        """Equal shares of the lines, and of the work in the planes."""
        threads, work = workspace.threads(), self.work_before_plane
        steps = np.arange(threads + 1)
        return steps * self.lines // threads, np.searchsorted(work, steps * work[-1] // threads)

    def _forward(self, x: Tensor, outputs: int) -> Tensor:
        """The result is a view, ``(outputs, batch, coil, M)``, of memory that has the coils last."""
        samples = x.new_empty(len(x), outputs, len(self.tables.order), self.groups, LANES)
        images = x.contiguous().numpy().reshape(len(x), *self.scale.shape)
        lines, planes = self._cuts()
        with workspace.lock:
            for item, (image, target) in enumerate(zip(images, samples.numpy())):
                packed = self.packed[item % len(self.packed)]
                if len(packed) < self.groups:
                    target.fill(0)
                for group, maps in packed.items():
                    run(passes.image_to_half, self.tables, lines, image, maps)
                    run(passes.half_to_samples, self.tables, planes, target, group)
        return samples.flatten(3)[..., : self.maps.shape[1]].permute(1, 0, 3, 2)

    def forward(self, x: Tensor) -> Tensor:
        return self._forward(x, 1)[0]

    def forward_and_slopes(self, x: Tensor) -> Tensor:
        return self._forward(x, 1 + len(self.shape))

    def adjoint(self, y: Tensor) -> Tensor:
        x = y.new_zeros(len(y), *self.shape)
        lines, planes = self._cuts()
        with workspace.lock:
            for item, image in enumerate(x.numpy().reshape(len(x), *self.scale.shape)):
                samples = y[item].T
                if spare := self.groups * LANES - y.shape[1]:
                    samples = torch.nn.functional.pad(samples, (0, spare))
                source = samples.contiguous().numpy().reshape(1, -1, self.groups, LANES)
                for group, maps in self.packed[item % len(self.packed)].items():
                    run(passes.samples_to_half, self.tables, planes, source, group)
                    run(passes.half_to_image, self.tables, lines, image, maps)
        return x
