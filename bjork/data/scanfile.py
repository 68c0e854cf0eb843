"""Opens a scan file of any format, with the user's own coil maps."""

import hashlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType

from bjork.data.settings import Preparation
from bjork.errors import BjorkError
from bjork.formats import fastmri
from bjork.formats.layout import with_fov
from bjork.formats.scan import LeftOut, Measurements, Scan
from bjork.formats.table import HDF5, format_of, suffix_of


def _reader(path: Path) -> ModuleType:
    return format_of(path, "scans") or fastmri  # a file that the user names may have any suffix


@dataclass(frozen=True)
class ScanFile:
    path: Path
    maps_path: Path | None = None

    def parts(self) -> list[Path]:
        """All files whose content counts, the scan's own first."""
        found = []
        for path in filter(None, (self.path, self.maps_path)):
            is_hdf5 = suffix_of(path) in HDF5  # whose format cannot be told without opening it
            found += [path, *([] if is_hdf5 else getattr(_reader(path), "companions", lambda _: [])(path))]
        return found

    def digests(self) -> list[str]:
        digests = []
        for path in self.parts():
            with path.open("rb") as stream:
                digests.append(hashlib.file_digest(stream, "sha256").hexdigest())
        return digests

    def _open_maps(self, stack: ExitStack, settings: Preparation, dims: int) -> Scan | None:
        if self.maps_path is None and settings.maps_variable is None:
            return None
        path = self.maps_path or self.path
        name = settings.maps_variable or ("maps" if suffix_of(path) in HDF5 else None)
        hints = settings.model_copy(update={"variable": name, "domain": "image"})
        try:
            maps = stack.enter_context(_reader(path).open_scans(path, hints, dims))[0]
        except BjorkError as error:
            cause = str(error).replace("data.variable", "data.maps_variable")
            raise BjorkError(f"its coil maps in {path} cannot be used: {cause}") from error
        if not isinstance(maps, Scan) or (name and maps.name != name and (maps.name or path == self.path)):
            raise BjorkError(f"{path} has no coil maps named {name}; set data.maps_variable")
        return maps

    @contextmanager
    def opened(self, settings: Preparation, dims: int) -> Iterator[tuple[Measurements, Scan | None]]:
        """The file's measurements, and the user's maps for them."""
        with ExitStack() as stack:
            found = stack.enter_context(_reader(self.path).open_scans(self.path, settings, dims))
            measurements = [
                one if isinstance(one, LeftOut) else replace(one, header=with_fov(one.header, settings.fov_mm, dims))
                for one in found
            ]
            yield measurements, self._open_maps(stack, settings, dims)
