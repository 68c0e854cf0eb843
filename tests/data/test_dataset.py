"""The public dataset, and the images in a folder that are no scans."""

import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
import torch
from helpers import error, phantom
from torch.utils.data import DataLoader

import bjork


def test_a_folder_is_a_dataset_that_a_loader_takes(scans):
    assert [len(bjork.load_scans(scans, split, matrix=32)) for split in ("train", "val", "test", None)] == [6, 3, 6, 15]
    dataset = bjork.load_scans(scans, "train", matrix=32, field={"maps": "simulated"})
    (batch,) = DataLoader(dataset, batch_size=6)
    assert batch["maps"].shape == (6, 5, 32, 32) and not batch["maps"][0, 2:].any()
    assert batch["file"][-1] == "scan1.h5" and batch["slice"].tolist() == [0, 1, 2] * 2
    assert torch.equal(batch["image"][-1], dataset[-1]["image"]) and batch["fieldmap_hz"].shape == (6, 32, 32)
    truth, _ = phantom((32, 32), 2)
    assert error(dataset[0]["image"].abs(), truth / truth.max()) < 0.02 and len(list(dataset)) == 6


def test_variations_follow_the_epoch():
    dataset = bjork.load_scans(experiment="demo", matrix=16, augment=True)
    first = dataset[0]["image"]
    assert torch.equal(first, dataset[0]["image"])
    dataset.epoch = 1
    assert not torch.equal(first, dataset[0]["image"])


@pytest.mark.parametrize(
    ("name", "is_signed", "sidecar", "outcome"),
    [
        ("sub-1_part-phase_T2starw", False, None, "Skipped"),
        ("sub-1_part-imag_T2starw", True, None, "Skipped"),
        ("gre_ph", False, None, "Skipped"),
        ("other_phase", True, None, "Skipped"),
        ("series_7", False, ["ORIGINAL", "PRIMARY", "P", "ND"], "Skipped"),
        ("series_7", True, None, "like those of a phase image"),
        ("water_ph", False, ["ORIGINAL", "PRIMARY", "M", "ND"], ""),
    ],
)
def test_a_phase_image_is_no_scan(name, is_signed, sidecar, outcome, caplog):
    image, _ = phantom((32, 32), 1)
    Path("scans").mkdir()
    other = (image > 0) * np.sin(np.linspace(-6, 6, 32)) * np.pi if is_signed else image**2
    for stem, values in (("gre", image), (name, other)):
        nibabel.save(nibabel.Nifti1Image(values[..., None], np.diag([7.5, 7.5, 3, 1])), f"scans/{stem}.nii.gz")
    if sidecar:
        Path(f"scans/{name}.json").write_text(json.dumps({"ImageType": sidecar}))
    assert len(bjork.load_scans("scans", matrix=32)) == 2 - (outcome == "Skipped")
    warnings = [record.message for record in caplog.records if record.levelname == "WARNING"]
    assert [outcome in text and name in text for text in warnings] == [True] * bool(outcome)
    assert len(bjork.load_scans("scans", matrix=32, data={"phase_images": True})) == 2
