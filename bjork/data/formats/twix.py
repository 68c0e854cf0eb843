"""Siemens raw data, of software VB to XA, through twixtools.

Its ``read_twix`` prints a damaged readout's error and goes on, and never ends on one without a length. So the readouts
are walked here, with its classes.
"""

import functools
import io
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation
from twixtools import hdr_def, helpers, twixprot
from twixtools.mdb import Mdb

from bjork.core.errors import BjorkError
from bjork.data.arrays.contents import CARTESIAN, COUNTERS, SIGNATURE, UNSTATED, Header, Measurements, readable_errors
from bjork.data.arrays.settings import Hints, ScanHints
from bjork.data.raw import data
from bjork.data.raw.cartesian import scan_by_counters, scan_by_positions
from bjork.data.raw.data import Encoding, Noise, Placement, RawData, RawMeasurements, Role
from bjork.data.raw.sequence_positions import SequencePositions

SHORTEST_MDH = 128  # bytes of a readout's header
MOST_HEADER_PARTS = 32
MOST_HEADER_BYTES = 2**24
PERSON_KEYS = ("PatientID", "tPatientName")
NOISE_SCAN_S = 7.68e-3  # the length of the scanner's own noise readout, whatever the imaging does
USUAL_READOUT_OVERSAMPLING = 2
OTHER_FLAGS = ("RTFEEDBACK", "HPFEEDBACK", "REFPHASESTABSCAN", "PHASESTABSCAN", "PHASCOR")
TRAJECTORIES = {1: CARTESIAN, 2: "radial", 4: "spiral", 8: "BLADE"}  # by sKSpace.ucTrajectory
NOT_TWIX = "it is truncated, or is no Siemens raw data file"
ROW = np.dtype(
    [
        ("start", "i8"),
        ("length", "i4"),
        ("coils", "i4"),
        ("role", "i1"),
        ("steps", "i4", 2),
        ("centre_steps", "i4", 2),
        ("centre_sample", "i4"),
        ("is_reversed", "?"),
        ("counters", "i4", 5),
        ("repeats", "i4", 2),
        ("user_counters", "i4", 5),
        ("ticks", "i8"),
        ("centre_mm", "f4", 3),
        ("quaternion", "f4", 4),
    ]
)


class _Measurement(NamedTuple):
    """Its protocol as twixtools parses it, and a ``ROW`` for each readout."""

    protocol: dict[str, Any]
    rows: np.ndarray

    def stated(self, *path: str | int) -> Any:
        """An entry of the protocol, or None."""
        entry: Any = self.protocol
        try:
            for name in path:
                entry = entry[name]
        except (LookupError, TypeError):
            return None
        return entry

    def number(self, *path: str | int) -> float:
        """A positive entry, or else 0, as a scanner leaves out the values that are 0."""
        entry = self.stated(*path)
        return float(entry) if isinstance(entry, int | float) and 0 < entry < math.inf else 0

    @property
    def signature(self) -> str | None:
        """That of the Pulseq file that was played. It is taken from the text, since it may be all digits."""
        stated = re.search(r'tSequenceVariant">\s*{\s*"(\w+)"', self.stated("Meas_raw") or "")
        return stated[1].lower() if stated and SIGNATURE.fullmatch(stated[1]) else None

    @property
    def is_pulseq(self) -> bool:
        sequence_name = str(self.stated("MeasYaps", "tSequenceFileName"))
        return self.signature is not None or "pulseq" in sequence_name.lower()

    @property
    def dwell_s(self) -> float | None:
        return self.number("MeasYaps", "sRXSPEC", "alDwellTime", 0) * 1e-9 or None


def _spans(file: BinaryIO, size: int, has_table: bool) -> list[tuple[int, int]]:
    """Where each measurement starts and ends."""
    if not has_table:
        return [(0, size)]
    tables = np.fromfile(file, hdr_def.MultiRaidFileHeader, 1)
    count = tables[0]["hdr"]["count_"] if len(tables) else 0
    if not count:
        raise BjorkError(NOT_TWIX)
    spans = []
    for entry in tables[0]["entry"][:count]:
        start = int(entry["off_"])
        length = int(entry["len_"] or size)
        spans.append((start, min(size, start + length)))
    return spans


def _role(mdb: Mdb) -> Role:
    if mdb.is_flag_set("NOISEADJSCAN"):
        return Role.NOISE
    if any(map(mdb.is_flag_set, OTHER_FLAGS)):
        return Role.OTHER
    is_acs_only = mdb.is_flag_set("PATREFSCAN") and not mdb.is_flag_set("PATREFANDIMASCAN")
    return Role.ACS if is_acs_only else Role.IMAGING


def _row(mdb: Mdb, start: int) -> tuple:
    head = mdb.mdh
    counter, centre = head.Counter, head.SliceData.SlicePos
    return (
        start,
        head.SamplesInScan,
        head.UsedChannels,
        _role(mdb),
        (counter.Lin, counter.Par),
        (head.CenterLin, head.CenterPar),
        head.CenterCol,
        mdb.is_flag_set("REFLECT"),
        (counter.Rep, counter.Set, counter.Phs, counter.Eco, counter.Sli),
        (counter.Ave, counter.Seg),
        (counter.Ida, counter.Idb, counter.Idc, counter.Idd, counter.Ide),
        head.TimeStamp,
        (centre.Sag, centre.Cor, centre.Tra),
        tuple(head.SliceData.Quaternion),
    )


def _rows(file: BinaryIO, start: int, end: int, is_vd: bool) -> Iterator[tuple]:
    """A whole measurement ends with a mark."""
    for count in range(data.MAX_READOUTS):
        if start + SHORTEST_MDH > end:
            raise BjorkError(f"it is truncated after {count} readouts")
        file.seek(start)
        try:
            mdb = Mdb(file, is_vd)
        except ValueError as error:
            raise BjorkError(f"it is truncated or damaged after {count} readouts") from error
        if mdb.is_flag_set("ACQEND"):
            return
        is_readout = not mdb.is_flag_set("SYNCDATA")
        is_empty = not (mdb.mdh.SamplesInScan and mdb.mdh.UsedChannels)
        if not mdb.dma_len or (is_readout and is_empty):
            raise BjorkError(f"it is truncated or damaged after {count} readouts")
        if is_readout:
            yield _row(mdb, start)
        start += int(mdb.dma_len)
    raise BjorkError(f"it has over {data.MAX_READOUTS:,} readouts")


def _measurement(file: BinaryIO, start: int, end: int, is_vd: bool) -> _Measurement:
    file.seek(start)
    opening = file.read(8).ljust(8, b"\xff")
    header_bytes, parts = np.frombuffer(opening, "<u4").tolist()
    if start + header_bytes > end or not 0 < parts <= MOST_HEADER_PARTS:
        raise BjorkError(NOT_TWIX)
    file.seek(start)
    with redirect_stdout(io.StringIO()):
        protocol = twixprot.parse_twix_hdr(file)
    return _Measurement(protocol, np.fromiter(_rows(file, start + header_bytes, end, is_vd), ROW))


def _header(measurement: _Measurement, imaging: np.ndarray) -> Header:
    """Under Pulseq, only the field of view is the scan's own. The rest of the protocol is the interpreter's."""

    def of_kspace(name: str) -> float:
        return measurement.number("MeasYaps", "sKSpace", name)

    # The grid holds all readouts, also where partial Fourier has left out a part of one side.
    acquired = np.array([imaging["length"].max(), *(np.ptp(imaging["steps"], axis=0) + 1)])
    oversampling = np.ones(3)
    encoded_matrix = acquired
    trajectory, image_counts = UNSTATED, {}
    if not measurement.is_pulseq:
        oversampling[0] = measurement.number("Meas", "flReadoutOSFactor") or USUAL_READOUT_OVERSAMPLING
        oversampling[1:] += of_kspace("dPhaseOversamplingForDialog"), of_kspace("dSliceOversamplingForDialog")
        partitions = of_kspace("lPartitions") if acquired[2] > 1 else 1
        stated = [of_kspace("lBaseResolution") * oversampling[0], of_kspace("lPhaseEncodingLines"), partitions]
        encoded_matrix = np.maximum(acquired, np.round(stated))
        trajectory = TRAJECTORIES.get(int(of_kspace("ucTrajectory")), UNSTATED)
        image_counts = {
            "repetition": measurement.number("MeasYaps", "lRepetitions") + 1,
            "echo": measurement.number("MeasYaps", "lContrasts"),
            "slice": measurement.number("MeasYaps", "sSliceArray", "lSize"),
        }
    header = Header(
        encoded_matrix=tuple(encoded_matrix.tolist()),
        recon_matrix=tuple(np.round(encoded_matrix / oversampling).tolist()),
        trajectory=trajectory,
        protocol=str(measurement.stated("MeasYaps", "tProtocolName") or ""),
        patient_position=str(measurement.stated("Meas", "tPatientPosition")),
        image_counts=tuple(int(image_counts.get(name, 0)) or None for name in COUNTERS),
        is_multiband=measurement.number("MeasYaps", "sSliceAcceleration", "lMultiBandFactor") > 1,
    )

    sides = ("dReadoutFOV", "dPhaseFOV", "dThickness")
    fov_mm = np.array([measurement.number("MeasYaps", "sSliceArray", "asSlice", 0, side) for side in sides])
    if not fov_mm.all():
        return header
    return replace(header, encoded_fov_mm=tuple((fov_mm * oversampling).tolist()), recon_fov_mm=tuple(fov_mm.tolist()))


def _encoding(measurement: _Measurement) -> Encoding | None:
    rows = measurement.rows
    imaging = rows[rows["role"] == Role.IMAGING]
    if not len(imaging):
        return None
    return Encoding(
        header=_header(measurement, imaging),
        steps=rows["steps"],
        centre_steps=rows["centre_steps"],
        centre_samples=rows["centre_sample"],
        is_reversed=rows["is_reversed"],
        repeats=rows["repeats"],
        stored_axes=np.zeros(len(rows), int),
        starts_s=rows["ticks"] * data.TICK_S,
    )


def _raw(file: BinaryIO, measurements: list[_Measurement], is_vd: bool) -> RawData:
    *_, last = measurements
    rows = last.rows
    patient_position = str(last.stated("Meas", "tPatientPosition"))

    def samples_at(start: int) -> np.ndarray:
        file.seek(start)
        return Mdb(file, is_vd).data

    def placement(number: int) -> Placement | None:
        quaternion = rows["quaternion"][number]
        if not abs(np.linalg.norm(quaternion) - 1) < 1e-2:
            return None
        scalar, *vector = quaternion
        phase_read_slice = Rotation.from_quat([*vector, scalar]).as_matrix()
        return data.placement_of(rows["centre_mm"][number], phase_read_slice[:, [1, 0, 2]], patient_position)

    noise = Noise([])
    for measurement in measurements:  # the latest noise scan counts
        quiet = measurement.rows[measurement.rows["role"] == Role.NOISE]
        if len(quiet):
            own_dwell_s = NOISE_SCAN_S / int(quiet["length"][0])
            dwell_s = own_dwell_s if measurement is last else measurement.dwell_s
            noise = Noise([samples_at(start) for start in quiet["start"]], dwell_s)
    encoding, imaging = _encoding(last), np.flatnonzero(rows["role"] == Role.IMAGING)
    return RawData(
        lengths=rows["length"],
        coils=rows["coils"],
        roles=rows["role"],
        lines=rows["steps"][:, 0],
        counters=rows["counters"],
        discards=np.zeros((len(rows), 2), int),
        read=lambda number: samples_at(rows["start"][number]),
        noise=noise,
        placement=placement,
        is_siemens=True,
        is_pulseq=last.is_pulseq,
        signature=last.signature,
        dwell_s=None if last.is_pulseq else last.dwell_s,  # an interpreter's protocol need not follow the sequence
        encoding=encoding,
        described_as="a twix file",
        remarks=tuple(data.passed_over(encoding, rows["counters"], rows["user_counters"], imaging)) if encoding else (),
    )


@contextmanager
def open_raw(path: Path) -> Iterator[RawMeasurements]:
    """Only the last measurement, which has no name. Those before it are adjustments, and may hold its noise scan."""
    with path.open("rb") as file:
        with readable_errors():
            size = path.stat().st_size
            if size < SHORTEST_MDH:
                raise BjorkError(NOT_TWIX)
            is_vd, _ = helpers.idea_version_check(file)
            measurements = [_measurement(file, start, end, is_vd) for start, end in _spans(file, size, is_vd)]
        yield {"": functools.partial(_raw, file, measurements, is_vd)}


def person_in(path: Path) -> list[str]:
    """From the text of the last measurement's header, since parsing all of that takes a second."""
    with path.open("rb") as file, readable_errors():
        is_vd, _ = helpers.idea_version_check(file)
        *_, (start, _) = _spans(file, path.stat().st_size, is_vd)
        file.seek(start)
        header_bytes = int.from_bytes(file.read(4), "little")
        text = file.read(min(header_bytes, MOST_HEADER_BYTES)).decode("latin-1")
    return [value for name in PERSON_KEYS for value in re.findall(rf'"{name}">\s*{{\s*"([^"]*)"', text)]


def companions(path: Path) -> list[Path]:
    """The Pulseq file of the same name, if there is one."""
    sequence = path.with_suffix(".seq")
    return [sequence] if sequence.is_file() else []


@contextmanager
def open_scans(path: Path, hints: ScanHints, dims: int) -> Iterator[Measurements]:
    """The sequence beside the file places its readouts. Without one, their counters do."""
    with open_raw(path) as measurements:
        _, raw = data.chosen_measurement(measurements, None)
        if raw.encoding is None:
            raise BjorkError("it is a twix file with no imaging readouts")
        if sequences := companions(path):
            positions = SequencePositions(sequences[0], Hints(), raw.encoding.header.fov_mm or hints.fov_mm)
            yield [scan_by_positions(raw, positions.sampling(raw))]
        else:
            yield [scan_by_counters(raw)]
