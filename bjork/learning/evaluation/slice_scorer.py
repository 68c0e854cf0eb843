"""Scores pairs of a trajectory and a reconstruction on a set of slices, one slice at a time."""

import multiprocessing
import pickle
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from bjork.core.errors import BjorkError
from bjork.core.kspace.trajectory import Trajectory
from bjork.core.memory import total_bytes
from bjork.core.progress import tracked
from bjork.learning.evaluation.metrics import Metric, image_metrics, own_score, psnr_db
from bjork.learning.evaluation.settings import Convention, Reference
from bjork.learning.simulation.batch import Batch
from bjork.learning.simulation.simulator import Simulator
from bjork.learning.simulation.slices import Slices
from bjork.recon.apply import image_of

Pair = tuple[Trajectory, nn.Module]


@dataclass(frozen=True)
class SliceScorer:
    """Every pair sees the same coils and the same noise. ``own_metrics`` follow the built-in ones, by name."""

    simulator: Simulator
    slices: Slices
    pairs: Sequence[Pair]
    device: torch.device
    convention: Convention = "slice"
    own_metrics: Mapping[str, Metric] = field(default_factory=dict)
    reference: Reference = "combined"
    region: Tensor | None = None
    kept: Mapping[int, Batch] = field(default_factory=dict)
    _last_images: dict[int, list[np.ndarray]] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def simulators(self) -> dict[Trajectory, Simulator]:
        """That of each trajectory's own sequence."""
        return {trajectory: self.simulator.playing(trajectory) for trajectory, _ in self.pairs}

    @torch.no_grad()
    def images(self, batch: Batch) -> Iterator[np.ndarray]:
        batch = batch.to(self.device)
        for trajectory, recon in self.pairs:
            k = torch.from_numpy(trajectory.k).to(self.device)
            operator, samples = self.simulators[trajectory].at_level_of(batch).acquire(k, trajectory.dwell_s, batch)
            yield image_of(operator, samples, recon)

    def keeping(self, indices: Sequence[int], samples: int, share: float) -> Self:
        """Give a scorer that holds slices and the noise of ``samples`` on the device, within a share of its memory."""
        is_gpu = self.device.type == "cuda"
        room = share * (torch.cuda.get_device_properties(self.device).total_memory if is_gpu else total_bytes())
        kept = {}
        for index in indices:
            batch = self.slices.on(self.device, index)
            if self.simulator.noise_std:
                batch.noise = batch.unit_noise(samples).to(self.device)
            room -= sum(value.nbytes for value in vars(batch).values() if isinstance(value, Tensor))
            if room < 0:
                break
            kept[index] = batch
        return replace(self, kept=kept)

    def of_pairs(self, numbers: Sequence[int]) -> Self:
        """Give a scorer for some of the pairs, with their latest images."""
        fewer = replace(self, pairs=[self.pairs[number] for number in numbers])
        for index, images in self._last_images.items():
            fewer._last_images[index] = [images[number] for number in numbers]
        return fewer

    def reference_of(self, index: int, batch: Batch) -> np.ndarray:
        """Give the ``(*shape)`` image that a slice is scored against. ``batch`` is that slice."""
        return (self.slices.root_sum_of_squares(index) if self.reference == "rss" else batch.image[0]).numpy(force=True)

    def score(self, index: int) -> np.ndarray:
        """Give the ``(pair, score)`` scores: the four of ``image_metrics``, and then the user's own."""
        batch = self.kept.get(index) or self.slices.on(self.device, index)
        reference = self.reference_of(index, batch)
        data_range = float(reference.max()) if self.reference == "rss" else 1.0
        if self.convention == "volume":
            data_range /= self.slices.source.relative_peak(index)
        self._last_images.clear()
        self._last_images[index] = list(self.images(batch))
        scores = []
        for image in self._last_images[index]:
            own = [own_score(name, metric, image, reference) for name, metric in self.own_metrics.items()]
            scores.append([*image_metrics(image, reference, data_range, self.region), *own])
        return np.array(scores)

    def psnrs(self, index: int) -> list[float]:
        """Give only each pair's PSNR, against the combined image with its peak of 1."""
        batch = self.kept.get(index) or self.slices.on(self.device, index)
        reference = batch.image[0].numpy(force=True)
        return [psnr_db(image, reference, self.region) for image in self.images(batch)]

    def images_of(self, index: int) -> list[np.ndarray]:
        """Give each pair's image. Those that were scored last are not made again, since volumes are slow."""
        return self._last_images.get(index) or list(self.images(self.slices.on(self.device, index)))

    def score_all(self, indices: Sequence[int], processes: int = 1, label: str = "Evaluating") -> np.ndarray:
        """Give ``(slice, pair, score)`` scores."""
        scores = map(self.score, indices) if processes == 1 else _in_processes(self, indices, processes)
        return np.stack(list(tracked(scores, label, len(indices))))


_scorer: SliceScorer


def _start_worker(scorer: bytes, threads: int) -> None:
    global _scorer
    torch.set_num_threads(threads)
    _scorer = pickle.loads(scorer)  # made by the parent process, a moment ago
    if _scorer.device.type == "cuda":
        worker_number = multiprocessing.current_process()._identity[0]
        torch.cuda.set_device(worker_number % torch.cuda.device_count())


def _score_in_worker(index: int) -> np.ndarray:
    return _scorer.score(index)


def _in_processes(scorer: SliceScorer, indices: Sequence[int], processes: int) -> Iterator[np.ndarray]:
    threads = max(1, torch.get_num_threads() // processes)
    context = multiprocessing.get_context("spawn")
    try:
        pickled = pickle.dumps(scorer)
    except (pickle.PicklingError, AttributeError) as error:
        raise BjorkError(f"with processes={processes}, define your plug-ins at the top of a module: {error}") from error
    with ProcessPoolExecutor(processes, context, _start_worker, (pickled, threads)) as pool:
        yield from pool.map(_score_in_worker, indices)
