"""The flaws of a living head, against an object that is really shifted and turned."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import error
from scipy.spatial.transform import Rotation

import bjork
from bjork.learning.evaluation.flaws import _with_fat, _with_nod
from bjork.learning.evaluation.settings import Flaws
from bjork.learning.simulation.batch import Batch
from bjork.learning.simulation.simulator import Simulator
from bjork.operators.settings import NufftSettings
from bjork.scanner.sequence.sequencer import Sequencer
from bjork.scanner.sequence.settings import SequenceSettings

SIZE = {"matrix": [24, 24, 24], "fov_mm": 240, "shots": 40, "samples": 48, "dwell_us": 40}
LINES = bjork.named_trajectory("variable_lines", **SIZE)
K = torch.from_numpy(0.9 * LINES.k)
SIMULATOR = Simulator(LINES.geometry, 0, 4e-5, NufftSettings(engine="exact"))


def spots(*places):
    image = torch.zeros(1, 24, 24, 24, dtype=torch.complex64)
    for place in places:
        image[0, *np.add(place, 12)] = 1
    return Batch(image, torch.ones_like(image)[None], None, [0], [1], white_matter=torch.ones(1))


def of_point(position_m):
    return np.exp(-2j * np.pi * (K.numpy() * np.reshape(position_m, (-1, 1, 3))).sum(-1)).ravel() / 24**1.5


def test_fat_under_the_skin_is_shifted_along_the_readout_and_the_brain_is_not():
    batch = spots((0, 0, 11), (0, 2, 0))
    _, plain = SIMULATOR.signal(K, 4e-5, batch)
    shift_m = -440 * 4e-5 / float(K[0, 1, 0] - K[0, 0, 0])
    expected = of_point([0, 0.02, 0]) + 0.3 * of_point([0, 0, 0.11]) + 0.7 * of_point([shift_m, 0, 0.11])
    assert error(_with_fat(SIMULATOR, K, 4e-5, batch, plain, 440)[0, 0], expected) < 1e-4


def test_the_head_nods_about_its_left_right_axis_between_two_trains():
    sequencer = Sequencer(bjork.Scanner(), SequenceSettings(kind="mprage", train_shots=10))
    playing = replace(SIMULATOR, sequencer=sequencer).playing(LINES)
    batch = spots((-8, 3, 2))
    recovery = playing.signal(K, 4e-5, batch)[1] / SIMULATOR.signal(K, 4e-5, batch)[1]
    halves = np.where(np.isin(np.arange(40), playing.trains.order.shots[:2]), -0.5, 0.5)[:, None]
    moved_m = Rotation.from_rotvec(halves * [0, 0, 3], degrees=True).apply([-0.08, 0.03, 0.02]) - halves * [0, 0.002, 0]
    found = _with_nod(playing, K, 4e-5, batch, "PSR", Flaws(nod_mm=2, nod_deg=3))
    assert error((found / recovery)[0, 0], of_point(moved_m)) < 1e-4


def test_the_table_has_the_flaws_that_a_scan_can_have():
    def flaws_of(**keys):
        size = {"matrix": [12, 12, 12], "shots": 100, "samples": 24, "dwell_us": 100, "trajectory": {"tune": False}}
        result = bjork.evaluate(None, "caipi", experiment="demo_wave", recons="cg_sense", **size, **keys)
        return result.summary["results"][0]["flaws"], str(result)

    losses, table = flaws_of(flaws={"slices": 1, "nod_mm": 10})
    assert losses["fat_db"] < -0.5 and losses["nod_db"] < -0.5 and "fat  a nod of 10 mm and 1°" in table
    losses, table = flaws_of(flaws={"slices": 1, "nod_mm": 0, "nod_deg": 0}, sequence={"fat_saturation": True})
    assert "fat_db" not in losses and losses["nod_db"] == pytest.approx(0, abs=1e-3)
