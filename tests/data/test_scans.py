"""Folders and files as they really are."""

import hashlib
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import ismrmrd
import numpy as np
import pytest
import torch
from helpers import FOLDER, error, fft, header, kspace, labels, load, magnitude_error, phantom, write_scan

from bjork.core.errors import BjorkError
from bjork.data.datasets import preprocess
from bjork.data.datasets.scanfile import ScanFile
from bjork.data.datasets.settings import DataSettings
from bjork.data.datasets.splits import find_splits
from bjork.data.formats.ismrmrd_header import parse_header
from bjork.learning.simulation.batch import collate


@pytest.mark.parametrize("shape", [(32, 32), (31, 27), (20, 24, 22)])
def test_reference_is_the_object(shape):
    image, maps = phantom(shape, 5)
    write_scan(FOLDER / "a.h5", fft(image * maps, len(shape))[None], xml=None, fov_mm=240)
    assert magnitude_error(load(matrix=shape)[0], image) < 0.01


def test_readout_oversampling_is_removed_and_the_image_is_padded(caplog):
    image, maps = phantom((32, 24), 4)
    oversampled = np.pad(image * maps, [(0, 0), (16, 16), (0, 0)])
    oversampled[:, :8] = 5  # outside the reconstructed field of view
    write_scan(FOLDER / "a.h5", fft(oversampled)[None], header((64, 24), (480, 180), (32, 24), (240, 180)))
    assert magnitude_error(load()[0], np.pad(image, [(0, 0), (4, 4)])) < 0.01
    assert "voxel" not in caplog.text


def test_other_voxel_size_warns_or_resamples(caplog):
    write_scan(FOLDER / "fine.h5", kspace((64, 64)))
    assert (load()[0].image.abs() > 0.2).float().mean() > 0.95
    assert "fine.h5: the voxel size is 3.75×3.75 mm" in caplog.text
    caplog.clear()
    assert magnitude_error(load(resample=True)[0], phantom((32, 32), 4)[0]) < 0.2
    assert "voxel" not in caplog.text


@pytest.mark.parametrize("scale", [1e-9, 1e6])
@pytest.mark.parametrize("single", [False, True])
def test_scale_changes_nothing(scale, single):
    data = kspace()[:, 0] if single else kspace()
    plain, scaled = (load(write_scan(Path(f"{s}/a.h5"), data * np.float32(s)).parent)[1] for s in (1, scale))
    assert error(scaled.image, plain.image) < 1e-3 and error(scaled.maps, plain.maps) < 1e-3


def test_coil_counts_and_sizes_share_a_batch():
    for coils, shape in [(2, (40, 28)), (28, (25, 33))]:
        write_scan(FOLDER / f"{coils:02}.h5", kspace(shape, coils, 1))
    write_scan(FOLDER / "single.h5", kspace(slices=1)[:, 0])
    slices = load(simulated_coils=(6, 6))
    batch = collate([slices[index] for index in range(3)])
    assert batch.maps.shape == (3, 28, 32, 32) and batch.coils == [2, 28, 6]
    assert torch.allclose(batch.maps.norm(dim=1)[batch.image != 0], torch.ones(()), atol=1e-4)


def test_odd_names_links_litter_and_a_read_only_folder():
    write_scan(FOLDER / "sub dir" / "Tête 1.H5", kspace(slices=1))
    (FOLDER / "._litter.h5").write_bytes(b"\0\5\26\7")
    (FOLDER / "loop").symlink_to(FOLDER.resolve())
    (FOLDER / "linked").symlink_to(write_scan(Path("elsewhere/b.h5"), kspace(slices=1, seed=1)).parent.resolve())
    FOLDER.chmod(0o555)
    before = sorted(os.listdir(FOLDER))
    slices = load()
    assert labels(slices) == [("linked/b.h5", 0), ("sub dir/Tête 1.H5", 0)] and not slices.source.findings
    assert sorted(os.listdir(FOLDER)) == before


def test_bad_files_and_slices_are_skipped_with_their_cause(caplog):
    good = write_scan(FOLDER / "good.h5")
    (FOLDER / "cut.h5").write_bytes(good.read_bytes()[:9000])
    (FOLDER / "text.h5").write_text("hello")
    (FOLDER / "dangling.h5").symlink_to("nowhere")
    write_scan(FOLDER / "masked.h5", kspace() * (np.arange(32) % 3 == 1))
    write_scan(FOLDER / "real.h5", kspace().real)
    write_scan(FOLDER / "entities.h5", xml='<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>')
    with h5py.File(FOLDER / "huge.h5", "w") as file:
        file.create_dataset("kspace", (10, 32, 10**5, 10**5), np.complex64, chunks=(1, 1, 8, 8))
    mixed = kspace(slices=4, seed=3)
    mixed[0, 0, 0, 0], mixed[1], mixed[2] = np.nan, 0, np.random.default_rng(0).normal(size=(4, 32, 32, 2)) @ [1, 1j]
    write_scan(FOLDER / "mixed.h5", mixed)
    for _ in ("cold", "warm"):
        caplog.clear()
        assert labels(load()) == [("good.h5", 0), ("good.h5", 1), ("mixed.h5", 3)]
        for message in [
            "cut.h5: it is truncated",
            "text.h5: it is not an HDF5 file",
            "dangling.h5: it cannot be read",
            "masked.h5: it is undersampled",
            "real.h5: its kspace is float32",
            "entities.h5: its header declares XML entities",
            "4 GiB a slice",
            "mixed.h5, slice 0: it holds non-finite",
            "mixed.h5, slice 1: it is empty",
            "mixed.h5, slice 2: it holds only noise",
            "Skipped 7 files and 3 slices",
        ]:
            assert message in caplog.text


def test_contrast_and_slice_selection():
    for name, acquisition in [("a", "AXT1POST"), ("b", "AXT2"), ("c", "AX T2 FLAIR")]:
        write_scan(FOLDER / f"{name}.h5", kspace(slices=3), acquisition=acquisition)
    write_scan(FOLDER / "x_T2_01.h5", kspace(slices=3))
    assert labels(load(contrasts=["t2"], slices=(1, 2))) == [("b.h5", 1), ("x_T2_01.h5", 1)]
    assert labels(load(contrasts=["T1", "FLAIR"], slices=(2, 9))) == [("a.h5", 2), ("c.h5", 2)]
    with pytest.raises(BjorkError, match="Did you mean FLAIR"):
        load(contrasts=["FLIAR"])


def test_cache_follows_content_and_settings(monkeypatch, tmp_path):
    path = write_scan(FOLDER / "a.h5")
    first = load()[0].image
    with monkeypatch.context() as patch:
        patch.setattr(preprocess, "prepare_slice", None)
        shutil.copy(path, FOLDER / "copy.h5")
        assert torch.equal(load()[2].image, first)
        patch.setattr(ScanFile, "opened", None)  # a known file is not opened
        assert len(load()) == 4
    assert load(matrix=(24, 24))[0].image.shape == (1, 24, 24)
    for entry in (tmp_path / "cache/slices").glob("*.h5"):
        entry.write_bytes(b"damaged")
    assert torch.equal(load()[0].image, first)
    write_scan(path, kspace(seed=5))
    assert error(load()[0].image, first) > 0.1
    with pytest.raises(BjorkError, match="inside the data folder"):
        load(cache_dir=FOLDER / "cache")


def test_jobs_that_share_a_cache_prepare_each_slice_once(monkeypatch):
    for seed in range(4):
        write_scan(FOLDER / f"{seed}.h5", kspace(seed=seed))
    calls, prepare = [], preprocess.prepare_slice
    monkeypatch.setattr(preprocess, "prepare_slice", lambda *a: calls.append(1) or prepare(*a))
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda _: len(load()), range(3))) == [8, 8, 8]
    assert len(calls) == 8


@pytest.mark.parametrize("count", [1, 2, 3, 200])
def test_loose_files_are_split_stably(count):
    FOLDER.mkdir()
    for number in range(count):
        (FOLDER / f"{number}.h5").touch()
    splits = find_splits(DataSettings(root=FOLDER))
    assert sum(map(len, splits.values())) == len(set().union(*splits.values())) == count
    assert [bool(files) for files in splits.values()] == [True, count > 1, count > 2]
    if count > 3:
        (FOLDER / "new.h5").touch()
        assert all(splits[s].keys() <= files.keys() for s, files in find_splits(DataSettings(root=FOLDER)).items())


def test_fastmri_folder_names():
    for split in ("train", "val", "test"):
        write_scan(FOLDER / f"multicoil_{split}" / f"{split}.h5")
    assert [list(f) for f in find_splits(DataSettings(root=FOLDER)).values()] == [["train.h5"], ["val.h5"], ["test.h5"]]


def test_augmentation_turns_image_maps_and_field_together():
    write_scan(FOLDER / "a.h5")
    np.save("field.npy", load()[0].image[0].abs().numpy())
    slices = load(augment={"flips": True, "turns": True}, field="field.npy")
    varied = [slices.varied(0, [seed]).expanded() for seed in range(8)]
    assert len({item.image.numpy().tobytes() for item in varied}) > 3
    for item in varied:
        assert error(item.fieldmap_hz, item.image.abs()) < 1e-6
        assert torch.equal(item.maps.any(1), item.image != 0)


def test_field_maps_from_a_folder():
    write_scan(FOLDER / "a.h5")
    Path("fields").mkdir()
    with pytest.raises(BjorkError, match=r"a\.npy"):
        load(field="fields")[0]
    np.save("fields/a.npy", np.stack([np.full((9, 9), 10), np.full((9, 9), -30)]))
    assert torch.allclose(load(field="fields")[1].fieldmap_hz, torch.full((1, 32, 32), -30.0))


def test_compression_keeps_the_strongest_coils():
    write_scan(FOLDER / "a.h5", kspace(coils=12))
    full, compressed = load()[0], load(virtual_coils=3)[0]
    strongest = torch.linalg.svdvals((full.maps[0] * full.image).flatten(1))[:3]
    assert error((compressed.maps[0] * full.image).flatten(1).norm(dim=1), strongest) < 1e-4


def test_ismrmrd_is_read_and_whitened():
    rng, (image, maps) = np.random.default_rng(0), phantom((32, 32), 4)
    mixing = np.eye(4) + rng.normal(0, 0.3, (4, 4, 2)) @ [1, 1j]
    data = np.tensordot(mixing, fft(image * maps), 1).astype(np.complex64)
    FOLDER.mkdir()
    dataset = ismrmrd.Dataset(str(FOLDER / "raw.h5"))
    dataset.write_xml_header(header((32, 32), (240, 240)))
    noise = ismrmrd.Acquisition.from_array((mixing @ (rng.normal(size=(4, 20000, 2)) @ [1, 1j])).astype(np.complex64))
    noise.set_flag(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    dataset.append_acquisition(noise)
    for number, line in [(number, line) for line in rng.permutation(32) for number in range(2)]:
        readout = ismrmrd.Acquisition.from_array(data[:, :, line].copy(), center_sample=16)
        readout.idx.kspace_encode_step_1, readout.idx.slice = line, number
        dataset.append_acquisition(readout)
    dataset.close()
    slices = load()
    # Whitening undoes the mixing up to a unitary matrix. Without it the image would be shaded.
    assert len(slices) == 2 and magnitude_error(slices[1], image) < 0.02


@pytest.mark.parametrize(
    ("name", "recon", "lines"), [("fastmri_flair", (320, 260, 1), 198), ("m4raw", (256, 256, 1), 196)]
)
@pytest.mark.parametrize("start", [b"", b"\xef\xbb\xbf", b"\r\n"])
def test_real_headers(name, recon, lines, start, real_data):
    found = parse_header(start + (real_data / f"headers/{name}.xml").read_bytes().replace(b"HFS", b"\xe9") + b"\0")
    assert (found.recon_matrix, found.acquired_lines) == (recon, lines)


def test_assorted_real_scans_match_their_stored_images(real_data):
    slices = load(real_data / "assorted", matrix=(320, 320))
    assert len(slices) == 4
    for index, (name, _) in enumerate(labels(slices)):
        with h5py.File(real_data / "assorted" / name) as file:
            rss = file["reconstruction_rss"][0]
        rss = np.pad(rss, [((320 - n) // 2,) * 2 for n in rss.shape])
        assert np.corrcoef(rss.ravel(), slices[index].image.abs().ravel())[0, 1] > (0.9 if "wrapped" in name else 0.99)


def test_real_undersampled_scans_are_refused(real_data, caplog):
    assert len(load(real_data / "undersampled")) == 0
    assert "scattered_8ch.h5: it is undersampled" in caplog.text
    assert "skyra_r3_ismrmrd.h5: it is undersampled" in caplog.text


def test_files_of_one_name_are_split_by_their_path_and_have_their_own_field_maps():
    for number in range(100):
        (FOLDER / f"sub{number}").mkdir(parents=True)
        (FOLDER / f"sub{number}/raw.h5").touch()
    assert all(5 <= len(files) <= 90 for files in find_splits(DataSettings(root=FOLDER)).values())
    for number in (1, 2):
        write_scan(Path(f"two/sub{number}/raw.h5"), kspace(slices=1))
        Path(f"fields/sub{number}").mkdir(parents=True)
    np.save("fields/raw.npy", np.zeros((8, 8)))
    with pytest.raises(BjorkError, match=r"fields/sub1/raw\.npy"):
        load("two", field="fields")[0]
    for number in (1, 2):
        np.save(f"fields/sub{number}/raw.npy", np.full((8, 8), number))
    assert [round(float(load("two", field="fields")[i].fieldmap_hz.mean())) for i in (0, 1)] == [1, 2]


def test_distinct_names_keep_their_released_split_whatever_lies_beside_them():
    for name in [*(f"{number % 2}/{number}.h5" for number in range(30)), "3.npy", "mask.nii.gz"]:
        (FOLDER / name).parent.mkdir(parents=True, exist_ok=True)
        (FOLDER / name).touch()
    share = {f"{n}.h5": int.from_bytes(hashlib.sha256(b"%d.h5" % n).digest()[:8]) / 2**64 for n in range(30)}
    _, val, test = (
        {p.name for p in f.values() if p.suffix == ".h5"} for f in find_splits(DataSettings(root=FOLDER)).values()
    )
    assert val == {name for name in share if share[name] < 0.1} and test == {
        name for name in share if share[name] > 0.9
    }
