"""The method, as a Lightning module: scan along the trajectory, reconstruct, and descend on the image's error.

In the paper's section III, the loss ``L(ω)`` compares ``x̂ = f(ω, y)`` with the true image ``x``, for the simulated
samples ``y = E(ω) x + ε``. Autograd finds ``∂L/∂ω`` through the Jacobians of ``bjork.operators.jacobians``.
"""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from bjork.core.errors import BjorkError
from bjork.core.kspace.trajectory import Trajectory
from bjork.data.arrays.settings import AS_STORED
from bjork.data.formats.checkpoint import Checkpoint
from bjork.learning.batches import ProcessBatch
from bjork.learning.learning_rate import clip, learning_rates
from bjork.learning.losses import ImageLoss, TrainingLoss
from bjork.learning.settings import TrainerSettings
from bjork.learning.simulation.batch import Batch, collate
from bjork.learning.simulation.compact import CompactSlice
from bjork.learning.simulation.noise import hashed_noise
from bjork.learning.simulation.simulator import Simulator
from bjork.learning.subvolumes import Subvolumes
from bjork.learning.training.module_model import ModuleModel
from bjork.recon.apply import reconstruct
from bjork.trajectory.models.base import TrajectoryModel

CPU_SLICES_AT_ONCE = 2  # more are no faster on a CPU, and take more memory


class NonFiniteError(BjorkError):
    """The learner still holds the state from before the step."""


class ProcessGroup(NamedTuple):
    """How a step works with the job's other processes. ``backward`` also exchanges the gradients."""

    rank: int
    backward: Callable[[Tensor], Any]
    mean: Callable[[Tensor], Tensor]
    optimizer_step: Callable[[], Any]


class TrajectoryLearner(pl.LightningModule):
    """Learns the trajectory, and the reconstruction's parameters if it has any.

    ``progress`` is the run's record. It counts the steps, since Lightning counts only those of this process.
    """

    typical_norms: Tensor  # of the trajectory's gradient and of the network's

    def __init__(
        self,
        settings: TrainerSettings,
        simulator: Simulator,
        trajectory: TrajectoryModel,
        recon: nn.Module,
        loss: TrainingLoss,
        progress: Checkpoint,
        steps: int,
        seed: int,
        subvolumes: Subvolumes | None = None,
    ) -> None:
        super().__init__()
        self.settings = settings
        self.simulator = simulator
        self.trajectory = trajectory
        self.recon = recon
        self.loss = loss
        self.progress = progress
        self.steps = steps
        self.seed = seed
        self.subvolumes = subvolumes
        self.callbacks: list[pl.Callback] = []
        self.automatic_optimization = False
        if not self.weights and not trajectory.levels():
            cause = "a model without parameters" if isinstance(trajectory, ModuleModel) else "trajectory.learn=false"
            raise BjorkError(f"there is nothing to learn: {cause} needs a recon with parameters, like unn")
        self.register_buffer("typical_norms", torch.zeros(2, dtype=torch.float64))
        if progress.state_dict:
            self._restore(progress.state_dict)

    def forward(self, batch: Batch) -> Tensor:
        """Scan some slices along the trajectory, and give their ``(batch, *shape)`` reconstruction."""
        k = self.trajectory()
        if self.trajectory.levels() and not k.requires_grad and torch.is_grad_enabled():
            raise BjorkError("the model's result has no gradient by its parameters, so nothing can be learned")
        simulator = self.subvolumes or self.simulator.in_order_of(k)
        operator, samples = simulator.acquire(k, self.trajectory.dwell_s, batch)  # y = E(ω) x + ε
        return reconstruct(operator, samples, self.recon)  # x̂ = f(ω, y)

    def micro_batch(self, slices: list[CompactSlice]) -> Batch:
        """Give slices their maps and their noise, and cut them to what is scanned."""
        planes_for = self.subvolumes.planes if self.subvolumes else lambda _: ()
        batch = collate([compact.expanded(planes_for(compact.noise_seed)) for compact in slices])
        if self.simulator.noise_std:
            shots, samples, _ = self.progress.start_k.shape
            draw = hashed_noise if self.progress.has_hashed_noise else Batch.unit_noise
            batch.noise = draw(batch, shots * samples)
        return batch

    def _loss(self, slices: list[CompactSlice], weight: float) -> Tensor:
        """``L(ω)``, as the weighted sum over a micro-batch."""
        batch = self.micro_batch(slices)
        image = self(batch)
        if not image.requires_grad:
            raise BjorkError(f"the result of {type(self.recon).__name__} has no gradient, so nothing can be learned")
        return weight * len(image) * self.loss(image, batch.image)

    def use_engine(self, name: str) -> None:
        nufft = self.simulator.nufft.model_copy(update={"engine": name})
        self.simulator = replace(self.simulator, nufft=nufft)
        if self.subvolumes:
            self.subvolumes = replace(self.subvolumes, simulator=replace(self.subvolumes.simulator, nufft=nufft))

    def training_step(self, own: ProcessBatch | BjorkError, _: int) -> None:
        if isinstance(own, BjorkError):
            raise own
        optimizer: Any = self.optimizers()
        mean = functools.partial(self.trainer.strategy.reduce, reduce_op="mean")
        self.learn_from(own, ProcessGroup(self.global_rank, self.manual_backward, mean, optimizer.step))

    def learn_from(self, own: ProcessBatch, group: ProcessGroup) -> None:
        """Take one step, and restore the scanner's limits."""
        step = self.progress.global_step
        self.adam.zero_grad()
        with torch.random.fork_rng([self.device] if self.device.type == "cuda" else []):
            # A user's network may draw random numbers, and must draw the same ones after a resume.
            torch.manual_seed(hash((self.seed, step, group.rank)) % 2**63)
            own_loss = self._fill_gradients(own, group)
        loss = self._finite_mean(own_loss, group)
        self._clip()

        splines = [count for count, _ in self.trajectory.levels()]
        rates = learning_rates(self.settings, splines, step, self.steps, isinstance(self.trajectory, ModuleModel))
        for parameters, rate in zip(self.adam.param_groups, rates):
            parameters["lr"] = rate
        group.optimizer_step()
        self.trajectory.commit()  # projects onto the limits
        self.progress.losses.append(loss)
        self.progress.global_step += 1

    def _fill_gradients(self, own: ProcessBatch, group: ProcessGroup) -> Tensor:
        """They are summed over micro-batches, which saves memory. Returns the loss."""
        slices = len(own.slices)
        is_split = self.device.type == "cpu" and isinstance(self.loss, ImageLoss)  # a user's may be no mean of slices
        at_once = self.settings.slices_at_once or (CPU_SLICES_AT_ONCE if is_split else slices)
        *earlier, last = (own.slices[first : first + at_once] for first in range(0, slices, at_once))
        weight = own.weight / slices
        earlier_loss = sum(self._accumulate(self._loss(micro_batch, weight)) for micro_batch in earlier)
        last_loss = self._loss(last, weight) + self.trajectory.penalty()
        # DDP waits for a gradient of every parameter, also of one that the loss does not use.
        nothing_of_each = [parameter.flatten()[:0].real for parameter in self._learned_parameters()]
        group.backward(last_loss + torch.cat(nothing_of_each).sum())
        return earlier_loss + last_loss.detach()

    def _learned_parameters(self) -> list[Tensor]:
        return [*self.trajectory.learned_parameters(), *self.weights]

    def _accumulate(self, loss: Tensor) -> Tensor:
        """Adds to the gradients unseen by DDP, which then exchanges the sum once, in the step's last backward."""
        parameters = self._learned_parameters()
        gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
        for parameter, gradient in zip(parameters, gradients):
            parameter.grad = gradient.contiguous() if parameter.grad is None else parameter.grad + gradient
        return loss.detach()

    def _finite_mean(self, own_loss: Tensor, group: ProcessGroup) -> float:
        """The loss over all processes. Raises, before anything has changed, if it or a gradient is not finite."""
        norms = [gradient.norm().double() for gradient in _gradients_of(self.parameters())]
        both = torch.stack([own_loss.double(), torch.stack(norms).sum()])
        loss, gradient_size = group.mean(both).tolist()  # the step's one read from the device
        if not math.isfinite(loss + gradient_size):
            culprit = "gradient" if math.isfinite(loss) else "loss"
            raise NonFiniteError(f"the {culprit} is not finite at step {self.progress.global_step + 1}")
        return loss

    def _clip(self) -> None:
        """The trajectory's and the network's gradients, each against its own typical length."""
        if self.settings.clip is None:
            return
        for typical_norm, parameters in zip(self.typical_norms, (self.trajectory.learned_parameters(), self.weights)):
            if gradients := _gradients_of(parameters):
                clip(gradients, typical_norm, self.settings.clip)

    def _restore(self, state: dict[str, Tensor]) -> None:
        try:
            self.load_state_dict(state)
        except RuntimeError as error:
            _, *causes = str(error).split("\n\t")
            cause = " ".join(causes)
            raise BjorkError(f"the run's checkpoint is for another model or network: {cause}") from error
        if isinstance(self.trajectory, ModuleModel):
            self.trajectory.require_same_module()

    @property
    def modules_to_keep(self) -> dict[str, nn.Module]:
        """Those whose weights belong to the best state, by their names in it."""
        of_model = {"model": self.trajectory.module} if isinstance(self.trajectory, ModuleModel) else {}
        return {"recon": self.recon, **of_model}

    def restore_best(self) -> None:
        for name, module in self.modules_to_keep.items():
            module.load_state_dict(self.progress.best[name])

    @property
    def weights(self) -> list[Tensor]:
        """The reconstruction's parameters that are learned."""
        return [parameter for parameter in self.recon.parameters() if parameter.requires_grad]

    def best_trajectory(self) -> Trajectory:
        best = self.trajectory.with_k(self.progress.best["k"])
        settings = self.progress.settings
        letters = settings["data"].get("orientation")
        orientation = letters[: best.geometry.dims] if letters and letters != AS_STORED else ""
        return replace(best, learned_for=settings["scanner"], orientation=orientation)

    def configure_callbacks(self) -> list[pl.Callback]:
        return self.callbacks

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """Each level of detail has a learning rate of its own, and so has the network."""
        groups: list[dict[str, Any]] = [{"params": parameters} for _, parameters in self.trajectory.levels()]
        groups.append({"params": self.weights})
        self.adam = torch.optim.Adam(groups, betas=self.settings.adam_betas, eps=1e-12)
        if self.progress.optimizer:
            self.adam.load_state_dict(self.progress.optimizer)
        return self.adam


def _gradients_of(parameters: Iterable[Tensor]) -> list[Tensor]:
    return [parameter.grad for parameter in parameters if parameter.grad is not None]
