"""Opens a scan file of any format, with the user's own sensitivity maps and T1 map."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from bjork.core.errors import BjorkError, naming
from bjork.data.arrays.array_scans import with_fov
from bjork.data.arrays.contents import CartesianScan, Measurements
from bjork.data.arrays.settings import ScanHints
from bjork.data.datasets.settings import Preparation
from bjork.data.formats import HDF5, NIFTI, fastmri, format_of, suffix_of


def reader_of(path: Path) -> ModuleType:
    return format_of(path, "scans") or fastmri  # a file that the user names may have any suffix


def can_state_axes(path: Path) -> bool:
    """Raw data can, and so can NIfTI. Bare arrays cannot, and nor can fastMRI's layout."""
    return suffix_of(path) in NIFTI or hasattr(reader_of(path), "open_raw")


def _companions(path: Path) -> list[Path]:
    """The files that are read with this one, such as BART's header."""
    if suffix_of(path) in HDF5:  # whose format cannot be told without opening it
        return []
    find_companions = getattr(reader_of(path), "companions", None)
    return find_companions(path) if find_companions else []


class OpenScan(NamedTuple):
    measurements: Measurements
    maps: CartesianScan | None
    t1: CartesianScan | None


@dataclass(frozen=True)
class ScanFile:
    """A scan's file, and those of the user's sensitivity maps and T1 map if they have them."""

    path: Path
    maps_path: Path | None = None
    t1_path: Path | None = None

    def parts(self) -> list[Path]:
        """List all files whose content counts, the scan's own first."""
        paths = filter(None, [self.path, self.maps_path, self.t1_path])
        return [part for path in paths for part in (path, *_companions(path))]

    def _open_maps(self, stack: ExitStack, settings: Preparation, dims: int) -> CartesianScan | None:
        if self.maps_path is None and settings.maps_variable is None:
            return None
        path = self.maps_path or self.path
        usual_name = "maps" if suffix_of(path) in HDF5 else None
        name = settings.maps_variable or usual_name
        hints = settings.model_copy(update={"variable": name, "domain": "image"})
        try:
            found = stack.enter_context(reader_of(path).open_scans(path, hints, dims))
        except BjorkError as error:
            cause = str(error).replace("data.variable", "data.maps_variable")
            raise BjorkError(f"its coil maps in {path} cannot be used: {cause}") from error
        maps = found[0]
        can_be_confused = maps.name or path == self.path  # a file of its own with one unnamed array cannot
        is_another_array = name and maps.name != name and can_be_confused
        if not isinstance(maps, CartesianScan) or is_another_array:
            raise BjorkError(f"{path} has no coil maps named {name}; set data.maps_variable")
        return maps

    def _open_t1(self, stack: ExitStack, dims: int) -> CartesianScan | None:
        path = self.t1_path
        if path is None:
            return None
        with naming(f"its T1 map {path} cannot be used"):
            t1, *_ = stack.enter_context(reader_of(path).open_scans(path, ScanHints(domain="image"), dims))
            if not isinstance(t1, CartesianScan):
                raise BjorkError(t1.cause)
        return t1

    @contextmanager
    def opened(self, settings: Preparation, dims: int) -> Iterator[OpenScan]:
        with ExitStack() as stack:
            found = stack.enter_context(reader_of(self.path).open_scans(self.path, settings, dims))
            measurements = []
            for one in found:
                if isinstance(one, CartesianScan):
                    one = replace(one, header=with_fov(one.header, settings.fov_mm, dims))
                measurements.append(one)
            yield OpenScan(measurements, self._open_maps(stack, settings, dims), self._open_t1(stack, dims))
