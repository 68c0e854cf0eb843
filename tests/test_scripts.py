import runpy
import sys
from pathlib import Path

import pytest
from helpers import error

from scripts.benchmarks import gpu_work
from scripts.paper import error_bound, gradient_accuracy

RELEASED = """benchmark convergence demo_picture error_bound gradient_accuracy jacobian_cost payoff raw_data round_trip
    shots studies table3"""


def test_gradients_beat_an_honest_baseline():
    results = gradient_accuracy.measure()
    for name, (by_omega, by_x) in results["NUDFT"].items():
        errors = {method: error(found[name][0], by_omega) for method, found in results.items()}
        assert error(results["autodiff, table"][name][1], by_x) < 1e-4
        assert error(results["autodiff, grid"][name][1], by_x) < 0.2
        assert errors["Bjork, default"] < 3e-3
        assert 1000 * errors["Bjork, 1e-6"] < errors["autodiff, grid"]
        assert 1000 * errors["Bjork, 1e-8, float64"] < errors["autodiff, table"]


@pytest.mark.parametrize("setting", error_bound.SETTINGS)
def test_the_appendixs_bounds_hold(setting):
    assert all(0 < share <= 1 + 1e-9 for share in error_bound.ratios(*setting)[1:4])


@pytest.mark.parametrize("name", RELEASED.split())
def test_a_released_script_still_runs_from_its_place(name, monkeypatch, capsys):
    folder = Path(__file__).parents[1] / "scripts"
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(sys, "argv", [name, "--help"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(folder / f"{name}.py"), run_name="__main__")
    assert capsys.readouterr().out.startswith(f"usage: {name}.py")


@pytest.mark.parametrize(("engine", "kernels", "gigabytes"), [("sparse", 14, 0.4), ("triton", 8, 0.3)])
def test_a_gpu_gets_no_more_work_than_the_manual_says(engine, kernels, gigabytes):
    pytest.importorskip("triton", reason="Triton has no wheel for this machine")
    gram, step = gpu_work.counted(engine).values()
    assert len(gram) == kernels and 0.2 < sum(gram) / 1e9 < gigabytes and 40 * kernels < len(step) < 1800
