"""ISMRMRD measurements as a stream of messages, which ``siemens_to_ismrmrd`` writes since its version 1.3.

Each message is a 16-bit number for its kind, and then its content, all little-endian. The ismrmrd package can only
read a stream from its start, and would hold all samples in memory.
"""

import enum
import functools
import math
import os
import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bjork.core.errors import BjorkError
from bjork.core.notes import warn
from bjork.data.formats.ismrmrd_header import MAX_HEADER_BYTES, StoredHeader
from bjork.data.formats.ismrmrd_readouts import StoredReadouts
from bjork.data.raw.data import MAX_READOUTS


class Message(enum.IntEnum):
    CONFIG_FILE = 1
    CONFIG_TEXT = 2
    HEADER = 3
    CLOSE = 4
    TEXT = 5
    READOUT = 1008
    IMAGE = 1022
    WAVEFORM = 1026
    ARRAY = 1030


OPENING_MESSAGES = (Message.CONFIG_FILE, Message.CONFIG_TEXT, Message.HEADER, Message.TEXT)
CONFIG_FILE_BYTES = 1024
VALUE_BYTES = {1: 2, 2: 2, 3: 4, 4: 4, 5: 4, 6: 8, 7: 8, 8: 16}  # by the type of an image or an array
# Of these two headers, only what gives the content's size is unpacked.
IMAGE_HEAD = "<2xH12x3H12xH162xQ"  # the type, the matrix, the channels, and the length of the attributes
WAVEFORM_HEAD = "<28x2H8x"  # the samples and the channels
COUNTER_NAMES = "kspace_encode_step_1 kspace_encode_step_2 average slice contrast phase repetition set segment"
COUNTERS = np.dtype([*((name, "<u2") for name in COUNTER_NAMES.split()), ("user", "<u2", 8)])
HEAD = np.dtype(
    [
        ("version", "<u2"),
        ("flags", "<u8"),
        ("measurement_uid", "<u4"),
        ("scan_counter", "<u4"),
        ("acquisition_time_stamp", "<u4"),
        ("physiology_time_stamp", "<u4", 3),
        ("number_of_samples", "<u2"),
        ("available_channels", "<u2"),
        ("active_channels", "<u2"),
        ("channel_mask", "<u8", 16),
        ("discard_pre", "<u2"),
        ("discard_post", "<u2"),
        ("center_sample", "<u2"),
        ("encoding_space_ref", "<u2"),
        ("trajectory_dimensions", "<u2"),
        ("sample_time_us", "<f4"),
        ("position", "<f4", 3),
        ("read_dir", "<f4", 3),
        ("phase_dir", "<f4", 3),
        ("slice_dir", "<f4", 3),
        ("patient_table_position", "<f4", 3),
        ("idx", COUNTERS),
        ("user_int", "<i4", 8),
        ("user_float", "<f4", 8),
    ]
)


def _field_bytes(head: Any) -> tuple[int, int]:
    """Of a readout's positions, and of its samples, which follow those."""
    samples = int(head["number_of_samples"])
    return 4 * samples * int(head["trajectory_dimensions"]), 8 * samples * int(head["active_channels"])


class _Measurement(StoredReadouts):
    """A header, and the readouts that follow it."""

    def __init__(self, file: BinaryIO, xml: bytes) -> None:
        self.file = file
        self.xml = xml
        self.head_bytes = bytearray()
        self.starts: list[int] = []  # of each readout's positions in the file

    @functools.cached_property
    def heads(self) -> np.ndarray:
        return np.frombuffer(self.head_bytes, HEAD)

    def stored(self, number: int, field: str) -> np.ndarray:
        of_positions, of_samples = _field_bytes(self.heads[number])
        skipped, wanted = (0, of_positions) if field == "traj" else (of_positions, of_samples)
        self.file.seek(self.starts[number] + skipped)
        return np.frombuffer(self.file.read(wanted), "<f4").copy()


class _Reader:
    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.size = os.fstat(file.fileno()).st_size
        self.measurements: list[_Measurement] = []

    def _require(self, count: int) -> None:
        if self.file.tell() + count > self.size:
            raise BjorkError("it is an ISMRMRD stream that is truncated or damaged")

    def read(self, count: int) -> bytes:
        self._require(count)
        return self.file.read(count)

    def skip(self, count: int) -> None:
        self._require(count)
        self.file.seek(count, os.SEEK_CUR)

    def unpack(self, layout: str) -> tuple[int, ...]:
        return struct.unpack(layout, self.read(struct.calcsize(layout)))

    def _header(self) -> None:
        (length,) = self.unpack("<I")
        self._require(length)
        # A longer one is refused when it is parsed.
        xml = self.read(min(length, MAX_HEADER_BYTES + 1))
        self.skip(length - len(xml))
        self.measurements.append(_Measurement(self.file, xml))

    def _readout(self) -> None:
        if not self.measurements:
            raise BjorkError("it is an ISMRMRD stream without a header")
        measurement = self.measurements[-1]
        if len(measurement.starts) >= MAX_READOUTS:
            raise BjorkError(f"it has over {MAX_READOUTS:,} readouts")
        head = self.read(HEAD.itemsize)
        measurement.head_bytes += head
        measurement.starts.append(self.file.tell())
        self.skip(sum(_field_bytes(np.frombuffer(head, HEAD)[0])))

    def _rest_of_other(self, kind: int) -> int:
        """The bytes that are left of a message that Bjork has no use for, after its own header is read."""
        match kind:
            case Message.CLOSE:
                return 0
            case Message.CONFIG_FILE:
                return CONFIG_FILE_BYTES
            case Message.CONFIG_TEXT | Message.TEXT:
                return self.unpack("<I")[0]
            case Message.WAVEFORM:
                return 4 * math.prod(self.unpack(WAVEFORM_HEAD))
            case Message.IMAGE:
                value_type, *sizes, attribute_bytes = self.unpack(IMAGE_HEAD)
                return attribute_bytes + VALUE_BYTES.get(value_type, self.size) * math.prod(sizes)
            case Message.ARRAY:
                value_type, _, dims = self.unpack("<3H")
                return VALUE_BYTES.get(value_type, self.size) * math.prod(self.unpack(f"<{dims}Q"))
        raise BjorkError(f"it is an ISMRMRD stream that is damaged, or has a message of the unknown kind {kind}")

    def message(self) -> int:
        """Go through the next message, and give its kind."""
        (kind,) = self.unpack("<H")
        if kind == Message.HEADER:
            self._header()
        elif kind == Message.READOUT:
            self._readout()
        else:
            self.skip(self._rest_of_other(kind))
        return kind


def is_stream(path: Path) -> bool:
    """Tell a stream from an HDF5 file, by its first message."""
    with path.open("rb") as file:
        return int.from_bytes(file.read(2), "little") in OPENING_MESSAGES


def first_header(path: Path) -> StoredHeader:
    with path.open("rb") as file:
        reader = _Reader(file)
        while not reader.measurements:
            reader.message()
    return reader.measurements[0].xml


def stream_measurements(file: BinaryIO) -> dict[str, StoredReadouts]:
    """List the measurements as ``dataset``, ``dataset_2`` and so on. The file must stay open while they are read."""
    reader = _Reader(file)
    last_kind = None
    while file.tell() < reader.size:
        last_kind = reader.message()
    if last_kind != Message.CLOSE:
        warn("The ISMRMRD stream has no closing message, so the scan may be incomplete.")
    numbered = enumerate(reader.measurements, 1)
    return {"dataset" if number == 1 else f"dataset_{number}": measurement for number, measurement in numbered}
