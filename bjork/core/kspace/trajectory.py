"""The trajectory that every part of Bjork takes and gives."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from bjork.core.errors import BjorkError
from bjork.core.kspace.clock import SampleClock, ShotTiming, shot_batches
from bjork.core.kspace.file import TRAJECTORY_FILE, TrajectoryFields, read_fields, write_fields
from bjork.core.orientation import is_orientation
from bjork.core.settings import Geometry, Settings, size_fault

if TYPE_CHECKING:
    from matplotlib.figure import Figure


STRAIGHT_PER_FOV = 0.05  # how far a line may stray
PROBED_SHOTS = 64


class Acceleration(NamedTuple):
    """The size of one image's scan.

    Attributes:
        samples: those of all readouts, without an ADC's oversampling.
        readout_axis: the one that the Cartesian lines run along.
    """

    matrix: tuple[int, ...]
    shots: int
    samples: float
    readout_axis: int = 0

    @property
    def _lines(self) -> int:
        return math.prod(self.matrix) // self.matrix[self.readout_axis]

    @property
    def in_shots(self) -> float:
        """The Cartesian lines over the shots."""
        return self._lines / self.shots

    @property
    def in_samples(self) -> float:
        """The voxels over the samples. This is the R of the g-factor."""
        return math.prod(self.matrix) / self.samples

    def __str__(self) -> str:
        shots = f"{self.in_shots:.1f}× in shots ({self.shots:,} for {self._lines:,} Cartesian lines)"
        return f"{shots}, {self.in_samples:.2f}× in samples"


def duration_text(seconds: float | None) -> str:
    if seconds is None:
        return "unknown"
    if seconds < 60:
        return f"{seconds:.3f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s"


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """The positions in k-space that a scan samples.

    Attributes:
        k: float64 ``(shots, samples, dims)`` in 1/m. ``k[..., d]`` belongs to image axis ``d``. A tensor is copied.
        dwell_s: the time between samples, in s.
        geometry: the matrix and the field of view that it is meant for.
        timing_us: the lengths of the ramps and pauses around each readout, in µs, if it was made for them. That is so
            under a limit on PNS or on the acoustic bands. ``check`` and ``export`` try them first. It is a named
            tuple, with fields such as ``prewinder_ramp`` and ``te_pause``.
        learned_for: the keys of the ``Scanner`` that it was learned for, which may be given as that object. ``check``
            and ``export`` use them unless they are given another scanner.
        orientation: where each axis pointed in the scans that it was learned on, such as ``PSR``, if they told.
            ``export`` says from it how to turn the field of view.
        played_oversampling: set only on the positions that a sequence plays, which are in the order of time. It is the
            number of their samples for each one of the design. A changed copy loses it.

    Examples:
        >>> import bjork
        >>> import numpy as np
        >>> k = np.linspace([-100, 0], [100, 0], 64)[None]  # one straight shot
        >>> line = bjork.Trajectory(k, dwell_s=10e-6, geometry=bjork.Geometry(matrix=64, fov_mm=320))
        >>> print(line.omega.max().round(2))
        3.14
    """

    k: np.ndarray
    dwell_s: float
    geometry: Geometry
    timing_us: tuple[float, ...] | None = None
    learned_for: Mapping[str, Any] | None = None
    orientation: str = ""
    played_oversampling: int | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        given: Any = self.k
        k = np.asarray(given.detach().cpu() if hasattr(given, "detach") else given)
        self._check(k)
        object.__setattr__(self, "k", np.array(k, np.float64, order="C"))
        if self.timing_us is not None and len(self.timing_us) == len(ShotTiming._fields):
            object.__setattr__(self, "timing_us", ShotTiming(*self.timing_us))
        scanner: Any = self.learned_for
        if isinstance(scanner, Settings):
            object.__setattr__(self, "learned_for", scanner.model_dump(mode="json"))

    @classmethod
    def without_copy(cls, fields: TrajectoryFields) -> Self:
        """Take over an array that nobody else holds or changes, since a copy would double the memory."""
        arguments = fields._asdict()
        k = np.ascontiguousarray(arguments.pop("k"), np.float64)
        played_oversampling = arguments.pop("played_oversampling")
        trajectory = cls(k[:1], **arguments)
        trajectory._check(k)
        object.__setattr__(trajectory, "k", k)
        object.__setattr__(trajectory, "played_oversampling", played_oversampling)
        return trajectory

    def _check(self, k: np.ndarray) -> None:
        dims = self.geometry.dims
        has_axes = k.ndim == 3 and k.shape[2] == dims
        if not has_axes or not len(k) or k.shape[1] < 3:
            raise BjorkError(f"k must be (shots, 3 or more samples, {dims}), not {k.shape}")
        if fault := size_fault(*k.shape[:2]):
            raise BjorkError(fault)
        if k.dtype.kind not in "fiu":
            raise BjorkError(f"k must hold real numbers, not {k.dtype}")
        if not np.isfinite(k).all():
            raise BjorkError("k holds NaN or infinite values")
        if self.orientation and not is_orientation(self.orientation, dims):
            raise BjorkError(f"orientation is {self.orientation[:9]!r}, and takes one of RLAPSI for each axis")
        if not 1e-8 <= self.dwell_s <= 1e-3:
            raise BjorkError(f"dwell_s is {self.dwell_s:g}, which is not a dwell time in seconds")

    def __repr__(self) -> str:
        shots, samples, _ = self.k.shape
        return f"Trajectory({shots} shots × {samples} samples at {self.dwell_s * 1e6:g} µs, for {self.geometry})"

    @property
    def omega(self) -> np.ndarray:
        """``(shots, samples, dims)`` in rad/voxel, as ``SenseNufft`` takes it."""
        return self.k * self.geometry.radians_per_k

    @property
    def clock(self) -> SampleClock:
        """The samples at which ``k`` is given. The gradients and an exported ADC have clocks of their own."""
        return SampleClock(self.k.shape[1], self.dwell_s)

    @property
    def readout_axis(self) -> int | None:
        """The axis along which all shots run under one constant gradient, as lines and waves do. It may be None."""
        k_per_fov = self.k[:: math.ceil(len(self.k) / PROBED_SHOTS)] * self.geometry.fov_m
        ramps = np.linspace(k_per_fov[0, 0], k_per_fov[0, -1], self.clock.samples)
        is_shared = np.abs(k_per_fov - ramps).max((0, 1)) <= STRAIGHT_PER_FOV
        (axes,) = np.nonzero(is_shared & (np.ptp(ramps, axis=0) >= 1))
        return int(axes[0]) if len(axes) == 1 else None

    @property
    def acceleration(self) -> Acceleration:
        """Over a fully sampled Cartesian scan, ``in_shots`` and ``in_samples``."""
        shots, samples, _ = self.k.shape
        return Acceleration(self.geometry.matrix, shots, shots * samples, self.readout_axis or 0)

    @property
    def times_s(self) -> np.ndarray:
        """``(shots, samples)``: each sample's time from the first of its shot, in s."""
        return np.tile(self.clock.times_s, (len(self.k), 1))

    def at(self, times_s: np.ndarray) -> np.ndarray:
        """Give the positions at any times, as ``(shots, time, dims)`` in 1/m. This is the curve that ``export`` plays.

        Args:
            times_s: ``(time,)`` in s, counted from a shot's first sample.
        """
        from bjork.core.kspace.curve import along_samples, curve_matrix  # scipy is slow to import

        return along_samples(curve_matrix(self.clock, np.asarray(times_s, float)), self.k)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        """Read Bjork's own format. ``bjork.read_trajectory`` reads any format.

        Args:
            path: a ``trajectory.h5`` file, or the run folder that holds it.
        """
        path = Path(path).expanduser()
        if path.is_dir():
            path = path / TRAJECTORY_FILE
        if not path.exists():
            raise BjorkError(f"{path} does not exist")
        try:
            return cls.without_copy(read_fields(path))
        except (ValueError, TypeError) as error:
            raise BjorkError(f"{path}: {error}") from error

    def save(self, path: str | os.PathLike[str], **notes: str | float) -> None:
        """Write Bjork's own format. ``bjork.write_trajectory`` writes any format.

        Args:
            path: an ``.h5`` file.
            notes: further attributes to store in it.
        """
        path = Path(path).expanduser()
        if path.suffix.lower() not in (".h5", ".hdf5"):
            raise BjorkError(f"{path} must end in .h5; bjork.write_trajectory and bjork.export write other formats")
        write_fields(path, TrajectoryFields.of(self), **notes)

    def plot(self, axes: Any = None) -> "Figure":
        """Draw the shots in 1/m.

        Args:
            axes: matplotlib's, and 3D ones for a 3D trajectory. The default is a new pyplot figure.
        """
        from bjork.core.kspace.plot import draw_shots, new_axes, shots_drawn

        axes = axes or new_axes(self.geometry.dims)
        draw_shots(axes, self.k, self.geometry)
        if note := shots_drawn(self.k):
            axes.set_title(note, loc="right", fontsize=8)
        for number, name in enumerate("xyz"[: self.geometry.dims]):
            axes.set(**{f"{name}label": f"$k_{number}$ (1/m)"})
        return axes.figure

    def distance_per_fov(self, other: "Trajectory") -> float:
        """Find the largest distance between a sample and its twin in another trajectory, in units of 1/FOV.

        Args:
            other: a trajectory of the same size. Or one of the two is the other as a finer ADC samples it.
        """
        from bjork.core.kspace.curve import along_samples, curve_matrix  # scipy is slow to import

        coarse, fine = sorted([self, other], key=lambda trajectory: trajectory.k.shape[1])
        factor, left_over = divmod(fine.k.shape[1], coarse.k.shape[1])
        if left_over or len(coarse.k) != len(fine.k):
            raise BjorkError(f"trajectories of {self.k.shape} and {other.k.shape} have no twin samples")
        at_fine = curve_matrix(coarse.clock, coarse.clock.oversampled_times_s(factor))
        fov_squared = np.square(self.geometry.fov_m)
        largest_squared = 0.0
        for shots in shot_batches(*fine.k.shape[:2]):
            twins = coarse.k[shots] if factor == 1 else along_samples(at_fine, coarse.k[shots])
            distances_squared = np.square(fine.k[shots] - twins) @ fov_squared
            largest_squared = max(largest_squared, float(distances_squared.max()))
        return math.sqrt(largest_squared)

    def require_geometry(self, geometry: Geometry, name: str) -> None:
        """Refuse to use the trajectory for another field of view or matrix.

        Args:
            geometry: the grid that it is to be used for.
            name: what the message calls the trajectory.
        """
        if not self.geometry.matches(geometry):
            raise BjorkError(
                f"{name} is for a matrix and field of view of {self.geometry}, but the experiment has "
                f"{geometry}; set image.matrix and image.fov_mm, or restate the file with bjork convert"
            )
