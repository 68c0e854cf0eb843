"""ISMRMRD files as raw data. Their scans to learn from, and their trajectories, follow from that.

The ismrmrd package reads a readout's header by offsets that not all writers keep, and importing it turns on every
warning in the process. So the files are read here.
"""

import functools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from bjork.core.errors import BjorkError
from bjork.data.arrays.contents import Header, Measurements, readable_errors
from bjork.data.arrays.coordinates import Coordinates
from bjork.data.arrays.settings import Hints, ScanHints
from bjork.data.formats.ismrmrd_header import IMAGE_COUNTERS, person_in_header
from bjork.data.formats.ismrmrd_readouts import Flag, StoredReadouts, hdf5_measurements
from bjork.data.formats.ismrmrd_stream import first_header, is_stream, stream_measurements
from bjork.data.raw import data
from bjork.data.raw.cartesian import scans_of
from bjork.data.raw.data import Encoding, Noise, Placement, RawData, RawMeasurements, Role
from bjork.data.raw.readout_positions import stored_trajectory

SIEMENS_CENTRES = [5, 6]  # the entries of idx.user with the true centre line and partition
COMPRESSED = (53, 54, 55, 56)  # flags

NOT_IMAGING = tuple(set(Flag) - {Flag.CALIBRATION, Flag.CALIBRATION_AND_IMAGING, Flag.REVERSE})


def _imaging(group: StoredReadouts) -> tuple[np.ndarray, list[int]]:
    """The numbers of the first encoding's imaging readouts, and all encodings that have any."""
    is_acs_only = group.flagged(Flag.CALIBRATION) & ~group.flagged(Flag.CALIBRATION_AND_IMAGING)
    is_imaging = ~group.flagged(*NOT_IMAGING) & ~is_acs_only
    if not is_imaging.any():
        raise BjorkError("it is an ISMRMRD file with no imaging readouts")
    if group.flagged(*COMPRESSED)[is_imaging].any():
        raise BjorkError("its readouts are compressed; convert it again without compression")
    encoding = group.heads["encoding_space_ref"]
    encodings = np.unique(encoding[is_imaging]).tolist()
    return np.flatnonzero(is_imaging & (encoding == encodings[0])), encodings


def _roles(group: StoredReadouts, imaging: np.ndarray) -> np.ndarray:
    roles = np.full(len(group.heads), Role.OTHER)
    roles[group.flagged(Flag.CALIBRATION) & ~group.flagged(*NOT_IMAGING)] = Role.ACS
    roles[group.flagged(Flag.NOISE)] = Role.NOISE
    roles[imaging] = Role.IMAGING
    return roles


def _noise(group: StoredReadouts, earlier: list[StoredReadouts], imaging_dwell_s: float | None) -> Noise:
    """A measurement without a noise scan takes that of the last one before it, as Siemens' adjustments hold it."""
    own = group.noise()
    if own.readouts:
        return own._replace(dwell_s=None) if own.dwell_s == imaging_dwell_s else own
    for other in reversed(earlier):
        with suppress(BjorkError):  # its faults are named when it is read itself
            if (noise := other.noise()).readouts:
                return noise
    return Noise([])


def _centre_steps(group: StoredReadouts, is_siemens: bool) -> np.ndarray:
    """Each readout's encoding states its centre. Siemens' converter also keeps each readout's own."""
    encodings = group.heads["encoding_space_ref"]
    centres = np.zeros((len(encodings), 2), int)
    for encoding in np.unique(encodings).tolist():
        header = group.header(encoding)
        centres[encodings == encoding] = header.centre_line or 0, header.centre_partition or 0
    if not is_siemens:
        return centres
    own = group.heads["idx"]["user"][:, SIEMENS_CENTRES].astype(int)
    return np.where(own > 0, own, centres)


def _encoding(group: StoredReadouts, header: Header, is_siemens: bool) -> Encoding:
    return Encoding(
        header=header,
        steps=group.counters("kspace_encode_step_1", "kspace_encode_step_2"),
        centre_steps=_centre_steps(group, is_siemens),
        centre_samples=group.heads["center_sample"].astype(int),
        is_reversed=group.flagged(Flag.REVERSE),
        repeats=group.counters("average", "segment"),
        stored_axes=group.heads["trajectory_dimensions"].astype(int),
        read_stored=group.positions,
        starts_s=group.heads["acquisition_time_stamp"] * data.TICK_S,
    )


def _raw(group: StoredReadouts, earlier: list[StoredReadouts]) -> RawData:
    with readable_errors():
        heads = group.heads
        imaging, (first_encoding, *other_encodings) = _imaging(group)
        header = group.header(first_encoding)
        is_siemens = "siemens" in header.vendor.lower()
        dwell_s = group.dwell_s(imaging[0])
        encoding = _encoding(group, header, is_siemens)
        noise = _noise(group, earlier, dwell_s)
        user_counters = np.delete(heads["idx"]["user"], SIEMENS_CENTRES if is_siemens else [], 1)
    counters = group.counters(*IMAGE_COUNTERS)
    remarks = data.passed_over(encoding, counters, user_counters, imaging)
    if other_encodings:
        remarks.append(f"only encoding {first_encoding} is read, and not {', '.join(map(str, other_encodings))}")

    def placement(number: int) -> Placement | None:
        directions = [heads[name][number] for name in ("read_dir", "phase_dir", "slice_dir")]
        return data.placement_of(heads["position"][number], np.stack(directions, 1), header.patient_position)

    return RawData(
        lengths=heads["number_of_samples"].astype(int),
        coils=heads["active_channels"].astype(int),
        roles=_roles(group, imaging),
        lines=encoding.steps[:, 0],
        counters=counters,
        discards=np.stack([heads["discard_pre"], heads["discard_post"]], 1).astype(int),
        read=group.samples,
        noise=noise,
        placement=placement,
        is_siemens=is_siemens,
        is_pulseq=True if header.signature or "pulseq" in header.protocol.lower() else None,
        signature=header.signature,
        dwell_s=dwell_s,
        encoding=encoding,
        described_as="an ISMRMRD file",
        remarks=tuple(remarks),
    )


def recognises(path: Path) -> bool:
    with suppress(BjorkError), readable_errors():
        if is_stream(path):
            return True
        with h5py.File(path, "r", locking=False) as file:
            return "kspace" not in file and bool(hdf5_measurements(file))
    return False  # the next format says what is wrong with it


@contextmanager
def open_raw(path: Path) -> Iterator[RawMeasurements]:
    with ExitStack() as stack:
        with readable_errors():
            if is_stream(path):
                groups = stream_measurements(stack.enter_context(path.open("rb")))
            else:
                groups = hdf5_measurements(stack.enter_context(h5py.File(path, "r", locking=False)))
        if not groups:
            raise BjorkError("it holds no ISMRMRD measurement")
        measurements = {}
        for position, (name, group) in enumerate(groups.items()):
            earlier = list(groups.values())[:position]
            measurements[name] = functools.partial(_raw, group, earlier)
        yield measurements


@contextmanager
def open_scans(path: Path, hints: ScanHints, dims: int) -> Iterator[Measurements]:
    with open_raw(path) as measurements:
        yield scans_of(measurements)


def person_in(path: Path) -> list[str]:
    if is_stream(path):
        return person_in_header(first_header(path))
    with h5py.File(path, "r", locking=False) as file:
        first, *_ = hdf5_measurements(file)
        return person_in_header(file[first]["xml"])


def read_trajectory(path: Path, hints: Hints) -> Coordinates:
    """That of the group that ``variable`` names, or else of the last measurement."""
    with readable_errors(), open_raw(path) as measurements:
        name, raw = data.chosen_measurement(measurements, hints.variable)
        coordinates = stored_trajectory(raw, hints)
    return replace(coordinates, layout=f"{name}: ISMRMRD, {coordinates.layout}")
