"""Reads fastMRI's HDF5 layout, and its extension to volumes."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from bjork.errors import BjorkError
from bjork.formats.header import read_header
from bjork.formats.scan import Scan


def _read(file: h5py.File) -> Scan:
    """``kspace`` is ``(slice, x, y)``, ``(slice, coil, x, y)`` or ``(volume, coil, x, y, z)``."""
    if "kspace" not in file:
        raise BjorkError("it has no kspace dataset, and is not an ISMRMRD file")
    kspace = file["kspace"]
    if not isinstance(kspace, h5py.Dataset) or kspace.ndim not in (3, 4, 5):
        raise BjorkError("its kspace is not (slice, coil, x, y), (slice, x, y) or (volume, coil, x, y, z)")
    if kspace.dtype.kind != "c":
        raise BjorkError(f"its kspace is {kspace.dtype}, not complex")
    header = read_header(file.get("ismrmrd_header", file.attrs.get("ismrmrd_header")))
    coils, *shape = (1, *kspace.shape[1:]) if kspace.ndim == 3 else kspace.shape[1:]
    if "fov_mm" in file.attrs and header.encoded_fov_mm is None:
        fov_mm = np.ravel(file.attrs["fov_mm"]).astype(float)
        if len(fov_mm) not in (1, len(shape)) or not np.all((fov_mm > 0) & np.isfinite(fov_mm)):
            raise BjorkError(f"its fov_mm attribute needs {len(shape)} positive values")
        header = dataclasses.replace(header, encoded_fov_mm=tuple(np.broadcast_to(fov_mm, len(shape))))
    if acquisition := file.attrs.get("acquisition"):
        name = acquisition.decode(errors="replace") if isinstance(acquisition, bytes) else str(acquisition)
        header = dataclasses.replace(header, protocol=name)
    return Scan(len(kspace), coils, tuple(shape), header, lambda index: kspace[index].reshape(coils, *shape))


@contextmanager
def open_scan(path: Path) -> Iterator[Scan]:
    with h5py.File(path, "r", locking=False) as file:
        yield _read(file)
