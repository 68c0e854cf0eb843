"""What each format can state about the grid, the axes, the order and the number of images. It is used, or named.

A fact without a file in brackets is tested here.

ISMRMRD
    grid    encodedSpace and reconSpace (test_counters); the centres and limits of the lines (test_ismrmrd, test_doubts)
    axes    the three directions, the position and the patient's (test_places); the stored coordinates (test_counters)
    order   the line and partition counters (test_counters); reversed and discarded samples (test_readouts)
    images  five counters, averages and flags (test_ismrmrd); groups (test_ismrmrd); the counters' limits; further
            encodings; the user's counters; multiband
Siemens
    grid    the field of view, the resolution, oversampling and the centres (test_twix_scans)
    axes    the quaternion and the position (test_places)
    order   as ISMRMRD, and a readout that is split in sets (test_counters)
    images  five counters (test_twix_scans); the protocol's slices, echoes and repetitions; Ida to Ide; multiband
Pulseq
    grid    FOV and Matrix (test_reconstruct); Nx, Ny and Nz
    axes    rotations, frequencies and OrientationMapping (test_places); a plane other than x and y
    order   the ADC events' (test_exported_files); the pulses' uses (test_counters); the signature (test_rules)
    images  labels, ONCE, and slices by their frequency (test_counters, test_readouts)
BART
    grid    cycles per field of view (test_convert); a pattern's centre and readout axis (test_masks)
    axes    sample, shot and coil; any constant coordinate
    images  the axes of the five counters, and any other; sets of maps; a trajectory's frames
trajectory.h5 and Bjork's .mat
    the grid, the units and the dwell time (test_convert); the order of time (test_exported_files)
fastMRI and NIfTI
    the header's or the affine's grid and axes; slices and volumes (test_scans, test_images, test_array_scans)
NumPy and MATLAB
    only names: kx, ky and kz (test_convert), fov_mm (test_array_scans) and a GIRF's frequencies (test_girf_files)
"""

from pathlib import Path

import numpy as np
import pytest
import twix_files
from helpers import error, fft, load
from scanning import cartesian_blocks, head, played, readout, signal, with_limits, write_raw, write_sequence, xml

import bjork
from bjork.data.formats.bart import read_cfl, write_cfl

IMAGE, MAPS = head(2)
KSPACE = fft(MAPS * IMAGE)
SPOKES = bjork.named_trajectory("radial", matrix=24, shots=40, samples=48)
QUICK = {"recon": "cg_sense", "delays_us": 0}
CARTESIAN = with_limits(xml(trajectory="cartesian"), 24)
MULTIBAND = "<parallelImaging><multiband><multiband_factor>2</multiband_factor></multiband></parallelImaging>"


def warnings_of(*arguments, **keys):
    return " ".join(bjork.reconstruct(*arguments, **QUICK, **keys).warnings)


def lines(**fields):
    return [readout(KSPACE[..., line], kspace_encode_step_1=line, **fields) for line in range(24)]


@pytest.mark.parametrize("counter", ["slice", "contrast", "phase", "repetition", "set"])
def test_ismrmrd_limits_of_the_images(counter):
    limit = f"<{counter}><minimum>1</minimum><maximum>2</maximum></{counter}></encodingLimits>"
    header = CARTESIAN.replace("</encodingLimits>", limit)
    assert "1 of the 2 values" in warnings_of(write_raw(lines(**{counter: 1}), header))
    assert not warnings_of(write_raw(lines(**{counter: 1}) + lines(**{counter: 2}), header))


@pytest.mark.parametrize(
    ("more", "in_header", "message"),
    [
        ({"encoding_space_ref": 1}, "", "only encoding 0 is read, and not 1"),
        ({"user": 1}, "", "user's counters"),
        ({"average": 1}, MULTIBAND, "excited at once"),
    ],
)
def test_ismrmrd_images_that_are_left_out_or_merged(more, in_header, message):
    others = lines(**{name: value for name, value in more.items() if name != "user"})
    for line in others:
        line.idx.user[0] = more.get("user", 0)
    header = CARTESIAN.replace("</encoding>", f"{in_header}</encoding>")
    assert message in warnings_of(write_raw(lines() + others, header))


@pytest.mark.parametrize(
    ("protocol", "counters", "message"),
    [
        ({"sSliceArray.lSize": 2}, {"Ave": 1}, "slice counter takes 1 of the 2"),
        ({"lContrasts": 3}, {"Eco": 1}, "echo counter takes 2 of the 3"),
        ({"lRepetitions": 2}, {"Rep": 1}, "repetition counter takes 2 of the 3"),
        ({"sSliceAcceleration.lMultiBandFactor": 2}, {"Ave": 1}, "excited at once"),
        ({}, {"Idb": 1}, "user's counters"),
        ({"sSliceArray.lSize": 1, "lContrasts": 1, "lRepetitions": 1}, {"Rep": 1, "Ida": 1}, ""),
    ],
)
def test_siemens_images_that_are_missing_or_merged(protocol, counters, message):
    readouts = twix_files.cartesian_readouts(KSPACE) + twix_files.cartesian_readouts(KSPACE, **counters)
    twix_files.write_twix("meas.dat", readouts, protocol)
    found = warnings_of("meas.dat")
    assert message in found and bool(found) == bool(message)


@pytest.mark.parametrize(("sizes", "size"), [({"Nx": 22, "Ny": 22, "Nz": 5}, 22), ({"Nx": 48, "Ny": 24}, 24)])
def test_pulseq_sizes(sizes, size):
    write_sequence(cartesian_blocks(), **sizes)
    result = bjork.reconstruct(np.hstack([signal(k, MAPS * IMAGE) for k, _ in played()]), sequence="scan.seq", **QUICK)
    is_used = size == sizes["Nx"]
    assert result.geometry.matrix == (size, size) and ("passed over" in " ".join(result.warnings)) != is_used
    assert bjork.read_trajectory("scan.seq").geometry.matrix == (size, size)


def test_pulseq_sizes_of_a_plane_without_x():
    write_sequence(cartesian_blocks("y", "z"), FOV=[0.005, 0.24, 0.24], Nx=22, Ny=22)
    assert bjork.read_trajectory("scan.seq").geometry == bjork.Geometry(matrix=22, fov_mm=240)


def test_pulseq_grid_of_a_plane_without_x():
    write_sequence(cartesian_blocks("y", "z"), FOV=[0.005, 0.24, 0.24], Matrix=[1, 24, 24])
    assert bjork.read_trajectory("scan.seq").geometry == bjork.Geometry(matrix=24, fov_mm=240)


def write_barts(images, coils=1, axis=10, constant=2):
    """Spokes of each image along one of BART's axes."""
    frames = np.array([[signal(k, (MAPS if coils > 1 else 1) * image[None]) for k in SPOKES.k] for image in images])
    write_cfl(Path("scan.cfl"), frames.transpose(3, 1, 2, 0).reshape(1, 48, 40, coils, *[1] * (axis - 4), -1))
    write_cfl(Path("k.cfl"), np.insert(SPOKES.k * 0.24, constant, 0, 2).T)
    return bjork.reconstruct("scan.cfl", trajectory="k.cfl", fov_mm=240, matrix=24, output="image.cfl", **QUICK)


@pytest.mark.parametrize(("coils", "axis", "written_on"), [(1, 10, 10), (2, 5, 5), (1, 13, 13), (1, 14, 10)])
def test_bart_images_keep_their_axis(coils, axis, written_on):
    images = np.array([IMAGE, IMAGE / 2, IMAGE / 3])
    assert error(np.abs(write_barts(images, coils, axis).images), images) < 0.05
    assert read_cfl(Path("image.cfl"), 10**6).shape[written_on] == 3


@pytest.mark.parametrize("constant", range(3))
def test_bart_plane(constant):
    assert error(np.abs(write_barts([IMAGE], constant=constant).images[0]), IMAGE) < 0.05


def test_bart_frames_of_a_trajectory_and_sets_of_maps(caplog):
    caplog.set_level("INFO")
    write_cfl(Path("k.cfl"), np.pad(SPOKES.k * 0.24, [(0, 0), (0, 0), (0, 1)]).T.reshape(3, 48, 10, *[1] * 7, 4))
    assert len(bjork.read_trajectory("k.cfl", fov_mm=240, matrix=24, dwell_us=4).k) == 40
    write_cfl(Path("scans/train/scan.cfl"), np.stack([KSPACE.transpose(1, 2, 0)[:, :, None]] * 2, -1))
    load(matrix=(24, 24))
    assert "4 frames" in caplog.text and "2 sets of maps" in caplog.text
