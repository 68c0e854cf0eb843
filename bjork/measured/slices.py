"""Reconstructs the images of a measurement, slice after slice."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from bjork.core.errors import BjorkError
from bjork.core.memory import COMPLEX_BYTES, IMAGES_PER_COIL, IMAGES_PER_SLICE, require_memory
from bjork.core.notes import remark, warn
from bjork.core.settings import Geometry
from bjork.measured.checks import MOST_MISFIT, ImageChecks, remark_on_samples
from bjork.measured.image_solver import ImageSolver, SliceMaps, SolvedImage
from bjork.measured.map_estimator import MapEstimator
from bjork.measured.samples import ImageSamples
from bjork.measured.slice_layout import SliceLayout
from bjork.measured.solve_grid import grid_for

LEAST_EXCESS = 0.005  # of the samples' norm: with less of it far above the noise, an image explains them
CLEAR_FALL = 0.75  # of that excess: a larger grid must leave less, since it costs an undersampled image dearly


class Image(NamedTuple):
    """One image, by its place in the result. Its samples and its maps are on the ``grid`` that it was solved on."""

    number: int
    grid: Geometry
    measured: ImageSamples
    maps: SliceMaps
    noise_std: float
    solved: SolvedImage


def require_room(geometry: Geometry, coils: int) -> None:
    needed = COMPLEX_BYTES * math.prod(geometry.matrix) * (IMAGES_PER_COIL * coils + IMAGES_PER_SLICE)
    require_memory(needed, f"an image of {geometry} from {coils} coils", "lower matrix")


@dataclass(frozen=True)
class SliceSolver:
    """A slice's leading image gives the grid, the maps and, unless it is known, the noise for its others."""

    layout: SliceLayout
    estimator: MapEstimator
    solver: ImageSolver
    known_noise_std: float | None
    may_widen: bool
    _solved_early: dict[int, Image] = field(default_factory=dict, init=False)

    def delayed(self, delays_us: np.ndarray) -> Self:
        return replace(self, estimator=replace(self.estimator, loader=self.estimator.loader.delayed(delays_us)))

    def _load(self, number: int, grid: Geometry) -> ImageSamples:
        loader = self.estimator.on(grid).loader
        return loader.load(self.layout.images[number], self.layout.places[number])

    def _leading_on(self, grid: Geometry, slice_number: int) -> Image:
        number = self.estimator.leading_image(self.layout, slice_number)
        measured = self._load(number, grid)
        if slice_number == 0 and grid == self.estimator.loader.geometry:
            remark_on_samples(measured, grid.matrix)
        measured = measured.within(grid.matrix)
        counter, place = self.layout.slices[slice_number], self.layout.places[number]
        maps = self.estimator.on(grid).estimate(slice_number, counter, measured, place)
        operator = self.solver.operator(measured, maps)
        noise_std = self.known_noise_std
        if noise_std is None:
            noise_std = self.solver.estimated_noise(measured, operator)
        return Image(number, grid, measured, maps, noise_std, self.solver.solve(measured, maps, operator, noise_std))

    def _leading(self, slice_number: int) -> Image:
        """Signal past the field of view leaves a residual that only a larger grid explains."""
        usual = self._leading_on(self.estimator.loader.geometry, slice_number)
        if not self.may_widen or usual.solved.excess < LEAST_EXCESS:
            return usual
        grid = grid_for(usual.measured, usual.grid, self.estimator.engine)
        if grid == usual.grid:
            return usual
        try:
            require_room(grid, self.estimator.loader.coils)
        except BjorkError:
            warn("Signal seems to lie past the field of view. A grid that holds it does not fit the memory.")
            return usual
        larger = self._leading_on(grid, slice_number)
        # One coil cannot unfold the gaps that a larger grid opens. They do more harm than a little signal outside.
        opens_gaps = larger.solved.has_gaps and not usual.solved.has_gaps
        if opens_gaps and self.estimator.loader.coils == 1 and usual.solved.misfit < MOST_MISFIT:
            return usual
        return larger if larger.solved.excess < CLEAR_FALL * usual.solved.excess else usual

    def grid_of(self, slice_number: int) -> Geometry:
        """It takes the leading image to tell, which is kept for ``images``."""
        self._solved_early[slice_number] = self._leading(slice_number)
        return self._solved_early[slice_number].grid

    def _images_of(self, slice_number: int) -> Iterator[Image]:
        leading = self._solved_early.pop(slice_number, None) or self._leading(slice_number)
        if leading.grid != self.estimator.loader.geometry:
            remark("Signal lies past the field of view. Such slices are solved on a larger grid, and cropped.")
            if self.estimator.calibrates_maps and self.estimator.loader.coils > 1:
                remark("Where signal lies past the field of view, the sensitivity maps are from the centre of k-space.")
        yield leading
        for number in self.layout.images_of(slice_number):
            if number != leading.number:
                measured = self._load(number, leading.grid).within(leading.grid.matrix)
                operator = self.solver.operator(measured, leading.maps)
                solved = self.solver.solve(measured, leading.maps, operator, leading.noise_std)
                yield leading._replace(number=number, measured=measured, solved=solved)

    def images(self) -> Iterator[Image]:
        checks = ImageChecks(self.layout)
        for slice_number in range(len(self.layout.slices)):
            for image in self._images_of(slice_number):
                checks.examine(image.number, image.measured, image.solved)
                yield image
        checks.warn()
