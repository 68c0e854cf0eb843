"""ISMRMRD files: fully sampled Cartesian scans, and the trajectories of other ones."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from bjork.coils.whitening import whitener
from bjork.errors import BjorkError, suggest
from bjork.formats.arrays import readable_errors
from bjork.formats.coordinates import Content, stated_dims
from bjork.formats.header import Header
from bjork.formats.readouts import Flag, Readouts, measurement_groups
from bjork.formats.scan import LeftOut, Measurements, Scan
from bjork.formats.settings import Hints, ScanHints
from bjork.settings import size_fault

log = logging.getLogger(__name__)
STEPS = ("kspace_encode_step_1", "kspace_encode_step_2")
OUTSIDE = "a readout lies outside the encoded matrix of its header"


def recognises(path: Path) -> bool:
    with suppress(OSError), h5py.File(path, "r", locking=False) as file:
        return "kspace" not in file and bool(measurement_groups(file))
    return False  # the next format says what is wrong with it


def _along_readout(head: np.ndarray, samples: np.ndarray, is_reversed: bool, size: int) -> tuple[slice, np.ndarray]:
    """Where the samples go on axis 0, and the samples in that order."""
    count = samples.shape[1]
    centre = int(head["center_sample"]) - int(head["discard_pre"])
    if count > size:
        raise BjorkError(OUTSIDE)
    if is_reversed:
        samples, centre = samples[:, ::-1], count - 1 - centre
    start = min(max(size // 2 - centre, 0), size - count)
    return slice(start, start + count), samples


def _kspace(readouts: Readouts, numbers: np.ndarray, header: Header, coils: int, shape: tuple[int, ...]) -> np.ndarray:
    """One image, with its averages averaged.

    The stated centres are often wrong. K-space is periodic, so lines wrap, and the echo is found later from the data.
    """
    is_reversed = readouts.flagged(Flag.REVERSE)[numbers]
    steps = readouts.counters(numbers, *STEPS[: len(shape) - 1])
    if is_reversed.any() and not is_reversed.all():
        raise BjorkError("it has reversed readouts (EPI), which need a correction that Bjork does not make")
    if (np.ptp(steps, axis=0) > shape[1:]).any():
        raise BjorkError(OUTSIDE)
    centres = (header.centre_line, header.centre_partition)
    lines = (steps + [size // 2 - centre if centre else 0 for centre, size in zip(centres, shape[1:])]) % shape[1:]
    kspace = np.zeros((coils, *shape), np.complex64)
    visits = np.zeros(shape, np.float32)
    for number, line in zip(numbers, lines):
        span, samples = _along_readout(readouts.heads[number], readouts.samples(number), is_reversed[0], shape[0])
        kspace[(slice(None), span, *line)] += samples
        visits[(span, *line)] += 1
    return kspace / np.maximum(visits, 1)


def _scan(name: str, readouts: Readouts, noise: list[np.ndarray]) -> Scan:
    """Each slice of each contrast, phase, set and repetition is one item."""
    numbers, header, remarks = readouts.imaging()
    if header.trajectory != "cartesian":
        raise BjorkError(f"it is an ISMRMRD file with a {header.trajectory} trajectory, not a Cartesian one")
    if header.encoded_matrix is None:
        raise BjorkError("its ISMRMRD header states no encoded matrix")
    coils, *other_counts = np.unique(readouts.heads["active_channels"][numbers]).tolist()
    if other_counts:
        raise BjorkError("its imaging readouts differ in their number of coils")
    one_partition = np.ptp(readouts.counters(numbers, STEPS[1])) == 0  # a 2D scan may declare more
    shape = tuple(int(size) for size in header.encoded_matrix[: 2 if one_partition else 3])
    images = readouts.images(numbers)
    if any(
        len(np.unique(readouts.counters(image, *STEPS, "average", "segment"), axis=0)) < len(image) for image in images
    ):
        remarks += ("some readouts have the same counters, and are averaged",)
    scan = Scan(len(images), coils, shape, header, lambda index: _kspace(readouts, images[index], header, coils, shape))
    return replace(scan, whitening=whitener(noise, coils), name=name, remarks=remarks)


@contextmanager
def open_scans(path: Path, hints: ScanHints, dims: int) -> Iterator[Measurements]:
    """A measurement without noise scans takes those of the last one before it, as Siemens' adjustments hold them."""
    with h5py.File(path, "r", locking=False) as file:
        found: list[Scan | LeftOut] = []
        noise: list[np.ndarray] = []
        for name, group in measurement_groups(file).items():
            try:
                readouts = Readouts.of(group)
                noise = readouts.noise() or noise
                found.append(_scan(name, readouts, noise))
            except BjorkError as error:
                found.append(LeftOut(name, str(error)))
        yield found


def _shots(readouts: Readouts, numbers: np.ndarray, wanted_samples: int | None) -> np.ndarray:
    """The numbers of the first image's readouts, each average's once, that have one length: by default the longest."""
    first, *others = readouts.images(numbers)
    if others:
        log.warning("It holds %d slices, echoes or repetitions; the first one's trajectory is taken.", 1 + len(others))
    averages = readouts.counters(first, "average")[:, 0]
    first = first[averages == averages.min()]
    heads = readouts.heads[first]
    lengths = heads["number_of_samples"].astype(int) - heads["discard_pre"] - heads["discard_post"]
    kinds, samples = Counter(lengths.tolist()), wanted_samples or int(lengths.max())
    if samples not in kinds:
        raise BjorkError(f"it has no readouts of {samples} samples, but of {', '.join(map(str, kinds))}")
    if len(kinds) > 1:
        log.warning("The readouts differ in samples. Those of %d are taken; samples=N picks others.", samples)
    if fault := size_fault(kinds[samples], samples):
        raise BjorkError(fault)
    return first[lengths == samples]


def _trajectory(readouts: Readouts, hints: Hints) -> Content:
    numbers, header, _ = readouts.imaging()
    numbers = numbers[readouts.heads["trajectory_dimensions"][numbers] >= 2]
    if not len(numbers):
        raise BjorkError("it is an ISMRMRD file whose readouts hold no trajectory")
    shots = _shots(readouts, numbers, hints.samples)
    k = np.stack([readouts.positions(number) for number in shots])
    matrix = header.recon_matrix or header.encoded_matrix
    fov_mm = header.recon_fov_mm or header.encoded_fov_mm
    dims = stated_dims(hints) or (3 if matrix is None or matrix[2] > 1 else 2)  # in 2D, a third column holds weights
    if k.shape[2] < dims and np.ptp(readouts.counters(shots, STEPS[1])):
        raise BjorkError("it is an ISMRMRD stack, whose partitions have no positions in its trajectory")
    dwell_us = round(float(readouts.heads["sample_time_us"][shots[0]]), 6) or None
    size = None if matrix is None else tuple(map(int, matrix))
    return Content(k[..., :dims], "ISMRMRD, one shot per readout", None, dwell_us, fov_mm, size)


def read_trajectory(path: Path, hints: Hints) -> Content:
    """That of the group that ``variable`` names, or else of the last measurement."""
    with readable_errors(), h5py.File(path, "r", locking=False) as file:
        groups = measurement_groups(file)
        name = hints.variable or list(groups)[-1]
        if name not in groups:
            raise BjorkError(f"it has no ISMRMRD group {name}. {suggest(name, groups)}")
        content = _trajectory(Readouts.of(groups[name]), hints)
    return replace(content, layout=f"{name}: {content.layout}")
