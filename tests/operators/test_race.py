"""Where ``auto`` takes the Triton engine. ``sparse`` plays both parts, on a clock that only the engines move."""

import pytest
import torch
from helpers import problem

from bjork.operators import engines
from bjork.operators.engines import make_engine
from bjork.operators.engines.base import Accuracy

pytest.importorskip("triton", reason="Triton has no wheel for this machine")
ACCURACY = Accuracy(5e-4)


@pytest.fixture
def wins(monkeypatch):
    planned = []
    monkeypatch.setattr(engines, "_verdicts", {})
    monkeypatch.setattr(engines, "perf_counter", lambda: sum(planned))

    def wins(seconds, gain=1, samples=150, dtype=torch.complex64):
        omega, maps, _ = problem((8, 9), samples=samples, dtype=dtype)

        def plan(name):
            planned.append(seconds if name == "triton" else 1)
            return make_engine("sparse", omega, maps / gain if name == "triton" else maps, ACCURACY)

        return engines.triton_wins(plan, "sparse", samples, maps, ACCURACY)

    return wins


def test_the_faster_one_is_taken_for_each_size(wins, caplog):
    assert wins(0.9) and wins(1.1, samples=200)
    assert not wins(1.1, samples=300) and not wins(0.9, dtype=torch.complex128) and not caplog.text


@pytest.mark.parametrize(("gain", "cause"), [(1.01, "differs from that by 2.0e-02"), (0, "by nan"), ("", "operand")])
def test_one_that_is_wrong_or_fails_is_not_taken(gain, cause, wins, caplog):
    assert not wins(0.1, gain) and not wins(0.1, gain)
    assert caplog.text.count("uses the sparse engine, and not triton") == 1 and cause in caplog.text
