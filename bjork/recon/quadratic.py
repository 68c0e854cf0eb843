"""Reconstructions with a quadratic penalty, solved by conjugate gradients."""

import torch
from pydantic import NonNegativeFloat, PositiveInt, validate_call
from torch import Tensor, nn

from bjork.operators.precondition import difference_spectrum
from bjork.operators.sense import Gradient, SenseNufft
from bjork.recon.start import compensated_adjoint


class CgSense(nn.Module):
    """``argmin ½‖E x − y‖² + ½ lam ‖x‖²``, by conjugate gradients.

    Args:
        lam: the weight of the penalty, 0 or more, for images with a peak of 1.
        iterations: CG steps, 1 or more.
        gradient: ``implicit`` takes CG's result as exact, and needs little memory. ``unrolled`` follows the iterations.
        precondition: true reaches the same residual in under half the steps. CG then no longer regularises by stopping
            early, so ``lam`` must do that.
    """

    @validate_call
    def __init__(
        self,
        lam: NonNegativeFloat = 4e-3,
        iterations: PositiveInt = 20,
        gradient: Gradient = "implicit",
        precondition: bool = False,
    ) -> None:
        super().__init__()
        self.lam, self.iterations, self.gradient, self.precondition = lam, iterations, gradient, precondition

    def penalty(self, x: Tensor) -> Tensor:
        """``T'T x``."""
        return x

    def penalty_spectrum(self, operator: SenseNufft) -> float | Tensor:
        """That of ``T'T``."""
        return 1

    def forward(self, operator: SenseNufft, samples: Tensor) -> Tensor:
        """``(batch, coil, M)`` samples to a ``(batch, *shape)`` image."""
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.gradient == "unrolled"):
            start = compensated_adjoint(operator, samples)
        b = operator.adjoint(samples)
        rough_inverse = (
            operator.preconditioner(self.lam * self.penalty_spectrum(operator)) if self.precondition else None
        )
        return operator.solve(
            b,
            self.lam,
            self.iterations,
            penalty=self.penalty,
            start=start,
            gradient=self.gradient,
            preconditioner=rough_inverse,
        )


class Qpls(CgSense):
    """``argmin ½‖E x − y‖² + ½ lam ‖T x‖²``, where ``T`` takes periodic first differences on each axis.

    Args:
        lam: the weight of the penalty, 0 or more, for images with a peak of 1.
        iterations: CG steps, 1 or more.
        gradient: ``implicit`` takes CG's result as exact, and needs little memory. ``unrolled`` follows the iterations.
        precondition: true reaches the same residual in under half the steps. CG then no longer regularises by stopping
            early, so ``lam`` must do that.
    """

    @validate_call
    def __init__(
        self,
        lam: NonNegativeFloat = 1e-4,
        iterations: PositiveInt = 20,
        gradient: Gradient = "implicit",
        precondition: bool = False,
    ) -> None:
        super().__init__(lam, iterations, gradient, precondition)

    def penalty(self, x: Tensor) -> Tensor:
        result = 2 * (x.ndim - 1) * x
        for axis in range(1, x.ndim):
            result = result - x.roll(1, axis) - x.roll(-1, axis)
        return result

    def penalty_spectrum(self, operator: SenseNufft) -> float | Tensor:
        return difference_spectrum(operator.shape, operator.maps)
