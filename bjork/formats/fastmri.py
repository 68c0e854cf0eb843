"""Reads fastMRI's HDF5 layout, and its extension to volumes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from bjork.errors import BjorkError
from bjork.formats.header import Header, read_header
from bjork.formats.layout import scan_of, stated_axes, with_fov
from bjork.formats.scan import Measurements, Scan
from bjork.formats.settings import ScanHints

AXES = {3: ["slice", "x", "y"], 4: ["slice", "coil", "x", "y"], 5: ["slice", "coil", "x", "y", "z"]}


def _header(file: h5py.File) -> Header:
    header = read_header(file.get("ismrmrd_header", file.attrs.get("ismrmrd_header")))
    if acquisition := file.attrs.get("acquisition"):
        name = acquisition.decode(errors="replace") if isinstance(acquisition, bytes) else str(acquisition)
        return replace(header, protocol=name)
    return header


def _with_omitted_lines(scan: Scan) -> Scan:
    """A partial-Fourier scan may be stored as its acquired lines alone. The others are zeros."""
    header, lines = scan.header, scan.shape[1]
    if header.encoded_matrix is None or header.centre_line is None or header.acquired_lines != lines:
        return scan
    omitted = int(header.encoded_matrix[1]) - lines
    if not 0 < omitted < lines or abs(header.centre_line - lines // 2) <= 2:
        return scan
    padding = [(0, omitted if axis == 1 else 0) for axis in range(-1, len(scan.shape))]
    shape = (scan.shape[0], lines + omitted, *scan.shape[2:])
    return replace(scan, shape=shape, read=lambda index: np.pad(scan.read(index), padding))


def _read(file: h5py.File, hints: ScanHints) -> Scan:
    name = hints.variable if hints.variable and hints.variable in file else "kspace"
    if name not in file:
        raise BjorkError("it has no kspace dataset, and is not an ISMRMRD file; data.variable names another dataset")
    array = file[name]
    axes = (stated_axes(array.shape, hints) or AXES.get(array.ndim)) if isinstance(array, h5py.Dataset) else None
    if axes is None:
        raise BjorkError(f"its {name} is not (slice, coil, x, y), (slice, x, y) or (volume, coil, x, y, z)")
    if array.dtype.kind != "c" and "complex" not in axes and hints.domain != "image":
        raise BjorkError(f"its {name} is {array.dtype}, not complex; see data.axes and data.domain")
    scan = scan_of(array, axes, _header(file), name=name, domain="kspace" if name == "kspace" else "auto")
    header = with_fov(scan.header, file.attrs.get("fov_mm"), len(scan.shape))
    return _with_omitted_lines(replace(scan, header=header)) if len(scan.shape) > 1 else scan


@contextmanager
def open_scans(path: Path, hints: ScanHints, dims: int) -> Iterator[Measurements]:
    with h5py.File(path, "r", locking=False) as file:
        yield [_read(file, hints)]
