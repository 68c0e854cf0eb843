"""The public SENSE operator."""

import copy
import math
from typing import Literal, Self

import torch
from torch import Tensor

from bjork.core.transfer import has_float64, to_device
from bjork.operators import FIELD_TOLERANCE, TOLERANCE
from bjork.operators.basis import BasisEngine, require_no_basis
from bjork.operators.cg import FLOOR, Linear, conjugate_gradient, dividing_by, smoothed_density
from bjork.operators.engines import fastest_engine, make_engine
from bjork.operators.engines.base import Accuracy, Engine
from bjork.operators.jacobians import Adjoint, Forward, Gram, Inverse, Parameters, normal_operator, plain
from bjork.operators.offresonance import MOST_DECAY, SegmentedEngine, decaying_terms, field_terms
from bjork.operators.replay import gains_from_replay
from bjork.operators.rough import rough_accuracy

Gradient = Literal["implicit", "unrolled"]


def _check_finite(name: str, values: Tensor) -> None:
    if values.device.type != "meta" and not torch.isfinite(values).all():
        raise ValueError(f"{name} holds NaN or infinite values")


def _needs_gradient(values: object) -> bool:
    return isinstance(values, Tensor) and values.requires_grad and torch.is_grad_enabled()


def _complex_rate(fieldmap_hz: Tensor | None, t2star_s: float | Tensor | None, like: Tensor) -> Tensor | None:
    """``1 / T2* + 2πi f``, through which autograd reaches those two. It is None if neither needs a gradient."""
    if not (_needs_gradient(fieldmap_hz) or _needs_gradient(t2star_s)):
        return None
    rate = like.new_zeros([1] * (like.ndim - 1))
    if fieldmap_hz is not None:
        rate = rate + 2j * math.pi * torch.as_tensor(fieldmap_hz).to(like.real)
    if t2star_s is not None:
        rate = rate + 1 / torch.as_tensor(t2star_s).to(like.real)
    return rate


def _checked_maps(maps: Tensor) -> Tensor:
    maps = torch.as_tensor(maps).resolve_conj().resolve_neg()
    if not 3 <= maps.ndim <= 5 or maps.numel() == 0:
        raise ValueError(f"maps must be (batch, coil, *shape) with 1 to 3 image axes, not {tuple(maps.shape)}")
    return maps.to(torch.promote_types(maps.dtype, torch.complex64))


class SenseNufft:
    """``y[c, m] = N^-1/2 Σ_j maps[c, j] x[j] exp(-i omega_m·r_j) exp(-2πi f_j t_m) exp(-t_m / T2*_j)``.

    ``N`` is the number of voxels and ``r = index - size // 2``. Every method is differentiable in ``omega``, the
    maps, ``f``, ``T2*``, the basis and its argument. Only the gradient by the argument can be differentiated again;
    for the others that raises. The operator is planned for those values as they are now: after an optimiser's step,
    make a new one. The maps set the precision and the device.

    Args:
        omega: ``(..., D)`` in rad/voxel. Its leading axes are flattened to ``M``.
        maps: ``(batch, coil, *shape)``. A batch of one serves any batch of images.
        fieldmap_hz: off-resonance ``f``, ``(batch, *shape)``.
        times_s: the time ``t`` of each sample, ``(M,)``.
        t2star_s: the time of the decay, as one number or as ``(batch, *shape)``. Infinity is no decay.
        basis: a temporal basis ``(rank, M)``, real or complex. Sample ``m`` then sees ``Σ_l basis[l, m] x[l]``, and all
            images are ``(batch, rank, *shape)``. Reconstruct those with ``solve``; ``bjork.recon`` takes no basis.
        engine: ``auto``, ``fused``, ``finufft``, ``cufinufft``, ``triton``, ``sparse``, ``torchkbnufft`` or
            ``exact``.
        tolerance: the relative error to stay under.
        oversampling: the grid's size over the image's. It follows from ``tolerance`` unless given.
        width: the kernel's width in grid points. It follows from ``tolerance`` unless given.
        field_tolerance: the largest error in any ``exp(-2πi f t)``, which sets the number of terms.
        rough: whether ``roughened`` may give a cheaper operator. This one keeps to ``tolerance`` either way.
        check_finite: false saves a GPU from waiting for that test. ``omega`` must then be finite.
        noise_std: σ of a sample, if you know it. Some reconstructions follow it.
        sample_weight: what a sample counts for in ``density``, where the maps have been scaled by the root of that.

    Attributes:
        engine: the name of the one that is in use, also for ``auto``.
        is_sampled: ``(M,)``: false for each sample that ``with_samples`` has left out, or None if there is none.

    Examples:
        >>> import bjork, torch
        >>> omega = torch.randn(100, 2, requires_grad=True)
        >>> operator = bjork.SenseNufft(omega, maps=torch.ones(1, 4, 32, 32))
        >>> samples = operator(torch.ones(1, 32, 32))
        >>> samples.shape
        torch.Size([1, 4, 100])
        >>> samples.abs().sum().backward()
        >>> omega.grad.shape
        torch.Size([100, 2])
    """

    noise_std: float | None = None
    sample_weight: float | Tensor = 1
    is_sampled: Tensor | None = None
    basis: Tensor | None
    _batch: int

    def __init__(
        self,
        omega: Tensor,
        maps: Tensor,
        *,
        fieldmap_hz: Tensor | None = None,
        times_s: Tensor | None = None,
        t2star_s: float | Tensor | None = None,
        basis: Tensor | None = None,
        engine: str = "auto",
        tolerance: float = TOLERANCE,
        oversampling: float | None = None,
        width: int | None = None,
        field_tolerance: float = FIELD_TOLERANCE,
        rough: bool = True,
        check_finite: bool = True,
        noise_std: float | None = None,
        sample_weight: float | Tensor = 1,
    ) -> None:
        omega = torch.as_tensor(omega)
        self.maps = _checked_maps(maps)
        self.shape = tuple(self.maps.shape[2:])
        dims = len(self.shape)
        if omega.ndim < 2 or omega.shape[-1] != dims or omega.numel() == 0:
            wanted = f"(..., {dims}) for maps of shape {tuple(self.maps.shape)}"
            raise ValueError(f"omega must be {wanted}, not {tuple(omega.shape)}")
        if not omega.is_floating_point():
            raise ValueError(f"omega must hold real floats, not {omega.dtype}")
        if not 0 < field_tolerance < 1:
            raise ValueError(f"field_tolerance must lie between 0 and 1, not {field_tolerance}")
        if check_finite:
            _check_finite("omega", omega)
        if not has_float64(self.maps.device):
            omega = omega.float()
        self.omega = omega.to(self.maps.device).reshape(-1, dims)
        self.basis = self._checked_basis(basis)
        if check_finite and self.basis is not None:
            _check_finite("basis", self.basis)
        self.noise_std = noise_std
        self.sample_weight = sample_weight
        self._field_tolerance = field_tolerance
        accuracy = Accuracy(tolerance, oversampling, width)
        self._may_be_rough = rough and accuracy == Accuracy(TOLERANCE) and self.maps.dtype == torch.complex64
        self._planned_omega = self.omega.detach().clone()
        problem = self._planned_omega, plain(self.maps), accuracy
        self.engine = fastest_engine(*problem) if engine == "auto" else engine
        self._nufft = make_engine(self.engine, *problem)
        self._set_field(fieldmap_hz, times_s, t2star_s)

    def _checked_basis(self, basis: Tensor | None) -> Tensor | None:
        if basis is None:
            return None
        basis = torch.as_tensor(basis)
        if basis.ndim != 2 or not len(basis) or basis.shape[1] != len(self.omega):
            raise ValueError(f"basis must be (rank, {len(self.omega)}), not {tuple(basis.shape)}")
        return basis.to(self.maps)

    @property
    def _image_shape(self) -> tuple[int, ...]:
        return self.shape if self.basis is None else (len(self.basis), *self.shape)

    @property
    def _planned(self) -> tuple[Engine, Tensor, Tensor, Tensor | None, Tensor | None]:
        """The engine and the parameters, as the autograd functions take them."""
        omega, maps, rate, _ = self._parameters
        if self.basis is None:
            return self._engine, omega, maps, rate, None
        engine = BasisEngine(self._engine, plain(self.basis))
        return engine, omega, maps.unsqueeze(2), None if rate is None else rate.unsqueeze(1), self.basis

    def _fits_batch(self, count: int) -> bool:
        return self._batch == 1 or count in (1, self._batch)

    def _real_map(self, name: str, values: Tensor) -> Tensor:
        values = plain(torch.as_tensor(values))
        if values.shape[1:] != self.shape or not self._fits_batch(len(values)):
            raise ValueError(f"{name} must be {(self._batch, *self.shape)}, not {tuple(values.shape)}")
        if values.is_complex():
            raise ValueError(f"{name} must be real")
        self._batch = max(self._batch, len(values))
        return values.to(self.maps.real)

    def _set_field(self, fieldmap_hz: Tensor | None, times_s: Tensor | None, t2star_s: float | Tensor | None) -> None:
        self._engine: Engine = self._nufft
        self._batch = len(self.maps)
        needs_times = fieldmap_hz is not None or t2star_s is not None
        if needs_times != (times_s is not None):
            raise ValueError(f"{'fieldmap_hz' if t2star_s is None else 't2star_s'} and times_s must be given together")
        self._parameters = Parameters(self.omega, self.maps, None)
        if times_s is None:
            if self.is_sampled is not None:
                no_pattern = self.maps.real.new_ones(1, 1, *self.shape)
                self._engine = SegmentedEngine(self._nufft, no_pattern, self.is_sampled[None])
            return
        if _needs_gradient(times_s):
            raise ValueError("there is no gradient for times_s; pass times_s.detach()")
        field = None if fieldmap_hz is None else self._real_map("fieldmap_hz", fieldmap_hz)
        times = plain(torch.as_tensor(times_s)).flatten()
        if len(times) != len(self.omega):
            raise ValueError(f"times_s has {len(times)} values for {len(self.omega)} samples")
        if times.is_complex():
            raise ValueError("times_s must be real")
        _check_finite("times_s", times)
        patterns, blend = self._terms(field, times, t2star_s.detach() if isinstance(t2star_s, Tensor) else t2star_s)
        if self.is_sampled is not None:
            blend = to_device(blend, self.maps) * self.is_sampled
        rate = _complex_rate(fieldmap_hz, t2star_s, self.maps)
        self._parameters = Parameters(self.omega, self.maps, rate)
        self._engine = SegmentedEngine(self._nufft, patterns, blend, None if rate is None else times)

    def _terms(self, field: Tensor | None, times: Tensor, t2star_s: float | Tensor | None) -> tuple[Tensor, Tensor]:
        """One T2* for all voxels is exact, and costs no further term."""
        ones = self.maps.real.new_ones(1, *self.shape)
        if t2star_s is not None and torch.as_tensor(t2star_s).ndim:
            rate = 1 / self._real_map("t2star_s", torch.as_tensor(t2star_s))
            field, rate = torch.broadcast_tensors(0 * ones if field is None else field, rate)
            return decaying_terms(field, rate, times, self._field_tolerance)
        times = times.cpu().double()
        if t2star_s is not None and not MOST_DECAY * float(t2star_s) > times.abs().max():
            raise ValueError(f"t2star_s must be in seconds, and over 1/{MOST_DECAY} of the readout")
        decay = torch.exp(-times / float(t2star_s or math.inf))
        if field is None:
            return ones[None], decay[None]
        patterns, blend = field_terms(field, times, self._field_tolerance)
        return patterns, blend * decay

    def with_maps(
        self,
        maps: Tensor,
        *,
        fieldmap_hz: Tensor | None = None,
        times_s: Tensor | None = None,
        t2star_s: float | Tensor | None = None,
        sample_weight: float | Tensor | None = None,
    ) -> Self:
        """Make an operator that shares this one's trajectory, plan and basis. By default it has no field and no decay.

        Args:
            maps: the sensitivity maps, ``(batch, coil, *shape)``.
            fieldmap_hz: the B0 map, ``(batch, *shape)``.
            times_s: the time of each sample, ``(M,)``.
            t2star_s: the time of the decay, as one number or as ``(batch, *shape)``.
            sample_weight: as for a new operator. The default is this one's.
        """
        twin = copy.copy(self)
        if maps is not self.maps:
            twin.maps = _checked_maps(maps).to(self.maps)
            if twin.maps.shape[2:] != self.shape:
                raise ValueError(f"maps must be (batch, coil, *{self.shape}), not {tuple(maps.shape)}")
            twin._nufft = self._nufft.with_maps(plain(twin.maps))
        if sample_weight is not None:
            twin.sample_weight = sample_weight
        twin._set_field(fieldmap_hz, times_s, t2star_s)
        return twin

    def with_basis(self, basis: Tensor | None) -> Self:
        """Make the same operator with another temporal basis.

        Args:
            basis: ``(rank, M)``, or None for plain images.
        """
        twin = copy.copy(self)
        twin.basis = self._checked_basis(basis)
        return twin

    def with_noise(self, noise_std: float) -> Self:
        """Make the same operator for samples with another noise.

        Args:
            noise_std: σ of a sample.
        """
        twin = copy.copy(self)
        twin.noise_std = noise_std
        return twin

    def with_samples(self, is_sampled: Tensor) -> Self:
        """Make an operator, without a field or a decay, that gives 0 at some samples and ignores them in its adjoint.

        Args:
            is_sampled: ``(M,)``, false for those samples. ``with_maps`` hands it on.
        """
        if is_sampled.shape != self.omega.shape[:1]:
            raise ValueError(f"is_sampled must be ({len(self.omega)},), not {tuple(is_sampled.shape)}")
        twin = copy.copy(self)
        twin.is_sampled = is_sampled.to(self.maps.device, torch.bool)
        twin._set_field(None, None, None)
        return twin

    def _argument(self, name: str, value: Tensor, shape: tuple[int, ...]) -> Tensor:
        value = torch.as_tensor(value)
        if value.shape[1:] != shape or len(value) == 0 or self._batch not in (1, len(value)):
            batch = "batch" if self._batch == 1 else self._batch
            wanted = ", ".join(map(str, (batch, *shape)))
            raise ValueError(f"{name} must have the shape ({wanted}), not {tuple(value.shape)}")
        if value.device != self.maps.device:
            raise ValueError(f"{name} is on {value.device}, but the maps are on {self.maps.device}")
        return value.to(self.maps.dtype)

    def forward(self, x: Tensor) -> Tensor:
        """Compute ``E x``, the ``(batch, coil, M)`` samples.

        Args:
            x: complex ``(batch, *shape)`` images.
        """
        return Forward.apply(*self._planned, self._argument("x", x, self._image_shape))

    __call__ = forward

    def adjoint(self, y: Tensor) -> Tensor:
        """Compute ``E' y``, which is ``(batch, *shape)``.

        Args:
            y: complex ``(batch, coil, M)`` samples.
        """
        y = self._argument("y", y, (self.maps.shape[1], len(self.omega)))
        return Adjoint.apply(*self._planned, y)

    def gram(self, x: Tensor) -> Tensor:
        """Compute ``E'E x``, which has the shape of ``x``.

        Args:
            x: complex ``(batch, *shape)`` images.
        """
        return Gram.apply(*self._planned, self._argument("x", x, self._image_shape))

    def residual(self, x: Tensor, y: Tensor) -> Tensor:
        """Compute ``y − E x``. Without a gradient it stays in the layout that is quickest for ``adjoint``.

        Args:
            x: complex ``(batch, *shape)`` images.
            y: complex ``(batch, coil, M)`` samples.
        """
        x = self._argument("x", x, self._image_shape)
        y = self._argument("y", y, (self.maps.shape[1], len(self.omega)))
        if len(x) != len(y) or self.basis is not None or any(map(_needs_gradient, (x, y, *self._parameters))):
            return y - self(x)
        return self._engine.forward(-plain(x)).add_(plain(y))

    def roughened(self, narrow_kernel: bool = False) -> Self:
        """Plan a cheaper operator, with an error of up to 13%. It is for solves that only correct an image.

        With ``rough=False``, double precision or an accuracy of your own choice, the result is this operator itself.

        Args:
            narrow_kernel: false keeps the error under 4%. True saves more where there are many samples.
        """
        if not self._may_be_rough or not self._nufft.gains_from_rough_plan:
            return self
        accuracy = rough_accuracy(self.support, narrow_kernel)
        twin = copy.copy(self)
        twin._engine = twin._nufft = make_engine(self.engine, self._planned_omega, self._nufft.maps, accuracy)
        if isinstance(self._engine, SegmentedEngine):
            twin._engine = self._engine.around(twin._nufft)
        return twin

    def density(self) -> Tensor:
        """``(*shape)``: the smoothed samples in each cell of k-space, in the FFT's order. 1 is Nyquist's density."""
        without_coils = self.with_maps(self.maps.new_ones(1, 1, *self.shape)).with_basis(None)
        spread = without_coils.adjoint(self.maps.new_ones(1, 1, len(self.omega)))[0]
        return self.sample_weight * smoothed_density(spread / math.sqrt(spread.numel()))

    @property
    def requires_grad(self) -> bool:
        """Whether any of the tensors that it is made of does."""
        return any(tensor is not None and tensor.requires_grad for tensor in (*self._parameters, self.basis))

    @property
    def support(self) -> Tensor:
        """``(batch, *shape)``: where any coil sees."""
        return (self.maps != 0).any(1)

    def preconditioner(self, penalty_spectrum: float | Tensor = 0) -> Linear:
        """A rough inverse of ``E'E + lam T'T`` for ``solve``, with which CG needs about half the iterations.

        Args:
            penalty_spectrum: that of ``lam T'T``: ``lam`` for the identity, or ``(*shape)`` in the FFT's order.
        """
        require_no_basis(self.basis)
        return dividing_by(self.density() + FLOOR + penalty_spectrum, self.support, outside=1 / FLOOR)

    def solve(
        self,
        b: Tensor,
        lam: float | Tensor = 1e-3,
        iterations: int = 20,
        *,
        penalty: Linear | None = None,
        start: Tensor | None = None,
        gradient: Gradient = "implicit",
        preconditioner: Linear | None = None,
    ) -> Tensor:
        """``(E'E + lam T'T)⁻¹ b`` by conjugate gradients.

        Args:
            b: ``(batch, *shape)``.
            lam: a number, or a scalar tensor that may be learned.
            iterations: the number of CG steps, for the result and again for the implicit gradient.
            penalty: applies ``T'T``, and has no parameters to learn. The default is the identity.
            start: the first iterate. The default is zero.
            gradient: ``implicit`` assumes that CG has converged, and its memory does not grow with the
                iterations. ``unrolled`` differentiates the iterations as they ran.
            preconditioner: a rough inverse that speeds CG up, such as ``E.preconditioner(lam)``.
        """
        b = self._argument("b", b, self._image_shape)
        start = None if start is None else self._argument("start", start, self._image_shape)
        if iterations < 0:
            raise ValueError(f"iterations must not be negative, but is {iterations}")
        if isinstance(lam, Tensor):
            if lam.numel() != 1:
                raise ValueError(f"lam must be one number, not {tuple(lam.shape)}")
            lam = lam.reshape(()).to(b.real)
        elif 0 <= lam < math.inf:
            lam = b.real.new_full((), lam)
        else:
            raise ValueError(f"lam must be finite and not negative, but is {lam}")

        is_all_ours = penalty is None and preconditioner is None  # a caller's function might involve the host
        replay = is_all_ours and gains_from_replay(self.engine, self.maps, len(b))

        def solver(apply: Linear, right_side: Tensor, first: Tensor | None) -> Tensor:
            return conjugate_gradient(apply, right_side, iterations, first, preconditioner, replay)

        if gradient == "unrolled":
            return solver(normal_operator(self.gram, lam, penalty), b, start)
        if gradient != "implicit":
            raise ValueError(f"gradient must be 'implicit' or 'unrolled', not {gradient!r}")
        start = None if start is None else start.detach()
        return Inverse.apply(*self._planned, b, lam, start, penalty, solver)
