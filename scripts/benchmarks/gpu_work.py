"""What a GPU would be given, counted without one: kernels and bytes on torch's meta device, and the host's share."""

import functools
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any
from unittest.mock import patch

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from bjork import SenseNufft
from bjork.commands.config.experiments import shipped_experiment
from bjork.commands.config.resolve import resolve, settings_of
from bjork.learning.batches import StepDataset
from bjork.learning.settings import Training
from bjork.learning.simulation.batch import collate
from bjork.learning.simulation.slices import load_splits
from bjork.recon import CgSense
from scripts.benchmarks.data import scan, write_scan
from scripts.shared.measure import PAPER, problem, race, table

ONLY_ALLOCATE = {"empty", "new_empty", "empty_like", "empty_strided", "_unsafe_view", "lift_fresh", "detach"}
ONLY_WRITE = {"new_zeros", "new_ones", "new_full", "zeros_like", "ones_like"}


def _bytes(values: Iterable[object]) -> int:
    """Of the tensors among them. An axis that is broadcast counts once."""
    tensors = (value for value in values if isinstance(value, Tensor))
    return sum(min(tensor.nbytes, tensor.untyped_storage().nbytes()) for tensor in tensors)


class Kernels(TorchDispatchMode):
    """Lists the bytes that each kernel reads and writes: all of its arguments and its results, with no cache."""

    def __init__(self) -> None:
        super().__init__()
        self.sizes: list[int] = []

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        name, results = function.overloadpacket.__name__, tree_leaves(result)
        if function.is_view or name in ONLY_ALLOCATE or not any(getattr(one, "is_meta", False) for one in results):
            return result
        read = 0 if name in ONLY_WRITE else _bytes(tree_leaves(args))
        passes = len(args[1]) + bool(args[2]) if name == "_fft_c2c" else 1  # one for each axis, and one to scale
        self.sizes += [read + _bytes(results[:1] if "embedding" in name else results)] * passes
        return result

    def launch(self, kernel: Any, programs: int, *arguments: object, **constants: int) -> None:
        self.sizes.append(_bytes(arguments))


def counted(engine: str) -> dict[str, list[int]]:
    """The kernels of two kinds of work, on one slice of the paper's size."""
    omega, maps, image = problem(*PAPER, "meta")

    def step() -> None:
        operator = SenseNufft(omega.clone().requires_grad_(), maps, engine=engine)
        (CgSense()(operator, operator(image)) - image).abs().square().sum().backward()

    sizes = {}
    with patch("bjork.operators.engines.CUDA_ENGINES", ()):
        gram = functools.partial(SenseNufft(omega, maps, engine=engine).gram, image)
        works: dict[str, Callable[[], object]] = {"A Gram product": gram, "A step under CG-SENSE": step}
        for name, work in works.items():
            with Kernels() as kernels, patch("bjork.operators.engines.triton.launch", kernels.launch):
                work()
            sizes[name] = kernels.sizes
    return sizes


def _loader_row(experiment: str, data: dict[str, Any]) -> list[str]:
    settings = settings_of(Training, resolve(shipped_experiment(experiment, Training), overrides={"data": data}))
    slices = load_splits(["train"], settings.data, settings.image, settings.field)["train"]
    steps = StepDataset(
        slices.with_virtual_coils(settings.trainer.virtual_coils), range(1), settings.trainer.batch_size, 0
    )

    def compact() -> Any:
        return steps[0]

    def whole() -> None:
        batch = collate([one.expanded() for one in compact().slices])
        if settings.noise_std:
            batch.unit_noise(settings.trajectory.shots * settings.trajectory.samples)

    times = race({"compact": compact, "whole": whole}, 9)
    one = compact().slices[0]
    images_sent = _bytes(tree_leaves(one)) / one.image.nbytes
    return [f"{images_sent:.2f}", f"{1e3 * times['compact']:.0f}", f"{times['compact'] / times['whole']:.2f}"]


def gpu_work(device: str) -> str:
    """On the CPU, whatever the device."""
    rows = [
        [engine, work, f"{len(sizes):,}", f"{sum(sizes) / 1e9:.2f}"]
        for engine in ("sparse", "triton")
        for work, sizes in counted(engine).items()
    ]
    text = table("A GPU's work for one slice", ["Engine", "Work", "Kernels", "GB"], rows)
    with tempfile.TemporaryDirectory() as folder:
        write_scan(Path(folder, "scans/a.h5"), scan(320, 16)[0])
        cases: dict[str, tuple[str, dict[str, Any]]] = {
            "`paper`, 16 measured coils": ("paper", {"train": f"{folder}/scans", "cache_dir": f"{folder}/cache"}),
            "`paper`, 16 simulated coils": ("paper", {"demo": True, "simulated_coils": [16, 16]}),
            "`wave120`": ("wave120", {}),
        }
        rows = [[name, *_loader_row(*case)] for name, case in cases.items()]
    header = ["Batch", "Sent for a slice, in images", "The host's ms", "Share of making maps and noise there too"]
    return text + table("The host's work for a batch", header, rows)
