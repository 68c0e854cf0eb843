import json
import math
import runpy
from importlib.util import find_spec
from pathlib import Path

import pypulseq as pp
import pytest
from matplotlib import pyplot

import bjork

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.slow
def test_the_notebook_goes_from_scans_to_a_sequence():
    notebook, scope = json.loads((EXAMPLES / "scans_to_sequence.ipynb").read_text(encoding="utf-8")), {}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            shorter = (
                "".join(cell["source"]).replace("steps=100", "steps=20").replace("split=split)", "split=split)[:1]")
            )
            exec(shorter, scope)
    pyplot.close("all")
    assert scope["comparison"].mean("learned") > scope["comparison"].mean("radial") + 1
    sequence = pp.Sequence()
    sequence.read("outputs/notebook.seq")
    of_calibration = 2 * 48 * 48
    assert sequence.calculate_kspace()[0].shape == (3, 3 * 384 * scope["export"].adc_oversampling + of_calibration)


def test_the_own_loop_learns_a_legal_trajectory():
    scope = runpy.run_path(str(EXAMPLES / "own_loop.py"))
    assert scope["after"] > scope["before"] + 1
    assert bjork.check("outputs/own_loop.h5", scope["scanner"]).passes


def test_each_time_frame_learns_a_legal_path_of_its_own():
    scope = runpy.run_path(str(EXAMPLES / "time_frames.py"))
    assert scope["after"] > scope["before"] + 2
    first, *others = scope["paths"]
    assert len(others) == 3 and all(first.distance_per_fov(other) > 1 for other in others)
    assert all(bjork.check(path, scope["scanner"]).passes for path in scope["paths"])


@pytest.mark.slow
def test_own_parts_beat_their_start():
    scope = runpy.run_path(str(EXAMPLES / "own_parts.py"), run_name="__main__")
    comparison = scope["comparison"]
    assert comparison.mean("learned") > comparison.mean("radial") + 1
    assert comparison.mean("learned", metric="largest_error") < comparison.mean("radial", metric="largest_error")
    assert bjork.check(scope["run"].trajectory).passes


@pytest.mark.slow
def test_a_trajectory_from_mri_nufft_is_a_start_and_a_baseline():
    scope = runpy.run_path(str(EXAMPLES / "from_mri_nufft.py"))
    assert abs(scope["rosette"].omega).max() == pytest.approx(math.pi, rel=0.01)
    assert scope["comparison"].mean("learned") > scope["comparison"].mean("rosette") + 0.5


@pytest.mark.skipif(not find_spec("deepinv"), reason="DeepInverse needs torchvision, which needs a matching torch")
@pytest.mark.filterwarnings("ignore")
def test_the_operator_serves_deepinverse():
    scope = runpy.run_path(str(EXAMPLES / "with_deepinverse.py"))
    assert scope["psnr"] > 30 and abs(scope["physics"].adjointness_test(scope["truth"])) < 1e-3
