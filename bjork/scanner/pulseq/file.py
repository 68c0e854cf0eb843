"""All that a Pulseq file holds, as tables.

Its shapes stay packed, since a file of a few bytes can unpack to millions of samples.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from pypulseq.compress_shape import compress_shape

from bjork.core.errors import BjorkError

_OFFSETS = "offset_ppm phase_rad_per_MHz offset_hz phase_rad"
# For each heading, the columns since each minor version.
_COLUMNS = {
    "[RF]": {
        2: "amplitude_hz magnitude_shape phase_shape delay_s offset_hz phase_rad",
        4: "amplitude_hz magnitude_shape phase_shape time_shape delay_s offset_hz phase_rad",
        5: f"amplitude_hz magnitude_shape phase_shape time_shape centre_s delay_s {_OFFSETS} use",
    },
    "[GRADIENTS]": {
        2: "amplitude_hz_per_m shape delay_s",
        4: "amplitude_hz_per_m shape time_shape delay_s",
        5: "amplitude_hz_per_m first_hz_per_m last_hz_per_m shape time_shape delay_s",
    },
    "[TRAP]": {2: "amplitude_hz_per_m rise_s flat_s fall_s delay_s"},
    "[ADC]": {
        2: "samples dwell_s delay_s offset_hz phase_rad",
        5: f"samples dwell_s delay_s {_OFFSETS} phase_shape",
    },
}
# The seconds that 1 stands for in a file
UNITS = {"centre_s": 1e-6, "delay_s": 1e-6, "rise_s": 1e-6, "flat_s": 1e-6, "fall_s": 1e-6, "dwell_s": 1e-9}
EXTENSION_COLUMNS: dict[str, tuple[Callable[[str], Any], ...]] = {
    "LABELSET": (int, str),  # the value, and the label
    "LABELINC": (int, str),
    "TRIGGERS": (int, int, float, float),  # the type, the channel, and the delay and the duration in µs
    "DELAYS": (int, float, float, str),  # a soft delay's number, its offset in µs, its factor and its hint
    "ROTATIONS": (float, float, float, float),  # a quaternion, with its scalar part first
}

MAX_SHAPE_SAMPLES = 2**24
LARGEST_VALUE = 1e15
DECIMALS = 7  # those of single precision, in which an interpreter holds a shape

HALF_RASTER = -1  # in place of a gradient's time shape: it has two samples in each raster step


def _table_type(columns: str) -> np.dtype:
    kinds = {"shape": int, "samples": int, "use": "U1"}  # by a name's last word
    return np.dtype([(name, kinds.get(name.rpartition("_")[2], float)) for name in columns.split()])


PULSE = _table_type(_COLUMNS["[RF]"][5])
# A gradient without a shape is a trapezoid. Its first and last values are NaN where an old file does not state them.
GRADIENT = _table_type(f"{_COLUMNS['[GRADIENTS]'][5]} rise_s flat_s fall_s")
ADC = _table_type(_COLUMNS["[ADC]"][5])
BLOCK = np.dtype(
    [("duration_s", float), ("rf", np.int32), ("gradients", np.int32, 3), ("adc", np.int32), ("extensions", np.int32)]
)
USES = {use[0]: use for use in ("excitation", "refocusing", "inversion", "saturation", "preparation", "other")}
USES["u"] = "undefined"
RASTER_DEFINITIONS = ("GradientRasterTime", "RadiofrequencyRasterTime", "AdcRasterTime", "BlockDurationRaster")


def columns_of(heading: str, version: tuple[int, int]) -> list[str]:
    since = max(minor for minor in _COLUMNS[heading] if minor <= version[1])
    return _COLUMNS[heading][since].split()


class ShapeSummary(NamedTuple):
    samples: int
    first: float
    last: float
    lowest: float
    highest: float


class Shape(NamedTuple):
    """If it is packed, its differences are stored, with a run of one value as ``value, value, more``."""

    samples: int
    stored: np.ndarray
    is_packed: bool

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        """Pack samples, if that makes them much shorter. ``values`` are ``(samples,)``, rounded to ``DECIMALS``."""
        repeats = np.count_nonzero(np.abs(np.diff(values, 2)) < 10.0**-DECIMALS / 2)
        if repeats < len(values) / 2:
            return cls(len(values), values.copy(), is_packed=False)
        stored = compress_shape(values).data
        return cls(len(values), stored, is_packed=len(stored) != len(values))

    def unpacked_if_small(self) -> Self:
        """Unpack a shape that packing has hardly shortened, so that this is done only once."""
        if self.is_packed and 0 < self.samples <= 2 * len(self.stored) and np.isfinite(self.stored).all():
            return self._replace(stored=self.values(), is_packed=False)
        return self

    def _runs(self) -> tuple[np.ndarray, np.ndarray]:
        """Each difference, and how often it stands in a row."""
        stored = self.stored
        counts = np.ones(len(stored))
        next_free = 0
        for start in np.flatnonzero(stored[1:] == stored[:-1]).tolist():
            if start < next_free:  # a run's count may happen to equal its neighbour
                continue
            next_free = start + 3
            more = stored[start + 2] if next_free <= len(stored) else -1
            if more < 0 or more % 1:
                raise BjorkError("a packed shape has a run without a whole count")
            counts[start:next_free] = more + 2, 0, 0
        if counts.sum() != self.samples:
            raise BjorkError(f"a shape of {self.samples:,} samples unpacks to {counts.sum():,.0f}")
        is_run = counts > 0
        return stored[is_run], counts[is_run].astype(int)

    def values(self) -> np.ndarray:
        if not self.is_packed:
            return self.stored
        differences, counts = self._runs()
        return np.repeat(differences, counts).cumsum()

    def summary(self) -> ShapeSummary:
        """Find the ends and the extremes without unpacking. A damaged shape raises an error."""
        if not 0 < self.samples <= MAX_SHAPE_SAMPLES:
            raise BjorkError(f"a shape has {self.samples} samples")
        first = float(self.stored[0])
        corners = self.stored
        if self.is_packed and (np.abs(corners) < LARGEST_VALUE).all():
            differences, counts = self._runs()
            corners = (differences * counts).cumsum()
        lowest, highest = corners.min(initial=first), corners.max(initial=first)
        if not -LARGEST_VALUE < lowest <= highest < LARGEST_VALUE:
            raise BjorkError("a shape holds NaN or infinite values")
        return ShapeSummary(self.samples, first, corners[-1], lowest, highest)


NO_SHAPE = Shape(1, np.zeros(1), is_packed=False)


class Rasters(NamedTuple):
    """The units of a file's times, in the order of ``RASTER_DEFINITIONS``. Before Pulseq 1.4 they were fixed."""

    gradient_s: float = 10e-6
    rf_s: float = 1e-6
    adc_s: float = 0.1e-6
    block_s: float = 10e-6


class Extension(NamedTuple):
    """One entry in a block's list: a row of its kind's table, and the next entry's number or 0."""

    name: str
    values: tuple[Any, ...]
    following: int


def numbered_rows(columns: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows of a table. The result is each row's number, and the first row of each number."""
    numbers = firsts = np.zeros(1, int)
    for column in columns:
        distinct, in_column = np.unique(column, return_inverse=True)
        _, firsts, numbers = np.unique(numbers * len(distinct) + in_column, return_index=True, return_inverse=True)
    return numbers, firsts


@dataclass(eq=False)
class PulseqFile:
    """The tables have the types ``BLOCK``, ``PULSE``, ``GRADIENT`` and ``ADC``."""

    version: tuple[int, int]  # the major and the minor number
    definitions: dict[str, Any]  # each as a text, one number or an array of numbers
    rasters: Rasters
    blocks: np.ndarray
    pulses: np.ndarray
    gradients: np.ndarray
    adcs: np.ndarray
    shapes: list[Shape]
    extensions: dict[int, Extension]  # the entries of all blocks' lists, by their numbers
    signature: str = ""  # the hash that the file states, in lower case
    faults: list[str] = field(default_factory=list)  # what its text shows that no interpreter may play, a phrase each
    warnings: list[str] = field(default_factory=list)  # what its text shows that some may not, a sentence each
    # What was assumed in reading it, and matters for its positions in k-space, a sentence each.
    remarks: list[str] = field(default_factory=list)
    gamma_hz_per_T: float | None = None  # the nucleus that it was made for, where that is known

    @cached_property
    def shape_summaries(self) -> np.ndarray:
        """A table with the fields of ``ShapeSummary``, and a row for each shape."""
        columns = [(name, float) for name in ShapeSummary._fields]
        return np.array([shape.summary() for shape in self.shapes], columns)

    @cached_property
    def _distinct_lists(self) -> tuple[list[list[Extension]], np.ndarray]:
        starts, of_block = np.unique(self.blocks["extensions"], return_inverse=True)
        return [self._list_from(start) for start in starts.tolist()], of_block

    def _list_from(self, number: int) -> list[Extension]:
        entries = []
        while number:
            if number not in self.extensions:
                raise BjorkError(f"the entry {number} of [EXTENSIONS] is used, but not defined")
            entries.append(self.extensions[number])
            number = entries[-1].following
            if len(entries) > len(self.extensions):
                raise BjorkError("a list of extensions runs in a circle")
        return entries

    def from_extensions(self, function: Callable[[list[Extension]], Any]) -> np.ndarray:
        """Give a function's number or row of numbers for each block. It is called once for each distinct list."""
        lists, of_block = self._distinct_lists
        return np.array([function(entries) for entries in lists])[of_block]

    def extensions_of(self, block: int) -> list[Extension]:
        lists, of_block = self._distinct_lists
        return lists[of_block[block]]

    def has_extension(self, name: str) -> bool:
        return any(entry.name == name for entry in self.extensions.values())
