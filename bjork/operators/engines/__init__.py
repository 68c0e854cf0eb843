"""The choice of the NUFFT engine and of its device. Each engine is imported on first use, with its library.

The Triton engine serves ``auto`` only where it has proved itself: on this very GPU, and at this size.
"""

import functools
import importlib
import os
from collections.abc import Callable
from importlib.util import find_spec
from time import perf_counter

import torch
from torch import Tensor

from bjork.core.errors import BjorkError, counted
from bjork.core.notes import warn
from bjork.core.transfer import has_float64
from bjork.operators.engines.base import Accuracy, Engine
from bjork.operators.engines.lines import LinesEngine, lines_in

PRODUCTS = 10  # for one plan, which is fewer than any reconstruction takes
_verdicts: dict[tuple[object, ...], bool] = {}
Planner = Callable[[str], Engine]

ENGINES = {
    "fused": ("fused.engine", "FusedEngine"),
    "finufft": ("finufft", "FinufftEngine"),
    "cufinufft": ("cufinufft", "CufinufftEngine"),
    "triton": ("triton", "TritonEngine"),
    "sparse": ("sparse", "SparseEngine"),
    "torchkbnufft": ("torchkbnufft", "TorchKbEngine"),
    "exact": ("exact", "ExactEngine"),
}
CPU_ENGINES = ("fused", "finufft")
CUDA_ENGINES = ("cufinufft", "triton")


def _seconds(plan: Planner, name: str, x: Tensor) -> float:
    start = perf_counter()
    engine = plan(name)
    for _ in range(PRODUCTS):
        product = engine.gram(x)
    product.flatten()[0].item()  # waits for the device
    return perf_counter() - start


def _is_faster(plan: Planner, rival: str, maps: Tensor, accuracy: Accuracy) -> bool:
    """It raises if the two disagree. That first product also compiles the kernels, and plans the FFTs."""
    noise = torch.randn(maps[:, 0].shape, dtype=maps.dtype, generator=torch.Generator().manual_seed(0))
    x = noise.to(maps.device)
    found, expected = (plan(name).gram(x) for name in ("triton", rival))
    difference = float((found - expected).norm() / expected.norm())
    if not difference <= 2 * accuracy.tolerance:
        raise ArithmeticError(f"it differs from that by {difference:.1e}")
    return _seconds(plan, "triton", x) < _seconds(plan, rival, x)


def triton_wins(plan: Planner, rival: str, samples: int, maps: Tensor, accuracy: Accuracy) -> bool:
    """Tell whether it agrees with a rival, and is faster. They race once for all sizes within a factor of two."""
    if maps.dtype != torch.complex64 or not find_spec("triton"):
        return False
    batch, coils, *shape = maps.shape
    size = (maps.device, rival, accuracy, *shape, (batch * coils).bit_length(), samples.bit_length())
    if size not in _verdicts:
        try:
            _verdicts[size] = _is_faster(plan, rival, maps, accuracy)
        except Exception as error:  # Triton may lack a C compiler, or not know this GPU
            cause = " ".join(str(error).split())[:300].rstrip(".") or type(error).__name__
            warn(f"{maps.device} uses the {rival} engine, and not triton: {cause}.", about="job")
            _verdicts[size] = False
    return _verdicts[size]


def engine_class(name: str) -> type[Engine]:
    module_name, class_name = ENGINES[name]
    try:
        return getattr(importlib.import_module(f"{__name__}.{module_name}"), class_name)
    except ImportError as error:
        raise BjorkError(f"the {name} engine cannot be loaded: {error}") from error


def usual_engine(maps: Tensor, accuracy: Accuracy) -> str:
    if maps.device.type == "cpu":
        return "fused" if maps.dtype == torch.complex64 else "finufft"
    is_volume = maps.ndim == 5
    if maps.device.type == "cuda" and is_volume and accuracy.width is None:
        from bjork.operators.engines.cufinufft import is_usable

        return "cufinufft" if is_usable(maps.device) else "sparse"
    return "sparse"


def fastest_engine(omega: Tensor, maps: Tensor, accuracy: Accuracy) -> str:
    """Name the one that ``auto`` stands for. The arguments are those of ``make_engine``."""
    usual = usual_engine(maps, accuracy)
    plan = functools.partial(make_engine, omega=omega, maps=maps, accuracy=accuracy)
    return "triton" if maps.is_cuda and triton_wins(plan, usual, len(omega), maps, accuracy) else usual


def make_engine(name: str, omega: Tensor, maps: Tensor, accuracy: Accuracy) -> Engine:
    """Plan an engine for ``(M, D)`` in rad/voxel and ``(batch or 1, coil, *shape)`` maps."""
    device = maps.device
    if name not in ENGINES:
        raise ValueError(f"unknown engine {name!r}; choose auto, {', '.join(ENGINES)}")
    if name in CPU_ENGINES and device.type != "cpu":
        raise ValueError(f"the {name} engine runs on the CPU only, but the maps are on {device}")
    is_interpreted = name == "triton" and os.environ.get("TRITON_INTERPRET") == "1"
    if name in CUDA_ENGINES and device.type != "cuda" and not is_interpreted:
        raise ValueError(f"the {name} engine runs on CUDA only, but the maps are on {device}")
    if name == "exact" and not has_float64(device):
        raise ValueError(f"the exact engine computes in float64, which {device} lacks")
    if name == "fused" and maps.dtype != torch.complex64:
        raise ValueError("the fused engine computes in complex64; use finufft for complex128 maps")
    if name == "triton" and maps.dtype != torch.complex64:
        raise ValueError("the triton engine computes in complex64; use sparse for complex128 maps")
    kind = engine_class(name)
    if name == "fused" and maps.ndim == 5 and (lines := lines_in(omega, tuple(maps.shape[2:]))):
        return LinesEngine(omega, maps, accuracy, lines, kind)
    return kind(omega, maps, accuracy)


def pick_device(accelerator: str, devices: int, engine: str) -> torch.device:
    """Refuse a device that is not there. ``auto`` is CUDA if there is one and the engine can use it."""
    if accelerator not in ("auto", "cpu", "cuda"):
        raise BjorkError(f"the device must be cpu or cuda, not {accelerator}")
    cpu_engine = engine in CPU_ENGINES
    if accelerator == "auto":
        accelerator = "cpu" if cpu_engine or not torch.cuda.is_available() else "cuda"
    if accelerator == "cpu" and engine in CUDA_ENGINES:
        raise BjorkError(f"nufft.engine={engine} runs on CUDA only")
    if accelerator == "cpu":
        return torch.device("cpu")
    if cpu_engine:
        raise BjorkError(f"nufft.engine={engine} runs on the CPU only")
    if (found := torch.cuda.device_count()) < devices:
        raise BjorkError(f"the job needs {counted(devices, 'CUDA device')}, and there are {found}")
    return torch.device("cuda")
