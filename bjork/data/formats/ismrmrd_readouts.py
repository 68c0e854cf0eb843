"""One ISMRMRD measurement's header and readouts, and how HDF5 stores them.

Every field is read by its name, because writers differ in how they pad a readout's header.
"""

import enum
import functools
from abc import ABC, abstractmethod

import h5py
import numpy as np

from bjork.core.errors import BjorkError
from bjork.data.arrays.contents import Header, readable_errors
from bjork.data.formats.ismrmrd_header import StoredHeader, parse_header
from bjork.data.raw.data import MAX_READOUTS, Noise

BLOCK = 1024  # readouts whose headers are read at once


class Flag(enum.IntEnum):
    """As the specification numbers them. 1 to 18 and 25 only mark the ends of loops, and 57 to 64 are the user's."""

    NOISE = 19
    CALIBRATION = 20
    CALIBRATION_AND_IMAGING = 21
    REVERSE = 22
    NAVIGATION = 23
    PHASE_CORRECTION = 24
    HP_FEEDBACK = 26
    DUMMY = 27
    RT_FEEDBACK = 28
    SURFACE_COIL_CORRECTION = 29
    PHASE_STABILISATION_REFERENCE = 30
    PHASE_STABILISATION = 31


class StoredReadouts(ABC):
    """The samples stay in their file until they are read."""

    xml: StoredHeader

    @property
    @abstractmethod
    def heads(self) -> np.ndarray:
        """The readouts' headers, as a table with the specification's names."""

    def header(self, encoding: int) -> Header:
        return parse_header(self.xml, encoding)

    @abstractmethod
    def stored(self, number: int, field: str) -> np.ndarray:
        """Read a readout's ``data`` or ``traj``, as a row of real numbers."""

    def flagged(self, *flags: int) -> np.ndarray:
        mask = np.uint64(sum(1 << (flag - 1) for flag in flags))
        return self.heads["flags"] & mask != 0

    def counters(self, *names: str) -> np.ndarray:
        """Give ``(readout, counter)`` values."""
        return np.stack([self.heads["idx"][name].astype(int) for name in names], 1)

    def _values(self, number: int, field: str, per_sample: int) -> np.ndarray:
        with readable_errors():
            values = np.asarray(self.stored(int(number), field), np.float32)
        if values.size != int(self.heads[number]["number_of_samples"]) * per_sample:
            raise BjorkError(f"readout {number} is shorter or longer than its header says")
        return values

    def samples(self, number: int) -> np.ndarray:
        """Read ``(coil, sample)`` values in the order of time."""
        coils = int(self.heads[number]["active_channels"])
        if not coils:
            raise BjorkError(f"readout {number} has no coils")
        return self._values(number, "data", 2 * coils).view(np.complex64).reshape(coils, -1)

    def positions(self, number: int) -> np.ndarray:
        """Read ``(sample, coordinate)`` positions. The format does not fix their unit."""
        axes = int(self.heads[number]["trajectory_dimensions"])
        return self._values(number, "traj", axes).reshape(-1, axes)

    def dwell_s(self, number: int) -> float | None:
        dwell_us = round(float(self.heads["sample_time_us"][number]), 6)
        return dwell_us / 1e6 if 0 < dwell_us < np.inf else None

    def noise(self) -> Noise:
        numbers = np.flatnonzero(self.flagged(Flag.NOISE)).tolist()
        readouts = []
        for number in numbers:
            head = self.heads[number]
            end = int(head["number_of_samples"]) - int(head["discard_post"])
            readouts.append(self.samples(number)[:, int(head["discard_pre"]) : max(end, 0)])
        return Noise(readouts, self.dwell_s(numbers[0]) if readouts else None)


class _Group(StoredReadouts):
    """One measurement's HDF5 group. Its readouts' headers are read when they are first needed."""

    def __init__(self, group: h5py.Group) -> None:
        self.xml = group["xml"]
        self.rows = group["data"]

    @functools.cached_property
    def heads(self) -> np.ndarray:
        count = len(self.rows)
        if not 0 < count <= MAX_READOUTS:
            raise BjorkError(f"it declares {count} readouts; the limit is {MAX_READOUTS}")
        blocks = [self.rows[start : start + BLOCK]["head"].copy() for start in range(0, count, BLOCK)]
        return np.concatenate(blocks)

    def stored(self, number: int, field: str) -> np.ndarray:
        return self.rows[number][field]


def hdf5_measurements(file: h5py.File) -> dict[str, StoredReadouts]:
    """List the measurements by their groups' names, with ``dataset_10`` after ``dataset_9``."""
    groups: dict[str, StoredReadouts] = {}
    for name in sorted(file, key=lambda name: (len(name), name)):
        group = file.get(name)
        if isinstance(group, h5py.Group) and "xml" in group and "data" in group:
            groups[name] = _Group(group)
    return groups
