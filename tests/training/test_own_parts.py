"""A user's own loss and trajectory model, from Python and from a config."""

import copy
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import TINY, read_csv, read_k
from skimage.metrics import structural_similarity

import bjork
from bjork import BjorkError, ImageLoss, RotatingShots

SIZE = {"matrix": 24, "shots": 3, "samples": 96, "dwell_us": 10}
SCANS = {split: bjork.demo_scans(24, 2, split)[:2] for split in ("train", "val")}
RADIAL = bjork.named_trajectory("radial", **SIZE)
BUNCHED = bjork.Trajectory(bjork.named_trajectory("radial", **SIZE | {"shots": 12}).k[:3], 1e-5, RADIAL.geometry)
PARTS = """
import torch

def power(image, reference, p=2):
    return (image - reference).abs().pow(p).mean()

class Stretched(torch.nn.Module):
    def __init__(self, start, first=1.0):
        super().__init__()
        self.register_buffer("k", torch.from_numpy(start.k))
        self.factor = torch.nn.Parameter(torch.tensor(first))

    def forward(self):
        return self.factor * self.k
"""


def learn(trainer=None, **keys):
    trainer = {"validate_every_steps": 2, "schedule": "constant", **(trainer or {})}
    options = {"steps": 4, "trajectory": {"tune": False}, "init": RADIAL, **SIZE, **keys}
    return bjork.learn(SCANS, trainer=trainer, **options)


class Free(torch.nn.Module):
    """Every sample moves by itself, in single precision."""

    def __init__(self, k):
        super().__init__()
        self.k = torch.nn.Parameter(torch.tensor(k, dtype=torch.float32))

    def forward(self):
        return self.k


@pytest.mark.parametrize("shape", [(20, 17), (9, 12, 10)])
def test_the_ssim_loss_is_the_scores(shape):
    reference = torch.rand(1, *shape).cfloat()
    image = reference + 0.1 * torch.randn_like(reference)
    score = structural_similarity(reference[0].abs().numpy(), image[0].abs().numpy(), data_range=1)
    assert float(ImageLoss("ssim")(image, reference)) == pytest.approx(1 - score, abs=1e-5)


def test_only_a_masks_region_counts():
    mask = np.zeros((16, 16), bool)
    mask[4:8, 2:12] = True
    np.save("mask.npy", mask)
    image, reference = torch.randn(2, 3, 16, 16, dtype=torch.complex64)
    inside = ImageLoss()(image[:, 4:8, 2:12], reference[:, 4:8, 2:12])
    for region in (mask, "mask.npy", 5 * torch.from_numpy(mask)):
        assert float(ImageLoss(region=region)(image, reference)) == pytest.approx(float(inside), abs=1e-4)
    np.save("mask.npy", -1.0 * mask)
    with pytest.raises(BjorkError, match=r"mask\.npy.*not negative"):
        ImageLoss(region="mask.npy")


def test_an_own_loss_learns_as_the_built_in_one_does():
    def l2(image, reference):
        assert image.is_complex() and image.shape == reference.shape and image.shape[1:] == (24, 24)
        return (image - reference).abs().square().sum((1, 2)).mean()

    own, built_in = (learn({"batch_size": 3}, loss=loss) for loss in (l2, "l2"))
    assert own.losses == pytest.approx(built_in.losses, rel=1e-2)


def test_an_own_loss_chooses_the_best_step():
    """This one wants a worse image, which the PSNR would never keep."""
    run = learn(loss=lambda image, reference: -ImageLoss()(image, reference), output_dir="run", learning_rate=5)
    assert run.best_step == 2 * np.argmin(run.validation_losses) > 0
    assert run.scores["val"]["learned"].psnr < run.scores["val"]["start"].psnr
    assert float(read_csv(Path("run/log.csv"))[2]["val_loss"]) == pytest.approx(run.validation_losses[1])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"loss": lambda image, reference: (image - reference).abs()}, "one real number"),
        ({"loss": lambda image, reference: (image - reference).abs().sum().detach()}, "no gradient"),
        ({"loss": "nowhere.loss"}, "cannot import trainer.loss=nowhere.loss"),
        ({"loss": "sim"}, "Did you mean ssim"),
        ({"loss": ImageLoss(region=np.ones((4, 4, 4)))}, "region is 3D"),
        ({"model": Free(RADIAL.k[..., :1])}, r"\(shots, samples, 2\)"),
        ({"model": Free(RADIAL.k[:2])}, "but the start is"),
        ({"model": Free(RADIAL.k * np.nan)}, "NaN"),
        ({"model": Free(RADIAL.k).requires_grad_(False)}, "nothing to learn"),
    ],
)
def test_a_wrong_part_is_refused(keys, message):
    with pytest.raises(BjorkError, match=message):
        learn(**keys)


def test_rotating_shots_spread_out_and_keep_their_shape():
    model = RotatingShots(BUNCHED)
    run = learn(init=BUNCHED, model=model, learning_rate=0.05, steps=12, trainer={"accelerator": "cpu"})
    assert run.scores["val"]["learned"].psnr > run.scores["val"]["start"].psnr + 0.5
    assert run.model is model and np.array_equal(run.trajectory.k, model().detach().numpy())
    assert np.allclose(np.linalg.norm(run.trajectory.k, axis=2), np.linalg.norm(BUNCHED.k, axis=2))


def test_shots_rotate_in_3d():
    start = bjork.named_trajectory("spiral", **SIZE | {"matrix": [24] * 3})
    model = RotatingShots(start)
    model.angles_rad.data[:, 2] = np.pi / 2
    x, y, z = np.moveaxis(start.k, 2, 0)
    assert np.allclose(model().detach(), np.stack([x, -z, y], 2))


@pytest.mark.parametrize("scanner", [{}, {"max_stimulation": 0.5}])
def test_the_limits_hold_for_any_model(scanner):
    k = RADIAL.k.copy()
    k[0, :, 1] += 10 * np.sin(np.arange(96))
    scanner = bjork.Scanner(**scanner)
    model = Free(k)
    run = learn(init=None, model=model, scanner=scanner, learning_rate=0.5)
    assert bjork.check(run.trajectory, scanner).passes and not bjork.check(run.baselines["start as given"], scanner)
    wiggles = [np.diff(shot[:20, 1], 2).std() for shot in (model.k[0].detach().numpy(), k[0])]
    assert wiggles[0] < 0.9 * wiggles[1]  # the module itself is drawn back
    if not scanner.max_stimulation:
        assert np.array_equal(run.baselines["start"].k[1:], k[1:].astype(np.float32))


def test_a_run_with_own_parts_resumes_and_notices_other_ones():
    def power(image, reference, p):
        return (image - reference).abs().pow(p).mean()

    def run(model, steps, folder, p=1.5):
        return learn(model=model, loss=partial(power, p=p), learning_rate=2, steps=steps, output_dir=folder)

    model = Free(RADIAL.k)
    whole = run(copy.deepcopy(model), 4, None)
    run(model, 2, "run")
    for again in (model, Free(RADIAL.k)):
        resumed = run(again, 4, "run")
        assert resumed.losses == whole.losses and resumed.scores == whole.scores
        assert torch.equal(again.k, whole.model.k)
    with pytest.raises(BjorkError, match=r"trainer\.loss has changed"):
        run(model, 6, "run", p=2)
    model.forward = lambda: 0.5 * model.k
    with pytest.raises(BjorkError, match="another trajectory"):
        run(model, 6, "run")


def test_own_parts_from_a_config(bjork):
    Path("my_parts.py").write_text(PARTS)
    parts = ["trajectory.model=my_parts.Stretched", "+trajectory.arguments.first=0.5", "trainer.loss=my_parts.power"]
    bjork("train", *TINY, *parts, "+trainer.loss_arguments.p=1", "trainer.learning_rate=0.1", "output_dir=run")
    k = read_k("run/trajectory.h5")
    factor = k[0, 0, 0] / (-16 / 0.24)
    assert abs(factor - 0.5) > 0.01 and np.allclose(np.linalg.norm(k[:, 0], axis=1), factor * 16 / 0.24)
    assert "my_parts.power" in Path("run/report.html").read_text()
    Path("my_parts.py").unlink()
    bjork("evaluate", "run", "flaws.slices=0")
