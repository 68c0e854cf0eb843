"""``unn`` as releases 0.1.0 and 0.2.0 computed it, which their weights need. Nothing here may change.

The second is ``modl``. The first has neither its start nor its preconditioner, and its denoiser sees the plain image.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torch import Tensor

from bjork.operators.dcf import compensated_adjoint
from bjork.operators.sense import SenseNufft
from bjork.recon.apply import call_with_recompute
from bjork.recon.modl import FIRST_ITERATIONS, DownUp, modl_iterates

if TYPE_CHECKING:
    from bjork.recon.unn import UnrolledNetwork


@dataclass(frozen=True)
class SecondForm:
    """What an ``UnrolledNetwork`` computes with weights of release 0.2.0."""

    network: "UnrolledNetwork"
    denoiser_class = DownUp
    iterations_before_blocks = FIRST_ITERATIONS

    def denoised(self, x: Tensor) -> Tensor:
        return self.network.denoiser.denoised(x)

    def iterates(self, operator: SenseNufft, samples: Tensor) -> Iterator[Tensor]:
        return modl_iterates(self.network, operator, samples)

    def image(self, operator: SenseNufft, samples: Tensor) -> Tensor:
        *_, last = self.iterates(operator, samples)
        return last


class FirstForm(SecondForm):
    """Likewise for release 0.1.0, which offered only the image."""

    iterations_before_blocks = 0

    def image(self, operator: SenseNufft, samples: Tensor) -> Tensor:
        network = self.network
        lam = network.log_lam.exp()
        b = operator.adjoint(samples)
        support = operator.support

        def block(x: Tensor) -> Tensor:
            z = network.denoiser(x) * support
            return operator.solve(b + lam * z, lam, network.iterations, start=z, gradient=network.gradient)

        x = compensated_adjoint(operator, samples)
        for _ in range(network.blocks):
            x = call_with_recompute(block, x, voxels=x.numel())
        return x


def mark_weights_of_first_form(network: Any, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Add to ``state`` the form that release 0.1.0 left out. Torch calls this before it loads weights."""
    if f"{prefix}log_lam" in state:
        state.setdefault(f"{prefix}_extra_state", network.log_lam.new_ones(()))
