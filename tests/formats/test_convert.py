from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from helpers import read_csv, read_k

K = np.random.default_rng(0).uniform(-500, 500, (5, 40, 2))
FACTS = ["fov_mm=240", "matrix=256", "dwell_us=4"]
LAYOUTS = {
    "stacked": K,
    "samples first": K.swapaxes(0, 1),
    "coordinates first": K.T,
    "coordinates between": K.swapaxes(1, 2),
    "complex": K @ [1, 1j],
    "complex, samples first": (K @ [1, 1j]).T,
    "zero third axis": np.pad(K, [(0, 0), (0, 0), (0, 1)])[None],
}


@pytest.fixture
def stored(bjork):
    np.save("k.npy", K)
    bjork("convert", "input=k.npy", "units=per_m", *FACTS, "output=k.h5")


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("suffix", ["npy", "npz", "MAT"])
def test_layouts(layout, suffix, bjork):
    arrays = {"traj": LAYOUTS[layout], "weights": np.ones((5, 40))}
    np.save("k.npy", arrays["traj"])
    np.savez("k.npz", **arrays)
    scipy.io.savemat("k.MAT", arrays, appendmat=False)
    assert "5 shots × 40 samples" in bjork("convert", f"input=k.{suffix}", "units=per_m", *FACTS, "output=k.h5").out
    assert np.array_equal(read_k("k.h5"), K)


@pytest.mark.parametrize(
    ("units", "scale"),
    [
        ("rad_per_voxel", [2 * np.pi * 0.24 / 256, 2 * np.pi * 0.2 / 210]),
        ("cycles_per_voxel", [0.24 / 256, 0.2 / 210]),
        ("cycles_per_fov", [0.24, 0.2]),
    ],
)
def test_units_in_and_out(units, scale, bjork):
    np.save("k.npy", K * scale)
    bjork(
        "convert", "input=k.npy", f"units={units}", "fov_mm=[240,200]", "matrix=[256,210]", "dwell_us=4", "output=k.h5"
    )
    with h5py.File("k.h5") as file:
        assert np.allclose(file["k"], K) and file["k"].dtype == np.float64
        found = {key: np.asarray(value).tolist() for key, value in file.attrs.items()}
    assert found == {"format_version": 1, "dwell_s": 4e-6, "fov_m": [0.24, 0.2], "matrix": [256, 210]}
    bjork("convert", "input=k.h5", f"units={units}", "output=out.mat")
    assert np.allclose(scipy.io.loadmat("out.mat")["k"], K * scale)


def test_bart_and_csv(stored, bjork):
    bjork("convert", "input=k.h5", "output=k.cfl")
    assert Path("k.hdr").read_text().split()[2:] == ["3", "40", "5"]
    assert np.allclose(np.fromfile("k.cfl", np.complex64).reshape(5, 40, 3)[..., :2], K * 0.24)
    Path("k.hdr").write_bytes(b"\xef\xbb\xbf# Dimensions\r\n3 40 5 1 1 \r\n# Command\r\ntraj\r\n")
    bjork("convert", "input=k.cfl", *FACTS, "output=back.h5")
    assert np.allclose(read_k("back.h5"), K)
    bjork("convert", "input=k.h5", "output=k.csv")
    found = [float(row["gy_mT_per_m"]) for row in read_csv(Path("k.csv"))]
    assert np.allclose(found, np.diff(K[..., 1]).ravel() / 4e-6 / 42.576e3)


def test_nothing_is_guessed(stored, bjork):
    def refusal(*arguments):
        return bjork("convert", *FACTS, "output=out.h5", *arguments, status=2).err

    np.savez("two.npz", a=K, b=2 * K)
    np.save("unclear.npy", K[:3])
    np.save("pickle.npy", np.array([{}]))
    np.save("nan.npy", K * np.nan)
    assert "k.npy: it does not state its units" in refusal("input=k.npy")
    assert "variable=NAME" in refusal("input=two.npz", "units=per_m")
    assert "coordinate_axis" in refusal("input=unclear.npy", "units=per_m")
    assert "pickles are never loaded" in refusal("input=pickle.npy", "units=per_m")
    assert "nan.npy: k holds NaN" in refusal("input=nan.npy", "units=per_m")
    assert "is the input" in refusal("input=k.h5", "output=k.h5")
    assert not Path("out.h5").exists()
    assert (
        "Nyquist edge. Check"
        in bjork("convert", "input=two.npz", "variable=b", "units=per_m", *FACTS, "output=out.h5").err
    )
    assert np.array_equal(read_k("out.h5"), 2 * K)


def test_a_newer_format_is_refused(stored, bjork):
    with h5py.File("k.h5", "r+") as file:
        file.attrs["format_version"] = 2
    assert "format_version is 2" in bjork("check", "input=k.h5", status=2).err


@pytest.mark.parametrize(
    ("name", "arguments", "shape", "centre"),
    [
        ("spiral_v5.mat", ["units=cycles_per_voxel", *FACTS], (60, 720, 2), -1),
        ("radial_v73.mat", ["units=cycles_per_voxel", *FACTS, "order=samples_first"], (315, 200, 2), 100),
        ("spiral.cfl", ["fov_mm=240", "matrix=240", "dwell_us=1"], (3, 27121, 2), 0),
        ("spiral_gre.seq", ["matrix=220"], (15, 6508, 2), 0),
    ],
)
def test_real_files(name, arguments, shape, centre, real_data, bjork):
    assert (
        "Nyquist edge. Check"
        not in bjork("convert", f"input={real_data}/trajectories/{name}", *arguments, "output=k.h5").err
    )
    radius = np.linalg.norm(k := read_k("k.h5"), axis=-1)
    assert k.shape == shape and radius[:, centre].max() < 0.01 * radius.max()
    assert radius.max() == pytest.approx(500, rel=0.07)


def test_more_spokes_than_samples_gets_a_warning(real_data, bjork):
    arguments = [f"input={real_data}/trajectories/radial_v73.mat", "units=cycles_per_voxel", *FACTS, "output=k.h5"]
    assert "315 shots of 200 samples, add order=samples_first" in bjork("convert", *arguments).err
