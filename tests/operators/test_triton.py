"""The Triton engine: on a GPU where there is one, and else in Triton's interpreter."""

import json
import math
import os
import re
import sys
from pathlib import Path

import pytest
import torch
from helpers import command, error, nudft, problem

from bjork import SenseNufft
from bjork.operators.engines.base import Accuracy

pytest.importorskip("triton", reason="Triton has no wheel for this machine")
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
on_the_device = pytest.mark.cuda if DEVICE == "cuda" else lambda test: test


def operator_of(omega, maps, **options):
    return SenseNufft(omega, maps.to(DEVICE), engine="triton", **options)


@on_the_device
@pytest.mark.parametrize(
    ("shape", "batch_of_maps", "coils", "options"),
    [
        ((33,), 2, 3, {}),
        ((21, 17), 1, 9, {}),  # its grid of 27 × 24 ends in short tiles, and its channels fill more than one program
        ((1, 5), 2, 1, {"width": 9}),
        ((7, 5, 9), 2, 2, {"width": 4, "oversampling": 2}),
        pytest.param((11, 12, 4), 1, 2, {}, marks=pytest.mark.slow),
    ],
)
def test_it_gives_the_exact_transform(shape, batch_of_maps, coils, options):
    omega, maps, x = problem(shape, coils=coils, samples=40)
    maps, y = maps[:batch_of_maps], torch.randn(2, coils, 40, dtype=torch.complex64)
    operator, matrix = operator_of(omega, maps, **options), nudft(omega, maps)
    bound = 2e-3 if options.get("width") == 4 else 5e-4
    view = x.to(DEVICE).movedim(0, -1).contiguous().movedim(-1, 0)
    assert error(operator(view).cpu().flatten(), (matrix @ x.flatten(1)[..., None].cdouble()).flatten()) < bound
    image = operator.adjoint(y.to(DEVICE).conj()).cpu()
    assert error(image.flatten(), (matrix.mH @ y.conj().flatten(1)[..., None].cdouble()).flatten()) < bound


@on_the_device
def test_its_gram_product_has_the_exact_gradients_and_repeats_itself():
    omega, maps, x = problem((9, 12), samples=30)
    matrix = nudft(omega.requires_grad_(), maps.requires_grad_())
    right = (matrix.mH @ (matrix @ x.flatten(1)[..., None].cdouble())).view_as(x)
    found, again = (operator_of(omega, maps).gram(x.to(DEVICE)).cpu() for _ in range(2))
    assert error(found, right) < 5e-4 and torch.equal(found, again)
    gradients = (torch.autograd.grad(image.abs().square().sum(), (omega, maps)) for image in (found, right))
    assert max(map(error, *gradients)) < 3e-3


def test_it_refuses_what_it_cannot_do(monkeypatch):
    omega, maps, _ = problem((8, 8))
    with pytest.raises(ValueError, match="computes in complex64"):
        operator_of(omega, maps.cdouble())
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(ValueError, match="CUDA only"):
        SenseNufft(omega, maps, engine="triton")


def holes(name, *shape):
    """A complex array in a file that takes no space."""
    with open(name, "wb") as file:
        file.truncate(8 * math.prod(shape))
    return torch.from_file(name, shared=True, size=math.prod(shape), dtype=torch.complex64).view(shape)


@pytest.mark.skipif(DEVICE == "cuda", reason="it picks single programs in the interpreter")
def test_each_kernel_reaches_past_two_to_the_31_elements(monkeypatch):
    """Only the programs of the last 16 items run. They must give what a batch of those alone does."""
    from triton.runtime.interpreter import interpreter_builder

    from bjork.operators.engines import triton as module

    omega, maps, x = problem((4,), batch=16, coils=1, samples=3)
    engine = module.TritonEngine(omega, maps[:1], Accuracy(5e-4))
    launch, items = module.launch, 2**27 + 16
    assert (items - 16) * engine.grid[0] == 2**31
    launched = []

    def also_at_the_end_of_a_huge_batch(kernel, programs, *arguments, **constants):
        huge = [items if isinstance(value, int) and value == len(x) else value for value in arguments]
        batched = [place for place, value in enumerate(arguments) if torch.is_tensor(value) and len(value) == len(x)]
        for place in batched:
            huge[place] = holes(f"{kernel.__name__}{place}", items, *arguments[place].shape[1:])
            huge[place][-16:] = arguments[place]
        launch(kernel, programs, *arguments, **constants)
        with monkeypatch.context() as patch:
            first = programs * (items // 16 - 1)
            pick = lambda x, y, z: setattr(interpreter_builder, "grid_idx", (first + x, y, z))  # noqa: E731
            patch.setattr(interpreter_builder, "set_grid_idx", pick)
            launch(kernel, programs, *huge, **constants)
        assert all(torch.equal(huge[place][-16:], arguments[place]) for place in batched)
        launched.append(kernel.__name__)

    monkeypatch.setattr(module, "launch", also_at_the_end_of_a_huge_batch)
    engine.gram(x)
    assert launched == ["pad", "gather", "spread", "combine"]


@pytest.mark.slow
def test_it_compiles_for_ampere_and_hopper_without_atomic_sums(tmp_path):
    environment = {**os.environ, "TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    script = Path(__file__).parents[1] / "compile_triton.py"
    lines = command(script, 80, 90, launcher=[sys.executable], env=environment).stdout.splitlines()
    compiled = [json.loads(line) for line in lines]
    assert [facts["kernel"] for facts in compiled[::2]] == ["pad", "gather", "spread", "combine"] * 2
    for facts, target in zip(compiled, ["sm_80", "sm_90"] * 8, strict=True):
        assert f".target {target}" in facts["ptx"] and facts["binary_bytes"] > 1000
        assert not re.search(r"\b(atom|red)\.", facts["ptx"])
