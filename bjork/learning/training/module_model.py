"""Learns any torch module whose call gives ``k``, and keeps its trajectory to the scanner's limits.

The limits cannot be put onto unknown parameters. So after each step, the shots that break one are projected, and the
scan is simulated with those. Their gradient goes to the module as if they were its own. A penalty on the distance
between the two draws the module back to where it is legal by itself.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bjork.core.errors import BjorkError
from bjork.core.kspace.trajectory import Trajectory
from bjork.core.settings.values import typed
from bjork.core.transfer import has_float64, to_device
from bjork.learning.plugins import built, imported
from bjork.recon.apply import evaluation_mode
from bjork.scanner.scanner import Scanner
from bjork.scanner.sequence.sequencer import Sequencer
from bjork.scanner.sequence.settings import SequenceSettings
from bjork.scanner.waveform import Waveform
from bjork.trajectory.bases import Spline, usual_splines
from bjork.trajectory.constraints.sequence_limits import allowed_share, peak_shares, projection_for
from bjork.trajectory.models.base import TrajectoryModel
from bjork.trajectory.models.rotations import RotatingShots
from bjork.trajectory.settings import USUAL_SPLINES, TrajectorySettings

KEY = "trajectory.model"
MODELS_OWN_START = "model"  # what a run records as its start, if it is given a module and no other
SAME_PER_FOV = 0.01  # what another device's rounding may change


class Projection(nn.Module):
    """Keeps a trajectory legal in a training loop of your own: call it on ``k`` after each of the optimiser's steps.

    Each shot is fitted with quadratic splines, and moved as little as possible to lie within the scanner's limits
    and the edge of k-space. A call resumes from the last one, so use one ``Projection`` for one trajectory.

    Args:
        start: gives the shots, the samples, the dwell time and the geometry.
        scanner: the limits. The default is ``Scanner()``.
        splines: how many splines make a shot; at most half its samples are used. Fewer make it smoother. The
            default is 146, and more for a readout of over 8.6 ms.
        echo_time_ms: when each shot must pass k = 0, in ms from its first sample. 0 starts there from rest.
        sequence: the keywords of ``export``. They count under a limit on stimulation or on the acoustic bands.

    Attributes:
        timing_us: under such a limit, the timing that it keeps ``k`` legal for, in µs. Give it to the ``Trajectory``.

    Examples:
        >>> import bjork
        >>> import numpy as np
        >>> spiral = bjork.named_trajectory("spiral", matrix=32, shots=2, samples=256)
        >>> project = bjork.Projection(spiral)
        >>> shaken = spiral.k + np.random.default_rng(0).normal(0, 5, spiral.k.shape)
        >>> print(project.legal_shots(shaken), project.legal_shots(project(shaken)))
        [False False] [ True  True]
    """

    basis: Tensor
    fitter: Tensor
    solution: Tensor

    def __init__(
        self,
        start: Trajectory,
        scanner: Scanner | None = None,
        splines: int | None = None,
        echo_time_ms: float | None = None,
        **sequence: Any,
    ) -> None:
        super().__init__()
        self.shape = start.k.shape
        splines = usual_splines(start.clock)[-1] if splines is None else splines
        count = max(4, min(splines, start.clock.samples // 2))
        spline = Spline.with_count(count, start.clock)
        echo_time_s = None if echo_time_ms is None else echo_time_ms * 1e-3
        sequencer = Sequencer(scanner or Scanner(), typed(SequenceSettings, sequence))
        timing = sequencer.timing_for(start)
        self.timing_us = timing.timing_us if timing else None
        self._timing, self._limits, self._dwell_s = timing, sequencer.limits_for(start), start.dwell_s
        self.project = projection_for(start, spline, self._limits, echo_time_s, timing)
        self.register_buffer("basis", torch.from_numpy(spline.basis()), persistent=False)
        self.register_buffer("fitter", torch.from_numpy(spline.fitter()), persistent=False)
        self.register_buffer("solution", self.fitter @ torch.from_numpy(start.k))

    def legal_shots(self, k: Tensor | np.ndarray) -> np.ndarray:
        """Tell, as ``(shots,)``, which shots keep to the limits already. Under a limit with a memory, all or none do.

        Args:
            k: ``(shots, samples, dims)`` in 1/m.
        """
        k = torch.as_tensor(k).numpy(force=True).astype(float)
        waveform = Waveform.of_readout(k, self._dwell_s)
        is_legal = np.ones(len(k), bool)
        for limit in self._limits.instant_limits:
            (curve,) = limit.curves(waveform)
            is_legal &= limit.share(curve.magnitudes).max(1) <= allowed_share(limit)
        if self._timing is not None:
            is_legal[:] = is_legal.all() and peak_shares(self._timing, k).max() <= 1
        return is_legal

    @torch.no_grad()
    def forward(self, k: Tensor | np.ndarray) -> Tensor:
        """Find the nearest legal trajectory. It is in float64, because float32 spoils the slew rate.

        MPS has no float64, so for a ``k`` from there the result is on the CPU.

        Args:
            k: ``(shots, samples, dims)`` in 1/m, like the result.
        """
        k = torch.as_tensor(k)
        if k.shape != self.shape:
            raise BjorkError(f"k must be {self.shape} like the start, not {tuple(k.shape)}")
        k = k if has_float64(k.device) else k.cpu()
        self.to(k.device)
        self.solution = self.project(self.fitter @ k.double(), start=self.solution)
        return self.basis @ self.solution


def factory_of(settings: TrajectorySettings) -> Callable[..., Any]:
    return RotatingShots if settings.model == "rotations" else imported(KEY, settings.model)


def module_for(settings: TrajectorySettings, start: Trajectory, seed: int) -> nn.Module:
    """Build the module that ``trajectory.model`` names. A class that takes ``start`` gets it."""
    factory = factory_of(settings)
    arguments: dict[str, Any] = {"start": start} if "start" in inspect.signature(factory).parameters else {}
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(seed)
        return built(KEY, factory, arguments | settings.arguments)


@torch.no_grad()
def positions_of(module: nn.Module, dims: int) -> Tensor:
    """Call a model outside training, and check its result. That is float64 ``(shots, samples, dims)`` in 1/m."""
    name = type(module).__name__
    if not isinstance(module, nn.Module):
        raise BjorkError(f"the model must be a torch.nn.Module, not a {name}")
    with evaluation_mode(module):
        k = module()
    if not isinstance(k, Tensor) or k.is_complex() or k.ndim != 3 or k.shape[2] != dims:
        found = f"{k.dtype} {tuple(k.shape)}" if isinstance(k, Tensor) else type(k).__name__
        raise BjorkError(f"{name} must return a real tensor (shots, samples, {dims}) in 1/m, not {found}")
    if not k.isfinite().all():
        raise BjorkError(f"{name} returns NaN or infinite positions")
    return k.to(torch.float64, copy=True)


class ModuleModel(TrajectoryModel):
    """The module's own trajectory, wherever that is legal. Under a penalty, only what is saved is projected."""

    own_k: Tensor  # the module's, after the last step
    legal_k: Tensor
    first_k: Tensor  # the trajectory of step 0

    def __init__(
        self, module: nn.Module, start: Trajectory, settings: TrajectorySettings, sequencer: Sequencer
    ) -> None:
        super().__init__(start)
        own_k = positions_of(module, start.geometry.dims)
        if own_k.shape != start.k.shape:
            raise BjorkError(f"{type(module).__name__} returns {tuple(own_k.shape)}, but the start is {start.k.shape}")
        self.module = module
        self.settings = settings
        self.sequencer = sequencer
        own = self.with_k(own_k)
        splines = None if settings.splines == USUAL_SPLINES else settings.splines[-1]
        self.projection = Projection(own, sequencer.scanner, splines, **sequencer.settings.model_dump())
        self.timing_us = self.projection.timing_us
        self.register_buffer("own_k", own_k)
        self.register_buffer("legal_k", own_k.clone())
        self.commit()
        self.register_buffer("first_k", torch.from_numpy(self.snapshot().k))
        self._warn_if_moved_from(own, "The model's start breaks the limits, which move it")

    def levels(self) -> list[tuple[int, list[Tensor]]]:
        parameters: list[Tensor] = [parameter for parameter in self.module.parameters() if parameter.requires_grad]
        return [(1, parameters)] if parameters else []

    def forward(self) -> Tensor:
        k = self.module().double()
        return k if self.settings.constraint == "penalty" else k + (self.legal_k - self.own_k)

    def commit(self) -> None:
        self.own_k = positions_of(self.module, self.geometry.dims)
        self.legal_k = self.own_k.clone()
        is_legal = self.projection.legal_shots(self.own_k)
        if not is_legal.all():
            keeps = to_device(is_legal, self.own_k, torch.bool)
            self.legal_k = torch.where(keeps[:, None, None], self.own_k, self.projection(self.own_k))

    def penalty(self) -> Tensor | float:
        """``μ`` times the mean square of the distance from the legal shots, in 1/FOV."""
        if torch.equal(self.own_k, self.legal_k):
            return 0
        excess_per_fov = (self.module() - self.legal_k) * to_device(self.geometry.fov_m, self.legal_k)
        return self.settings.penalty_weight * excess_per_fov.square().sum(-1).mean()

    def snapshot(self) -> Trajectory:
        """Learning keeps a margin to each limit. The module's own trajectory counts as legal within that too."""
        own = self.with_k(self.own_k)
        is_legal = torch.equal(self.own_k, self.legal_k) or not self.sequencer.faults(own)
        return own if is_legal else self.with_k(self.legal_k)

    def require_same_module(self) -> None:
        """Refuse a checkpoint, which was just loaded, if its parameters now give another trajectory."""
        now = self.with_k(positions_of(self.module, self.geometry.dims))
        if now.distance_per_fov(self.with_k(self.own_k)) > SAME_PER_FOV:
            raise BjorkError("the model gives another trajectory than it gave in this run; choose another output_dir")
