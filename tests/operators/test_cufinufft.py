"""The cufinufft engine without a GPU: on that package's Python code, with FINUFFT's C functions for CUDA's."""

import ast
import ctypes
import importlib
import sys
from contextlib import nullcontext
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import torch
from finufft import _finufft
from helpers import error, nudft, problem

from bjork import BjorkError, SenseNufft
from bjork.core.files import write_text
from bjork.operators import engines
from bjork.operators.engines import cufinufft
from bjork.operators.engines.base import Accuracy
from bjork.operators.engines.cufinufft import CufinufftEngine, is_usable

CPU = torch.device("cpu")


def options_class(source):
    """The C structure of the options, as the package's source declares it."""
    (declaration,) = (node for node in ast.parse(source).body if getattr(node, "name", "") == "_get_NufftOpts")
    scope = dict(vars(ctypes))
    exec(ast.unparse(declaration), scope)
    return type("NufftOpts", (ctypes.Structure,), {"_fields_": scope["_get_NufftOpts"]()})


def c_functions(suffix, real, seen):
    """They have the same arguments in both libraries, but for the options."""
    library = ctypes.CDLL(_finufft.lib._name)

    def make_plan(kind, dims, modes, sign, count, eps, plan, given):
        seen.append(given._obj)
        options = _finufft.FinufftOpts()
        _finufft._default_opts(options)
        options.upsampfac, options.nthreads = given._obj.upsampfac, 1
        return library[f"finufft{suffix}_makeplan"](
            kind, dims, modes, sign, count, real(eps), plan, ctypes.byref(options)
        )

    def set_points(plan, count, x, y, z, *_):
        points = map(ctypes.c_void_p, (x, y, z))
        return library[f"finufft{suffix}_setpts"](
            plan, ctypes.c_int64(count), *points, ctypes.c_int64(0), None, None, None
        )

    def execute(plan, *arrays):
        return library[f"finufft{suffix}_execute"](plan, *map(ctypes.c_void_p, arrays))

    functions = {"_make_plan": make_plan, "_set_pts": set_points, "_exec_plan": execute}
    functions["_destroy_plan"] = library[f"finufft{suffix}_destroy"]
    return {name + suffix: function for name, function in functions.items()}


@pytest.fixture
def cuda(monkeypatch):
    """Gives the options of each plan, and the stream."""
    if not (spec := find_spec("cufinufft")):
        pytest.skip("cufinufft has no wheel for this machine")
    seen, stream = [], Mock(cuda_stream=0x5EED)
    binding = SimpleNamespace(
        NufftOpts=options_class(Path(spec.origin).with_name("_cufinufft.py").read_text()),
        _default_opts=lambda _: None,
        **c_functions("", ctypes.c_double, seen),
        **c_functions("f", ctypes.c_float, seen),
    )
    monkeypatch.setitem(sys.modules, "cufinufft._cufinufft", binding)
    monkeypatch.setattr(importlib.import_module("cufinufft._compat"), "get_array_ptr", torch.Tensor.data_ptr)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: stream)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 3)
    monkeypatch.setattr(torch.cuda, "device", nullcontext)
    monkeypatch.setattr(engines, "CUDA_ENGINES", ())
    is_usable.cache_clear()
    yield seen, stream
    is_usable.cache_clear()
    for name in [name for name in sys.modules if name.startswith("cufinufft") and not name.endswith("._cufinufft")]:
        del sys.modules[name]


@pytest.mark.parametrize(("shape", "coils"), [((14, 9), 1), ((8, 11, 10), 3)])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_it_gives_the_exact_transform_and_its_gradient(shape, coils, dtype, cuda):
    omega, maps, x = problem(shape, coils=coils, dtype=dtype)
    matrix = nudft(omega.requires_grad_(), maps)
    right = (matrix.mH @ (matrix @ x.flatten(1)[..., None].cdouble())).view_as(x)
    found = SenseNufft(omega, maps, engine="cufinufft").gram(x)
    gradients = (torch.autograd.grad(image.abs().square().sum(), omega)[0] for image in (found, right))
    assert error(found, right) < 5e-4 and error(*gradients) < 2e-3
    seen, _ = cuda
    assert {(plan.gpu_device_id, plan.gpu_stream, plan.upsampfac) for plan in seen} == {(3, 0x5EED, 1.25)}


def test_it_waits_for_a_caller_on_another_stream(cuda, monkeypatch):
    omega, maps, x = problem((8, 8), batch=1)
    engine, (_, own) = CufinufftEngine(omega, maps, Accuracy(5e-4)), cuda
    other = Mock()
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: other)
    engine.forward(x)
    own.wait_stream.assert_called_once_with(other)
    other.wait_stream.assert_called_once_with(own)


def test_auto_takes_it_for_volumes_if_it_agrees_with_sparse(cuda, monkeypatch, caplog):
    assert is_usable(CPU) and not caplog.text
    is_usable.cache_clear()
    adjoint = CufinufftEngine.adjoint
    monkeypatch.setattr(CufinufftEngine, "adjoint", lambda self, y: 1.01 * adjoint(self, y))
    assert not is_usable(CPU) and "differs from sparse by 1.0e-02" in caplog.text

    for usable, dims, engine in ((True, 3, "cufinufft"), (False, 3, "sparse"), (True, 2, "sparse")):
        monkeypatch.setattr("bjork.operators.engines.cufinufft.is_usable", lambda _, usable=usable: usable)
        maps = SimpleNamespace(device=torch.device("cuda"), ndim=2 + dims)
        assert engines.usual_engine(maps, Accuracy(5e-4)) == engine


def test_without_it_or_triton_auto_says_how_to_install_it(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "cufinufft", None)
    if find_spec("triton"):
        assert not is_usable.__wrapped__(CPU) and not caplog.text
    monkeypatch.setitem(sys.modules, "triton", None)
    assert not is_usable.__wrapped__(CPU) and "pip install 'bjork[cuda]'" in caplog.text
    with pytest.raises(ValueError, match="CUDA only"):
        SenseNufft(*problem((8, 8))[:2], engine="cufinufft")


def test_it_names_the_cuda_libraries_that_it_lacks_and_finds_them_in_their_packages(monkeypatch):
    """A library of FINUFFT's stands in for one of CUDA's."""
    if not find_spec("cufinufft") or torch.cuda.is_available():
        pytest.skip("this needs cufinufft's wheel on a machine where it cannot load")
    monkeypatch.setattr(cufinufft, "PACKAGE_OF", {"libone.so.12": "one-cu12", "libtwo.so.11": "two-cu12"})
    for name, text in {"METADATA": "Name: one-cu12\nVersion: 12", "RECORD": "lib/libone.so.12,,"}.items():
        write_text(Path("site/one_cu12-12.dist-info", name), text)
    Path("site/lib").mkdir()
    Path("site/lib/libone.so.12").symlink_to(_finufft.lib._name)
    monkeypatch.syspath_prepend("site")
    try:
        cufinufft.load_library()
    except BjorkError as error:
        assert "it lacks libtwo.so.11; pip install two-cu12 " in str(error)
    else:
        pytest.skip("CUDA 12's libraries are installed")
