"""Reconstructions with a quadratic penalty, solved by conjugate gradients."""

import torch
from torch import Tensor, nn

from bjork.operators.cg import difference_spectrum
from bjork.operators.dcf import compensated_adjoint
from bjork.operators.sense import Gradient, SenseNufft
from bjork.recon.settings import CgSenseKeys, QplsKeys

CG_SENSE = CgSenseKeys()
QPLS = QplsKeys()


class CgSense(nn.Module):
    """``argmin ½‖E x − y‖² + ½ lam ‖x‖²``, by conjugate gradients.

    Args:
        lam: the weight of the penalty, 0 or more, for images with a peak of 1.
        iterations: CG steps, 1 or more.
        gradient: ``implicit`` takes CG's result as exact, and needs little memory. ``unrolled`` follows the iterations.
        precondition: true reaches the same residual in under half the steps. CG then no longer regularises by stopping
            early, so ``lam`` must do that.

    Examples:
        >>> import bjork, torch
        >>> spiral = bjork.named_trajectory("spiral", matrix=32, shots=2, samples=256)
        >>> maps = torch.ones(1, 1, 32, 32)
        >>> operator = bjork.SenseNufft(torch.tensor(spiral.omega), maps)
        >>> image = torch.ones(1, 32, 32)
        >>> found = bjork.recon.CgSense(lam=1e-3)(operator, operator(image))
        >>> print(f"{found.abs().mean():.1f}")
        1.0
    """

    def __init__(
        self,
        lam: float = CG_SENSE.lam,
        iterations: int = CG_SENSE.iterations,
        gradient: Gradient = CG_SENSE.gradient,
        precondition: bool = CG_SENSE.precondition,
    ) -> None:
        super().__init__()
        keys = CgSenseKeys.of(lam, iterations, gradient, precondition)
        self.lam = keys.lam
        self.iterations = keys.iterations
        self.gradient = keys.gradient
        self.precondition = keys.precondition

    @property
    def total_iterations(self) -> int:
        """For the display of progress."""
        return self.iterations

    def penalty(self, x: Tensor) -> Tensor:
        """Apply ``T'T``, which is the identity here.

        Args:
            x: complex ``(batch, *shape)``.
        """
        return x

    def penalty_spectrum(self, operator: SenseNufft) -> float | Tensor:
        """Give the spectrum of ``T'T``, as one number or as ``(*shape)`` in the FFT's order.

        Args:
            operator: gives the shape and the device.
        """
        return 1

    def forward(self, operator: SenseNufft, samples: Tensor) -> Tensor:
        """Solve ``(E'E + lam T'T) x = E'y`` for a ``(batch, *shape)`` image, from the density-compensated one.

        Args:
            operator: ``E``.
            samples: ``y``, complex ``(batch, coil, M)``.
        """
        start_has_gradient = torch.is_grad_enabled() and self.gradient == "unrolled"
        with torch.set_grad_enabled(start_has_gradient):
            start = compensated_adjoint(operator, samples)
        right_side = operator.adjoint(samples)
        preconditioner = None
        if self.precondition:
            preconditioner = operator.preconditioner(self.lam * self.penalty_spectrum(operator))
        is_identity = getattr(self.penalty, "__func__", None) is CgSense.penalty
        return operator.solve(
            right_side,
            self.lam,
            self.iterations,
            penalty=None if is_identity else self.penalty,  # without one, a GPU can replay the iterations
            start=start,
            gradient=self.gradient,
            preconditioner=preconditioner,
        )


class Qpls(CgSense):
    """``argmin ½‖E x − y‖² + ½ lam ‖T x‖²``, where ``T`` takes periodic first differences on each axis.

    Args:
        lam: the weight of the penalty, 0 or more, for images with a peak of 1.
        iterations: CG steps, 1 or more.
        gradient: ``implicit`` takes CG's result as exact, and needs little memory. ``unrolled`` follows the iterations.
        precondition: true reaches the same residual in under half the steps. CG then no longer regularises by stopping
            early, so ``lam`` must do that.

    Examples:
        >>> import bjork, torch
        >>> spiral = bjork.named_trajectory("spiral", matrix=32, shots=2, samples=256)
        >>> maps = torch.ones(1, 1, 32, 32)
        >>> operator = bjork.SenseNufft(torch.tensor(spiral.omega), maps)
        >>> image = torch.ones(1, 32, 32)
        >>> found = bjork.recon.Qpls(lam=1e-3)(operator, operator(image))
        >>> print(f"{found.abs().mean():.1f}")
        1.0
    """

    def __init__(
        self,
        lam: float = QPLS.lam,
        iterations: int = QPLS.iterations,
        gradient: Gradient = QPLS.gradient,
        precondition: bool = QPLS.precondition,
    ) -> None:
        super().__init__(lam, iterations, gradient, precondition)

    def penalty(self, x: Tensor) -> Tensor:
        result = 2 * (x.ndim - 1) * x
        for axis in range(1, x.ndim):
            result = result - x.roll(1, axis) - x.roll(-1, axis)
        return result

    def penalty_spectrum(self, operator: SenseNufft) -> float | Tensor:
        return difference_spectrum(operator.shape, operator.maps)
