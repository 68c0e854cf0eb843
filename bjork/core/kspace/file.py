"""The ``trajectory.h5`` format, which holds all that a ``Trajectory`` is made of."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Self

import h5py
import numpy as np
from pydantic import ValidationError

from bjork.core.errors import BjorkError
from bjork.core.files import atomic
from bjork.core.orientation import is_orientation
from bjork.core.settings import Geometry, size_fault

FORMAT_VERSION = 1
TRAJECTORY_FILE = "trajectory.h5"
PLAYED_SUFFIX = ".played.h5"
CHUNK_BYTES = 2**20  # of k, under one checksum
INDEX_BYTES = 100  # for each chunk
ATTRIBUTE_BYTES = 11_000  # room for all but k
REQUIRED_ATTRIBUTES = ("format_version", "dwell_s", "fov_m", "matrix")


class TrajectoryFields(NamedTuple):
    k: np.ndarray
    dwell_s: float
    geometry: Geometry
    timing_us: tuple[float, ...] | None
    learned_for: Mapping[str, Any] | None
    orientation: str = ""
    played_oversampling: int | None = None

    @classmethod
    def of(cls, trajectory: object) -> Self:
        return cls._make(getattr(trajectory, name) for name in cls._fields)


def _require_space(stream: BinaryIO, size: int) -> None:
    """HDF5 does not recover from a full disk, so zeros of that size are written first, and then taken back."""
    zeros = bytes(min(size, 2**20))
    while stream.tell() < size:
        stream.write(zeros)
    stream.seek(0)
    stream.truncate()


def _shots_per_chunk(k: np.ndarray) -> int:
    return min(len(k), max(1, CHUNK_BYTES // k[0].nbytes))


def _stored_bytes(k: np.ndarray) -> int:
    """The last chunk is as large as the others."""
    shots = _shots_per_chunk(k)
    return math.ceil(len(k) / shots) * (shots * k[0].nbytes + INDEX_BYTES)


def _write(file: h5py.File, fields: TrajectoryFields, notes: Mapping[str, str | float]) -> None:
    chunk = (_shots_per_chunk(fields.k), *fields.k.shape[1:])
    file.create_dataset("k", data=fields.k, chunks=chunk, fletcher32=True)
    file.attrs.update(
        format_version=FORMAT_VERSION,
        dwell_s=fields.dwell_s,
        fov_m=fields.geometry.fov_m,
        matrix=np.array(fields.geometry.matrix),
        **notes,
    )
    if fields.timing_us is not None:
        file.attrs["timing_us"] = fields.timing_us
    if fields.learned_for is not None:
        file.attrs["learned_for"] = json.dumps(dict(fields.learned_for))
    if fields.orientation:
        file.attrs["orientation"] = fields.orientation
    if fields.played_oversampling:
        file.attrs["played_oversampling"] = fields.played_oversampling


def write_fields(path: Path, fields: TrajectoryFields, **notes: str | float) -> None:
    with atomic(path) as scratch, scratch.open("w+b") as stream:
        _require_space(stream, _stored_bytes(fields.k) + ATTRIBUTE_BYTES)
        with h5py.File(stream, "w") as file:
            _write(file, fields, notes)


def _geometry(file: h5py.File) -> Geometry:
    matrix = np.ravel(file.attrs["matrix"]).tolist()
    fov_m = np.ravel(file.attrs["fov_m"])
    fov_mm = (fov_m.astype(float) * 1000).round(9)
    try:
        return Geometry(matrix=matrix, fov_mm=fov_mm.tolist())
    except ValidationError as error:
        raise BjorkError(f"matrix={matrix} with fov_m={fov_m.tolist()} is no 2D or 3D image in metres") from error


def _learned_for(file: h5py.File) -> dict[str, Any] | None:
    if "learned_for" not in file.attrs:
        return None
    try:
        keys = json.loads(file.attrs["learned_for"])
    except (ValueError, TypeError):
        keys = None
    if not isinstance(keys, dict):
        raise BjorkError("its attribute learned_for does not hold a scanner's keys as JSON")
    return keys


def _parse(file: h5py.File) -> TrajectoryFields:
    k = file.get("k")
    if not isinstance(k, h5py.Dataset):
        raise BjorkError("it has no dataset k, so it is damaged or no trajectory")
    missing = [name for name in REQUIRED_ATTRIBUTES if name not in file.attrs]
    if missing:
        raise BjorkError(f"it lacks the attribute {', '.join(missing)}")
    version = np.asarray(file.attrs["format_version"]).item()
    if version != FORMAT_VERSION:
        raise BjorkError(f"its format_version is {version}, and this release of Bjork reads {FORMAT_VERSION}")
    if k.ndim != 3 or k.shape[2] > 3 or k.dtype.kind not in "fiu":
        raise BjorkError(f"k must hold real numbers (shots, samples, dims), but is {k.dtype} {k.shape}")
    if fault := size_fault(*k.shape[:2]):
        raise BjorkError(fault)

    geometry = _geometry(file)
    dwell_s = float(np.asarray(file.attrs["dwell_s"]).item())
    timing_us = np.ravel(file.attrs.get("timing_us", [])).astype(float)
    # Earlier releases let a note have this name, and any value.
    letters = str(file.attrs.get("orientation", ""))
    orientation = letters if is_orientation(letters, geometry.dims) else ""
    is_played = file.filename.endswith(PLAYED_SUFFIX)  # in earlier releases, only the name tells
    played_oversampling = max(0, int(file.attrs.get("played_oversampling", is_played))) or None
    timing = tuple(timing_us.tolist()) or None
    return TrajectoryFields(k[()], dwell_s, geometry, timing, _learned_for(file), orientation, played_oversampling)


def read_fields(path: Path) -> TrajectoryFields:
    """Read a trajectory. The errors leave it to the caller to name the file."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            return _parse(file)
    except (BjorkError, MemoryError):
        raise
    except Exception as error:  # h5py raises almost any type on a damaged file
        raise BjorkError(
            f"it is not a readable trajectory.h5: it is damaged, or in a format for bjork convert ({error})"
        ) from error


def is_trajectory_file(path: Path) -> bool:
    try:
        with h5py.File(path, "r", locking=False) as file:
            return "k" in file and all(name in file.attrs for name in REQUIRED_ATTRIBUTES)
    except (OSError, RuntimeError, KeyError):
        return False
