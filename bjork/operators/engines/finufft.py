"""Planned, threaded FINUFFT on the CPU. cuFINUFFT has the same interface, and its engine shares this code."""

from typing import Any

import torch
from torch import Tensor

from bjork.operators.engines.base import Accuracy, Engine, wrap

FFTW_MEASURE = 0  # the default, an estimated plan, is up to 2.7 times slower
SMALLEST_SINGLE_EPS = 2e-6
MEASURED_VOXELS = range(2**14, 2**19)  # smaller grids gain nothing; larger ones take minutes to measure


class FinufftEngine(Engine):
    """Transforms the coils of one batch item at a time, through one work buffer: not for concurrent use."""

    def plan(self, omega: Tensor, accuracy: Accuracy) -> None:
        if accuracy.width is not None:
            raise ValueError("finufft picks its own kernel width; set tolerance instead of width")
        by_axis = wrap(omega.double()).T.to(self.maps.dtype.to_real())
        self.points = [self._array(along.contiguous()) for along in by_axis]
        single = self.maps.dtype == torch.complex64
        self.oversampling = accuracy.oversampling or (1.25 if accuracy.tolerance >= 1e-4 else 2.0)
        # FINUFFT's error is up to a few times its eps.
        self.eps = max(accuracy.tolerance / 4, SMALLEST_SINGLE_EPS if single else 1e-14)
        self.plans: dict[tuple[int, int], Any] = {}

    def _array(self, values: Tensor) -> Any:
        """As the library takes them, in the same memory."""
        return values.numpy()

    def _library_plan(self, *arguments: Any, **options: Any) -> Any:
        import finufft

        if self.maps[0, 0].numel() in MEASURED_VOXELS:
            options["fftw"] = FFTW_MEASURE
        return finufft.Plan(*arguments, nthreads=torch.get_num_threads(), showwarn=0, **options)

    def _execute(self, kind: int, data: Tensor, out: Tensor) -> None:
        if (kind, len(data)) not in self.plans:
            plan = self._library_plan(
                kind,
                self.shape,
                n_trans=len(data),
                eps=self.eps,
                isign=1 if kind == 1 else -1,
                dtype=str(data.dtype).removeprefix("torch."),
                upsampfac=self.oversampling,
            )
            plan.setpts(*self.points)
            self.plans[kind, len(data)] = plan
        self.plans[kind, len(data)].execute(self._array(data.contiguous()), out=self._array(out))

    def bind(self, maps: Tensor) -> None:
        self.maps = maps
        self.coils = maps.new_empty(maps.shape[1:])

    def forward(self, x: Tensor) -> Tensor:
        y = x.new_empty(len(x), self.maps.shape[1], len(self.points[0]))
        for item, image in enumerate(x):
            maps = self.maps[item % len(self.maps)]
            torch.mul(maps, image * self.norm, out=self.coils)
            self._execute(2, self.coils, y[item])
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        x = y.new_empty(len(y), *self.shape)
        for item, samples in enumerate(y):
            self._execute(1, samples, self.coils)
            # conj(Σ maps · conj(coils)) needs no conjugated copy of the maps.
            maps = self.maps[item % len(self.maps)]
            products = self.coils.conj_physical_().mul_(maps)
            torch.sum(products, 0, out=x[item])
        return x.conj_physical_().mul_(self.norm)
