"""Reads fully sampled Cartesian ISMRMRD files, whitened by their noise scans."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import ismrmrd
import numpy as np

from bjork.coils.whitening import whitener
from bjork.errors import BjorkError
from bjork.formats.header import Header, read_header
from bjork.formats.scan import Scan

MAX_READOUTS = 2_000_000
NOT_IMAGING = (
    ismrmrd.ACQ_IS_NOISE_MEASUREMENT,
    ismrmrd.ACQ_IS_NAVIGATION_DATA,
    ismrmrd.ACQ_IS_PHASECORR_DATA,
    ismrmrd.ACQ_IS_HPFEEDBACK_DATA,
    ismrmrd.ACQ_IS_DUMMYSCAN_DATA,
    ismrmrd.ACQ_IS_RTFEEDBACK_DATA,
    ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA,
)
IMAGE_COUNTERS = ("repetition", "set", "phase", "contrast", "slice")


def _flagged(heads: np.ndarray, *flags: int) -> np.ndarray:
    return heads["flags"] & np.uint64(sum(1 << (flag - 1) for flag in flags)) != 0


def _place(acquisition: ismrmrd.Acquisition, header: Header, shape: tuple[int, ...]) -> tuple[tuple, np.ndarray]:
    """Where a readout goes in centred k-space, and its samples."""
    samples, centre = acquisition.data, acquisition.center_sample
    samples = samples[:, acquisition.discard_pre : samples.shape[1] - acquisition.discard_post]
    if acquisition.is_flag_set(ismrmrd.ACQ_IS_REVERSE):
        raise BjorkError("it has reversed readouts (EPI), which need a correction that Bjork does not make")
    start = 0 if samples.shape[1] == shape[0] else shape[0] // 2 - centre + acquisition.discard_pre
    steps = (acquisition.idx.kspace_encode_step_1, acquisition.idx.kspace_encode_step_2)
    centres = (header.centre_line, header.centre_partition)
    lines = [step + (n // 2 - middle if middle else 0) for step, middle, n in zip(steps, centres, shape[1:])]
    # A centre of n/2 - 1 shifts the last line off the grid; k-space is periodic, so it wraps.
    outside = any(not -1 <= line <= n for line, n in zip(lines, shape[1:]))
    if outside or start < 0 or start + samples.shape[1] > shape[0]:
        raise BjorkError("a readout lies outside the encoded matrix of its header")
    return (slice(start, start + samples.shape[1]), *np.mod(lines, shape[1:])), samples


def _read(group: h5py.Group) -> Scan:
    """Each slice of each contrast, phase, set and repetition is one item. Averages are averaged."""
    header = read_header(group["xml"])
    if header.trajectory != "cartesian":
        raise BjorkError(f"it is an ISMRMRD file with a {header.trajectory} trajectory, not a Cartesian one")
    if header.encoded_matrix is None:
        raise BjorkError("its ISMRMRD header states no encoded matrix")
    if len(group["data"]) > MAX_READOUTS:
        raise BjorkError(f"it declares {len(group['data'])} readouts; the limit is {MAX_READOUTS}")
    blocks = range(0, len(group["data"]), 1024)
    heads = np.concatenate([group["data"][start : start + 1024]["head"].copy() for start in blocks])
    calibration = _flagged(heads, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
    calibration &= ~_flagged(heads, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
    imaging = np.flatnonzero(~_flagged(heads, *NOT_IMAGING) & ~calibration & (heads["encoding_space_ref"] == 0))
    if not len(imaging):
        raise BjorkError("it is an ISMRMRD file with no imaging readouts")
    counters = np.stack([heads["idx"][name][imaging] for name in IMAGE_COUNTERS], 1)
    image_of = np.unique(counters, axis=0, return_inverse=True)[1].ravel()
    coils = int(heads["active_channels"][imaging].max())
    shape = tuple(int(n) for n in header.encoded_matrix[: 3 if header.encoded_matrix[2] > 1 else 2])
    acquisitions = ismrmrd.file.Acquisitions(group["data"])
    noise = [acquisitions[int(i)].data for i in np.flatnonzero(_flagged(heads, NOT_IMAGING[0]))]

    def read(index: int) -> np.ndarray:
        kspace, visits = np.zeros((coils, *shape), np.complex64), np.zeros(shape, np.float32)
        for number in imaging[image_of == index]:
            where, samples = _place(acquisitions[int(number)], header, shape)
            kspace[(slice(None), *where)] += samples
            visits[where] += 1
        return np.tensordot(whitener(noise, coils).astype(np.complex64), kspace / np.maximum(visits, 1), 1)

    return Scan(int(image_of.max()) + 1, coils, shape, header, read)


def _measurements(file: h5py.File) -> list[h5py.Group]:
    return [group for group in file.values() if isinstance(group, h5py.Group) and "xml" in group and "data" in group]


def recognises(path: Path) -> bool:
    with h5py.File(path, "r", locking=False) as file:
        return "kspace" not in file and bool(_measurements(file))


@contextmanager
def open_scan(path: Path) -> Iterator[Scan]:
    with h5py.File(path, "r", locking=False) as file:
        yield _read(_measurements(file)[0])
