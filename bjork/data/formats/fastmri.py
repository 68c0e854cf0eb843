"""Reads fastMRI's HDF5 layout, and its extension to volumes."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from bjork.core.errors import BjorkError
from bjork.data.arrays.array_scans import SPACE, scan_of, stated_axes, with_fov
from bjork.data.arrays.contents import CartesianScan, Header, Measurements
from bjork.data.arrays.settings import ScanHints
from bjork.data.formats.ismrmrd_header import StoredHeader, parse_header, person_in_header

AXES = {3: ["slice", "x", "y"], 4: ["slice", "coil", "x", "y"], 5: ["slice", "coil", "x", "y", "z"]}


def _stored_header(file: h5py.File) -> StoredHeader:
    return file.get("ismrmrd_header", file.attrs.get("ismrmrd_header"))


def _attribute(file: h5py.File, name: str) -> str:
    value = file.attrs.get(name, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _header(file: h5py.File) -> Header:
    header = parse_header(_stored_header(file))
    return replace(header, protocol=_attribute(file, "acquisition") or header.protocol)


def _in_the_headers_order(axes: list[str], shape: tuple[int, ...], header: Header) -> list[str]:
    """Some converters store the readout last. That shows where only another axis has the header's length for it."""
    sizes = [size for name, size in zip(axes, shape) if name in SPACE]
    stated = list(header.encoded_matrix or ())[: len(sizes)]
    if not stated or sizes[0] == stated[0] or stated[0] not in sizes:
        return axes

    def misfit(order: tuple[int, ...]) -> float:
        return sum(abs(size - stated[axis]) for size, axis in zip(sizes, order))

    best = min(itertools.permutations(range(len(sizes))), key=misfit)
    return [*axes[: -len(sizes)], *(SPACE[axis] for axis in best)]


def _with_stored_readout(scan: CartesianScan) -> CartesianScan:
    """Some converters remove the readout's oversampling, and leave the header as it was."""
    header = scan.header
    if not (header.encoded_matrix and header.recon_matrix and header.encoded_fov_mm and header.recon_fov_mm):
        return scan
    if not header.recon_matrix[0] == scan.shape[0] < header.encoded_matrix[0]:
        return scan
    fov_mm = (header.recon_fov_mm[0], *header.encoded_fov_mm[1:])
    remark = "the readout has the length of the header's image, so its oversampling is taken as removed"
    return replace(scan, header=replace(header, encoded_fov_mm=fov_mm), remarks=(*scan.remarks, remark))


def _with_omitted_lines(scan: CartesianScan) -> CartesianScan:
    """A partial-Fourier scan may be stored as its acquired lines alone. The others are zeros."""
    header = scan.header
    samples, lines, *partitions = scan.shape
    if header.encoded_matrix is None or header.centre_line is None or header.acquired_lines != lines:
        return scan
    omitted = int(header.encoded_matrix[1]) - lines
    is_centred = abs(header.centre_line - lines // 2) <= 2
    if is_centred or not 0 < omitted < lines:
        return scan
    padding = [(0, 0)] * (1 + len(scan.shape))
    padding[2] = (0, omitted)  # after the coils and the samples
    shape = (samples, lines + omitted, *partitions)
    return replace(scan, shape=shape, read=lambda index: np.pad(scan.read(index), padding))


def _read(file: h5py.File, hints: ScanHints) -> CartesianScan:
    name = hints.variable if hints.variable and hints.variable in file else "kspace"
    if name not in file:
        raise BjorkError("it has no kspace dataset, and is not an ISMRMRD file; data.variable names another dataset")
    array = file[name]
    axes = None
    if isinstance(array, h5py.Dataset):
        axes = stated_axes(array.shape, hints) or AXES.get(array.ndim)
    if axes is None:
        raise BjorkError(f"its {name} is not (slice, coil, x, y), (slice, x, y) or (volume, coil, x, y, z)")
    if array.dtype.kind != "c" and "complex" not in axes and hints.domain != "image":
        raise BjorkError(f"its {name} is {array.dtype}, not complex; see data.axes and data.domain")

    domain = "kspace" if name == "kspace" else "auto"
    header = _header(file)
    ordered = axes if stated_axes(array.shape, hints) else _in_the_headers_order(axes, array.shape, header)
    remark = f"to fit the header, the axes are taken as 'data.axes=[{','.join(ordered)}]'"
    remarks = () if ordered == axes else (remark,)
    scan = _with_stored_readout(scan_of(array, ordered, header, name=name, domain=domain, remarks=remarks))
    dims = len(scan.shape)
    header = with_fov(scan.header, file.attrs.get("fov_mm"), dims)
    return _with_omitted_lines(replace(scan, header=header)) if dims > 1 else scan


@contextmanager
def open_scans(path: Path, hints: ScanHints, dims: int) -> Iterator[Measurements]:
    with h5py.File(path, "r", locking=False) as file:
        yield [_read(file, hints)]


def person_in(path: Path) -> list[str]:
    with h5py.File(path, "r", locking=False) as file:
        return [_attribute(file, "patient_id"), *person_in_header(_stored_header(file))]
