"""A trajectory, and the ``trajectory.h5`` format that stores it."""

import io
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from pydantic import ValidationError

from bjork.errors import BjorkError
from bjork.files import write_bytes
from bjork.settings import Geometry

FORMAT_VERSION = 1
MAX_VALUES = 2**28


@dataclass(frozen=True, eq=False)
class Trajectory:
    """``k`` is float64 ``(shots, samples, dims)`` in 1/m, and ``k[..., d]`` belongs to image axis ``d``."""

    k: np.ndarray
    dwell_s: float
    geometry: Geometry

    def __post_init__(self) -> None:
        if self.k.ndim != 3 or self.k.shape[2] != self.geometry.dims or not len(self.k) or self.k.shape[1] < 3:
            raise BjorkError(f"k must be (shots, 3 or more samples, {self.geometry.dims}), not {self.k.shape}")
        if not np.isfinite(self.k).all():
            raise BjorkError("k holds NaN or infinite values")
        if not 1e-8 <= self.dwell_s <= 1e-3:
            raise BjorkError(f"dwell_s is {self.dwell_s:g}, which is not a dwell time in seconds")

    def distance_per_fov(self, other: "Trajectory") -> float:
        """The largest distance between a sample and its twin in ``other``, in units of 1/FOV."""
        return float(np.linalg.norm((other.k - self.k) * self.geometry.fov_m, axis=-1).max())

    def require_geometry(self, geometry: Geometry, name: str) -> None:
        """Refuse to use the trajectory for another field of view or matrix."""
        if not self.geometry.matches(geometry):
            raise BjorkError(
                f"{name} is for a matrix and field of view of {self.geometry}, but the experiment has "
                f"{geometry}; set image.matrix and image.fov_mm, or restate the file with bjork convert"
            )


def write_trajectory(path: Path, trajectory: Trajectory, **notes: str | float) -> None:
    """Write ``trajectory.h5``. ``notes`` become optional attributes."""
    buffer = io.BytesIO()  # HDF5 does not recover from a full disk, so it never touches one
    with h5py.File(buffer, "w") as file:
        file["k"] = trajectory.k.astype(np.float64)
        file.attrs.update(
            format_version=FORMAT_VERSION,
            dwell_s=trajectory.dwell_s,
            fov_m=trajectory.geometry.fov_m,
            matrix=np.array(trajectory.geometry.matrix),
            **notes,
        )
    write_bytes(path, buffer.getbuffer())


def _parse(file: h5py.File) -> Trajectory:
    missing = [name for name in ("format_version", "dwell_s", "fov_m", "matrix") if name not in file.attrs]
    if not isinstance(k := file.get("k"), h5py.Dataset):
        raise BjorkError("it has no dataset k")
    if missing:
        raise BjorkError(f"it lacks the attribute {', '.join(missing)}")
    if (version := np.asarray(file.attrs["format_version"]).item()) != FORMAT_VERSION:
        raise BjorkError(f"its format_version is {version}, and this release of Bjork reads {FORMAT_VERSION}")
    if k.size > MAX_VALUES or k.dtype.kind not in "fiu":
        raise BjorkError(f"k must hold at most {MAX_VALUES} real numbers, but is {k.dtype} {k.shape}")
    matrix, fov_m = np.ravel(file.attrs["matrix"]).tolist(), np.ravel(file.attrs["fov_m"])
    try:
        geometry = Geometry(matrix=matrix, fov_mm=(fov_m.astype(float) * 1000).round(9).tolist())
    except ValidationError as error:
        raise BjorkError(f"matrix={matrix} with fov_m={fov_m.tolist()} is no 2D or 3D image in metres") from error
    return Trajectory(k[()].astype(np.float64), float(np.asarray(file.attrs["dwell_s"]).item()), geometry)


def read_trajectory(path: Path) -> Trajectory:
    """Read ``trajectory.h5``, or the one in a run folder."""
    path = path / "trajectory.h5" if path.is_dir() else path
    if not path.exists():
        raise BjorkError(f"{path} does not exist")
    try:
        with h5py.File(path, "r", locking=False) as file:
            return _parse(file)
    except OSError as error:
        raise BjorkError(
            f"{path} is not a readable trajectory.h5 (bjork convert reads other formats): {error}"
        ) from error
    except (ValueError, TypeError) as error:
        raise BjorkError(f"{path}: {error}") from error
