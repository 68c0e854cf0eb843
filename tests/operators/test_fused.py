import os
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import command, error, problem
from hypothesis import given, settings
from hypothesis import strategies as st

from bjork import SenseNufft


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.lists(st.integers(1, 37), min_size=1, max_size=3), st.integers(1, 29), st.integers(1, 3), st.integers(4, 9))
def test_any_size_coil_count_and_width(shape, coils, batch, width):
    omega, maps, x = problem(shape, batch, coils, samples=40)
    fused, sparse = (SenseNufft(omega, maps, engine=e, oversampling=1.5, width=width) for e in ("fused", "sparse"))
    assert error(fused.gram(x), sparse.gram(x)) < 2e-5
    assert error(fused._engine.forward_and_slopes(x), sparse._engine.forward_and_slopes(x)) < 5e-5


@pytest.mark.parametrize("shape", [(40,), (24, 31), (7, 10, 9)])
def test_result_is_the_same_on_any_number_of_threads(shape, threads):
    omega, maps, x = problem(shape, batch=3, coils=20)
    results = []
    for count in (1, 2, 3):
        threads(count)
        results.append(SenseNufft(omega, maps).gram(x))
        assert torch.get_num_threads() == count
    assert torch.equal(results[0], results[1]) and torch.equal(results[0], results[2])


def test_coils_of_zeros_are_skipped_correctly():
    omega, maps, x = problem((16, 21), coils=20)
    maps[0, 8:], maps[1, :8] = 0, 0
    for name in ("forward", "gram"):
        found, exact = (getattr(SenseNufft(omega, maps, engine=e), name)(x) for e in ("fused", "exact"))
        assert error(found, exact) < 5e-4


def test_operators_share_buffers_safely_between_threads():
    cases = [(SenseNufft(omega, maps), x) for omega, maps, x in map(problem, [(64, 48), (9, 20, 11), (30, 70)])]
    expected = [operator.gram(x) for operator, x in cases]
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda case: case[0].gram(case[1]), cases * 10))
    assert all(map(torch.equal, found, expected * 10))


def apply_gram(cases):
    omega, maps, x = cases[0]
    return SenseNufft(omega, maps).gram(x)


@pytest.mark.skipif(sys.platform != "linux", reason="workers are forked on Linux only")
def test_loader_workers_after_the_parent_used_threads():
    case = problem((24, 31))
    expected = apply_gram([case])
    loader = torch.utils.data.DataLoader([case] * 2, num_workers=1, collate_fn=apply_gram, timeout=120)
    assert [torch.equal(found, expected) for found in loader] == [True, True]


@pytest.mark.slow
def test_compiles_for_a_processor_without_avx(tmp_path):
    code = (
        "import logging, torch, bjork; logging.basicConfig(level=logging.INFO);"
        "torch.set_num_threads(1); o = torch.rand(50, 2); m = torch.randn(1, 9, 12, 15) + 0j;"
        "a, b = (bjork.SenseNufft(o, m, engine=e).gram(m[:, 0]) for e in ('fused', 'exact'));"
        "print(float((a - b).norm() / b.norm()))"
    )
    environment = {**os.environ, "NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    cold, warm = (command("-c", code, launcher=[sys.executable], env=environment) for _ in range(2))
    assert float(cold.stdout) < 5e-4 and [run.stderr.count("Compiling") for run in (cold, warm)] == [1, 0]
    assert list(tmp_path.rglob("threads._share*.nbc"))
