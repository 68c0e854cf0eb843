"""Real training runs: the time of a step, the share of it in which the device works, and two devices against one."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.autograd import DeviceType
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.profiler import ProfilerActivity, profile

import bjork
from scripts.benchmarks.data import write_scan
from scripts.gpu_check.sizes import Sizes

BATCH_SIZE = 12
EPOCHS = {"cg_sense": 6, "cs": 6, "modl": 60}  # the paper's
PAPERS_SLICES = {"its 15,902 T1 slices": 15_902, "all its 35,233": 35_233}
SAME_LOSS = 0.01


class Measured(Exception):
    """Ends a run before its scores and its report."""


def covered(spans: Iterable[tuple[float, float]]) -> float:
    """Give the length of the union of some spans, each from its start to its end."""
    total, reached = 0.0, -np.inf
    for start, end in sorted(spans):
        total += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return total


class StepWatch:
    """Follows Adam's steps. It times some, and then profiles others, since the profiler slows the host down."""

    def __init__(self, device: str, timed: int) -> None:
        self.is_gpu = device == "cuda"
        self.timed = timed
        self.untimed = 1 + timed // 2  # in which the loader's head start is used up
        self.profiled = 1 + timed // 10
        self.steps = self.untimed + timed + self.profiled
        self.ends_s: list[float] = []
        self.profiler: Any = profile(activities=[ProfilerActivity.CUDA if self.is_gpu else ProfilerActivity.CPU])

    def __call__(self, *_: Any) -> None:
        if self.is_gpu:
            torch.cuda.synchronize()
        self.ends_s.append(time.perf_counter())
        if len(self.ends_s) == self.untimed + self.timed:
            self.profiler.start()
        elif len(self.ends_s) == self.steps:
            self.profiler.stop()
            raise Measured

    @property
    def step_s(self) -> float:
        return float(np.diff(self.ends_s[self.untimed - 1 : self.untimed + self.timed]).mean())

    def summary(self) -> str:
        kind = DeviceType.CUDA if self.is_gpu else DeviceType.CPU
        events = (event for event in self.profiler.profiler.kineto_results.events() if event.device_type() == kind)
        spans_ns = [(event.start_ns(), event.end_ns()) for event in events if not event.is_user_annotation()]
        if not spans_ns:
            return f"A step takes {1e3 * self.step_s:.0f} ms. The profiler has seen no kernel, so it may lack CUPTI."
        busy_s = covered(spans_ns) / 1e9 / self.profiled
        memory = f", and takes {torch.cuda.max_memory_allocated() / 1e9:.1f} GB" if self.is_gpu else ""
        return (
            f"A step takes {1e3 * self.step_s:.0f} ms, in {len(spans_ns) // self.profiled:,} kernels. "
            f"The device is busy for {busy_s / self.step_s:.0%} of that{memory}."
        )


def _watched(scans: Any, device: str, timed: int, **keywords: Any) -> StepWatch:
    watch = StepWatch(device, timed)
    if watch.is_gpu:
        torch.cuda.reset_peak_memory_stats()
    trainer = {"accelerator": device, "validation_slices": 1, "test_slices": 0}
    with register_optimizer_step_post_hook(watch), suppress(Measured):
        bjork.learn(scans, steps=watch.steps + 100, trainer=trainer, trajectory={"tune": False}, **keywords)
    print(watch.summary())
    return watch


def paper(device: str, sizes: Sizes) -> None:
    """The slices come from files and the cache, as fastMRI's do."""
    kspace = bjork.demo_scans(sizes.paper["matrix"], sizes.coils)
    with tempfile.TemporaryDirectory() as folder:
        scans = {"train": Path(folder, "train"), "val": Path(folder, "val")}
        write_scan(scans["train"] / "a.h5", kspace[1 : 1 + BATCH_SIZE])
        write_scan(scans["val"] / "b.h5", kspace[:1])
        data = {"cache_dir": Path(folder, "cache")}
        for recon in sizes.paper_recons:
            print(f"**{recon}.**", end=" ")
            keywords = {"experiment": "paper", "recon": recon, "data": data, **sizes.paper}
            step_s = _watched(scans, device, sizes.timed_steps, **keywords).step_s
            hours_per_slice = EPOCHS[recon] / BATCH_SIZE * step_s / 3600
            hours = (f"{slices * hours_per_slice:.2f} hours on {name}" for name, slices in PAPERS_SLICES.items())
            print(f"The paper's {EPOCHS[recon]} epochs would take {', and '.join(hours)}.\n")


def wave120(device: str, sizes: Sizes) -> None:
    """It learns on one head, since each worker of the loader would take seconds to pose each of the demo's."""
    head = bjork.demo_scans(sizes.wave120["matrix"], coils=1, split="val")
    _watched({"train": head, "val": head}, device, sizes.timed_steps, experiment="wave120", **sizes.wave120)


def two_devices(device: str, _: Sizes) -> None:
    """Three slices do not divide by two. At this lam CG converges, and so does not amplify rounding."""
    if device == "cuda" and torch.cuda.device_count() < 2:
        print("Not run: there is only one GPU.")
        return
    size = {"matrix": 32, "shots": 4, "samples": 64, "dwell_us": 10, "init": "radial", "steps": 4}
    trainer = {"accelerator": device, "batch_size": 3, "validation_slices": 2, "test_slices": 0}
    keywords: dict[str, Any] = {"experiment": "demo", **size, "trajectory": {"tune": False}, "g_factor_replicas": 0}
    script = f"""
import bjork, numpy
run = bjork.learn(recon=bjork.recon.CgSense(0.3), trainer={trainer | {"devices": 2}}, **{keywords})
if run.scores:  # on the first process
    numpy.savetxt("losses.txt", run.losses)
"""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "two.py").write_text(script)  # Lightning starts the second process from a file
        subprocess.run([sys.executable, "two.py"], cwd=folder, check=True)
        on_two = np.loadtxt(Path(folder, "losses.txt"))
    on_one = bjork.learn(recon=bjork.recon.CgSense(0.3), trainer=trainer, **keywords).losses
    difference = np.abs(np.subtract(on_two, on_one)).max()
    print(f"Over {len(on_two)} steps, the losses on two devices are within {difference:.1e} dB of those on one.")
    if not difference < SAME_LOSS:
        raise RuntimeError("two devices learn something else than one")
