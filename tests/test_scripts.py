import runpy
import sys
from pathlib import Path

import pytest
import torch
from helpers import error

from bjork import SenseNufft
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
def test_a_gpu_gets_few_kernels_and_bytes(engine, kernels, gigabytes):
    pytest.importorskip("triton", reason="Triton has no wheel for this machine")
    gram, step = gpu_work.counted(engine).values()
    assert len(gram) == kernels and 0.2 < sum(gram) / 1e9 < gigabytes and 40 * kernels < len(step) < 1800


@pytest.mark.parametrize("engine", ["sparse", "triton"])
def test_a_gpu_moves_fewer_bytes_for_a_rough_gram_product(engine, monkeypatch):
    pytest.importorskip("triton", reason="Triton has no wheel for this machine")
    monkeypatch.setattr("bjork.operators.engines.CUDA_ENGINES", ())
    maps = torch.empty(1, 16, 120, 120, 90, dtype=torch.complex64, device="meta")
    exact = SenseNufft(torch.empty(900 * 512, 3, device="meta"), maps, engine=engine)
    moved = []
    for operator in (exact.roughened(narrow_kernel=True), exact):
        with gpu_work.Kernels() as kernels:
            monkeypatch.setattr("bjork.operators.engines.triton.launch", kernels.launch)
            operator.gram(maps[:, 0])
        moved.append(sum(kernels.sizes))
    assert moved[0] / moved[1] < 0.9
