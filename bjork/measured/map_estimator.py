"""Gives each slice its sensitivity maps and its B0 map, from the best source that there is."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from torch import Tensor

from bjork.core.errors import BjorkError
from bjork.core.settings import Geometry
from bjork.data.coils.jsense import cropped_maps, smooth_maps
from bjork.data.raw.sampling import Sampling
from bjork.measured.image_solver import SliceMaps
from bjork.measured.maps import b0_map_from_echoes, coil_images, maps_from_centre, mixed_coils, unit_maps, with_acs
from bjork.measured.samples import ImageSamples, SampleLoader
from bjork.measured.slice_layout import ImagePlace, SliceLayout
from bjork.measured.user_maps import UserMap
from bjork.operators.grids import extend

CENTRE_SIZE = {2: 40, 3: 24}  # of the k-space that the maps come from, by the number of axes
WEAK = 0.1  # of the energy of a slice's strongest image: a weaker one gives no maps


class _Echo(NamedTuple):
    coil_images: Tensor
    time_s: float


@dataclass(frozen=True)
class MapEstimator:
    """The user's maps come first, and then a calibration scan where it is to be used.

    A slice has a ``number`` in the result and a ``counter`` in the raw data. The maps are on the grid of the
    ``loader``, which may be larger than the images'. ``crops_maps`` is the key ``crop_maps``.
    """

    sampling: Sampling
    loader: SampleLoader
    engine: str
    given_maps: UserMap | None
    given_field: UserMap | None
    calibrates_maps: bool
    calibrates_field: bool
    crops_maps: bool
    _leading_images: dict[int, int] = field(default_factory=dict)

    @property
    def sources(self) -> dict[str, str]:
        """Where each kind of map comes from, in words."""
        maps = "from the calibration scan" if self.calibrates_maps else "from the centre of k-space"
        if self.loader.coils == 1:
            maps = "none, for one coil"
        field = "from the calibration scan" if self.calibrates_field else "none"
        return {"Coil maps": "yours" if self.given_maps else maps, "Field map": "yours" if self.given_field else field}

    def on(self, grid: Geometry) -> Self:
        return replace(self, loader=replace(self.loader, geometry=grid))

    def leading_image(self, layout: SliceLayout, slice_number: int) -> int:
        """Choose the image that gives a slice's maps and its noise: the first that is not far weaker than another."""
        numbers = layout.images_of(slice_number)
        if len(numbers) == 1:
            return numbers[0]
        if slice_number not in self._leading_images:
            energies = np.array([self.loader.energy(layout.images[number]) for number in numbers])
            self._leading_images[slice_number] = numbers[int(np.argmax(energies >= WEAK * energies.max()))]
        return self._leading_images[slice_number]

    def _calibration(self, counter: int, place: ImagePlace) -> list[_Echo]:
        readouts = self.sampling.calibrations.get(counter, [])
        if len(readouts) != 2 or len(self.sampling.calibration_matrix) != self.sampling.geometry.dims:
            raise BjorkError("its calibration scan is not as Bjork writes it; set maps=centre fieldmap=none")
        loader = replace(self.loader, geometry=self.sampling.geometry)
        echoes = [loader.load(echo, place) for echo in readouts]
        # The size follows the field of view, which the user may have changed.
        cycles = echoes[0].cycles
        sizes = (cycles.amax(0) - cycles.amin(0)).round() + 1
        shape = tuple(map(int, sizes))
        return [_Echo(coil_images(echo, shape, self.engine), echo.echo_s) for echo in echoes]

    def _from_centre(self, counter: int, measured: ImageSamples, place: ImagePlace) -> Tensor:
        matrix = self.loader.geometry.matrix
        if self.loader.coils > 1 and (acs := self.sampling.acs.get(counter)):
            measured = with_acs(measured, self.loader.load(acs, place))
        return maps_from_centre(measured.samples, measured.cycles, matrix, CENTRE_SIZE[len(matrix)], self.engine)

    def _given_maps(self, number: int) -> tuple[Tensor, Tensor] | None:
        """Of unit norm, and their gain."""
        if not self.given_maps:
            return None
        given = self.given_maps.of_slice(number, self.sampling.geometry.matrix, self.loader.device)
        return unit_maps(mixed_coils(self.loader.whitening, extend(given, self.loader.geometry.matrix)))

    def independent_maps(self, number: int, counter: int, place: ImagePlace) -> tuple[Tensor | None, Tensor | None]:
        """Give a slice's sensitivity maps and its B0 map, as far as they do not come from its imaging readouts."""
        own_matrix, matrix = self.sampling.geometry.matrix, self.loader.geometry.matrix
        # What lies past the field of view wraps into a calibration scan, and gives it the wrong coils.
        calibrates_maps = self.calibrates_maps and self.loader.coils > 1 and matrix == own_matrix
        echoes = self._calibration(counter, place) if calibrates_maps or self.calibrates_field else []

        maps = None
        if given := self._given_maps(number):
            maps, _ = given
        elif calibrates_maps:
            fit_maps = cropped_maps if self.crops_maps else smooth_maps
            maps = fit_maps(echoes[0].coil_images, matrix)

        field_hz = None
        if self.given_field:
            field_hz = self.given_field.of_slice(number, own_matrix, self.loader.device).real
        elif self.calibrates_field:
            early, late = echoes
            field_hz = b0_map_from_echoes(early.coil_images, late.coil_images, late.time_s - early.time_s, own_matrix)
        return maps, None if field_hz is None else extend(field_hz, matrix)

    def estimate(self, number: int, counter: int, leading: ImageSamples, place: ImagePlace) -> SliceMaps:
        maps, field_hz = self.independent_maps(number, counter, place)
        if given := self._given_maps(number):
            return SliceMaps(*given, field_hz)
        if maps is None:
            maps = self._from_centre(counter, leading, place)
        gain = mixed_coils(np.linalg.pinv(self.loader.whitening), maps).norm(dim=0)
        return SliceMaps(maps, gain, field_hz)
