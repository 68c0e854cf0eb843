"""ISMRMRD files as its own library writes them."""

from pathlib import Path

import h5py
import ismrmrd
import numpy as np
import pytest
from helpers import FOLDER, fft, labels, load, magnitude_error, phantom, read_k

from bjork import named_trajectory

IMAGE, MAPS = phantom((32, 32), 4)
KSPACE = fft(IMAGE * MAPS)
NOT_IMAGING = {19, 20, 23, 24, 26, 27, 28, 29, 30, 31}


def xml(partitions=1, centre=16, trajectory="cartesian"):
    def space(z):
        size = f"<matrixSize><x>32</x><y>32</y><z>{z}</z></matrixSize>"
        return f"{size}<fieldOfView_mm><x>240</x><y>240</y><z>5</z></fieldOfView_mm>"

    limits = f"<kspace_encoding_step_1><maximum>31</maximum><center>{centre}</center></kspace_encoding_step_1>"
    spaces = f"<encodedSpace>{space(partitions)}</encodedSpace><reconSpace>{space(1)}</reconSpace>"
    encoding = f"{spaces}<encodingLimits>{limits}</encodingLimits><trajectory>{trajectory}</trajectory>"
    return f'<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>{encoding}</encoding></ismrmrdHeader>'


def lines(kspace=KSPACE, flags=(), head=(), **counters):
    readouts = []
    for line in range(kspace.shape[2]):
        samples = np.ascontiguousarray(kspace[:, :, line], np.complex64)
        readouts.append(one := ismrmrd.Acquisition.from_array(samples, **{"center_sample": 16, **dict(head)}))
        for name, value in {"kspace_encode_step_1": line, **counters}.items():
            setattr(one.idx, name, value)
        for flag in flags:
            one.set_flag(flag)
    return readouts


def write(readouts, header=None, group="dataset", path=FOLDER / "raw.h5"):
    path.parent.mkdir(exist_ok=True)
    dataset = ismrmrd.Dataset(str(path), group)
    dataset.write_xml_header(header or xml())
    for one in readouts:
        dataset.append_acquisition(one)
    dataset.close()


def assert_images(count, image=IMAGE):
    slices = load()
    assert len(slices) == count and all(magnitude_error(slices[i], image) < 0.01 for i in range(count))


def test_each_flag_keeps_its_readouts_or_leaves_them_out():
    junk = np.random.default_rng(0).normal(size=(4, 32, 3)) * 5
    imaging = [flag for flag in [*range(1, 32), *range(57, 65)] if flag not in {*NOT_IMAGING, 22}]
    others = [one for flag in NOT_IMAGING - {19} for one in lines(junk, [flag])]
    write([*others, *lines(flags=imaging), *lines(flags=[20, 21], slice=1), *lines(junk, [21, 24])])
    assert_images(2)


@pytest.mark.parametrize(("flags", "cause"), [([53], "compressed"), ([22], "EPI")])
def test_what_cannot_be_read_is_named(flags, cause, caplog):
    write([*lines()[::2], *lines(flags=flags)[1::2]])
    assert len(load()) == 0 and cause in caplog.text


@pytest.mark.parametrize("counter", ["slice", "contrast", "phase", "repetition", "set"])
def test_counters_that_make_another_image(counter):
    write([*lines(), *lines(-KSPACE, **{counter: 3})])
    assert_images(2)


def test_averages_segments_and_discarded_samples(caplog):
    noise, padded = fft(np.roll(IMAGE, 9) * MAPS), np.pad(KSPACE, [(0, 0), (3, 1), (0, 0)], constant_values=9)
    write(
        [
            *lines(KSPACE + noise),
            *lines(KSPACE - noise, average=1)[:9],
            *lines(KSPACE - noise, average=1, segment=1)[9:],
        ]
    )
    write(lines(padded, head={"discard_pre": 3, "discard_post": 1, "center_sample": 19}), group="dataset_2")
    assert_images(2)
    assert "WARNING" not in caplog.text
    write([*lines(), *lines()], group="dataset_3")
    assert len(load()) == 3 and "same counters, and are averaged" in caplog.text


def test_a_bipolar_scan_gives_each_echo_the_right_way_round():
    write([*lines(), *lines(KSPACE[:, ::-1], [ismrmrd.ACQ_IS_REVERSE], contrast=1)])
    assert_images(2)


@pytest.mark.parametrize("partition", [0, 1])
def test_a_2d_scan_that_declares_two_partitions(partition):
    write(lines(kspace_encode_step_2=partition), xml(partitions=2))
    assert_images(1)


@pytest.mark.parametrize("centre", [16, 8, 12])
def test_partial_fourier_with_any_stated_centre(centre):
    zero_filled = KSPACE * (np.arange(32) >= 8) * (np.arange(32) >= 5)[:, None]
    write(lines(KSPACE[:, 5:, 8:], head={"center_sample": centre}), xml(centre=centre))
    image = np.linalg.norm(np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(zero_filled, (1, 2))), (1, 2)), axis=0)
    assert magnitude_error(load()[0], image) < 0.04


def test_padded_readout_headers():
    def aligned(dtype):
        return np.dtype([(name, aligned(dtype[name])) for name in dtype.names], align=True) if dtype.names else dtype

    write(lines())
    with h5py.File(FOLDER / "raw.h5", "r+") as file:
        rows = file["dataset"].pop("data")[()]
        padded = rows.astype([(name, aligned(rows.dtype[name])) for name in rows.dtype.names])
        assert padded.dtype["head"].itemsize > rows.dtype["head"].itemsize
        file["dataset/data"] = padded
    assert_images(1)


def test_every_measurement_is_read_or_named_and_takes_the_last_noise_scan(caplog):
    rng = np.random.default_rng(0)
    mixing = np.eye(4) + rng.normal(0, 0.3, (4, 4))
    noise = np.tensordot(mixing, rng.normal(size=(4, 20000, 2, 2)) @ [1, 1j], 1)
    write([*lines(noise, [19]), *lines(flags=[29])], group="dataset_1")
    for number in (2, 10):
        write(lines(np.tensordot(mixing, KSPACE, 1)), group=f"dataset_{number}")
    slices = load()
    assert labels(slices) == [("raw.h5", 0), ("raw.h5", 1)] and magnitude_error(slices[1], IMAGE) < 0.02
    assert "dataset_1 is left out, because it is an ISMRMRD file with no imaging readouts" in caplog.text


def test_a_trajectory_is_read_from_the_imaging_readouts(bjork):
    k = named_trajectory("radial", matrix=32, shots=5, samples=40).k
    with_weights = np.concatenate([k * 0.24, np.abs(k[..., :1])], -1).astype(np.float32)
    readouts = [
        ismrmrd.Acquisition.from_array(np.ones((1, 40), np.complex64), shot, sample_time_us=2.5)
        for shot in [0 * with_weights[0], *with_weights]
    ]
    readouts[0].set_flag(ismrmrd.ACQ_IS_DUMMYSCAN_DATA)
    write(readouts, xml(trajectory="radial"), path=Path("raw.mrd"))
    assert "does not state its units" in bjork("convert", "raw.mrd", "k.h5", status=2).err
    assert "2.5 µs, for 32×32 over 240×240 mm" in bjork("convert", "raw.mrd", "k.h5", "units=cycles_per_fov").out
    assert np.allclose(read_k("k.h5"), k, atol=1e-4)
    write(lines())
    assert "readouts hold no trajectory" in bjork("convert", FOLDER / "raw.h5", "k.h5", status=2).err


def test_a_simulators_spiral(real_data, bjork):
    out = bjork("convert", real_data / "raw/spiral_simulated.h5", "k.h5", "units=cycles_per_fov", "dwell_us=2").out
    assert "15 shots × 4940 samples in 2D" in out and np.linalg.norm(read_k("k.h5"), axis=-1).max() == pytest.approx(
        500, 0.01
    )
