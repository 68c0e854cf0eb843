"""Training losses, one value for each slice."""

from torch import Tensor


def slice_losses(name: str, image: Tensor, reference: Tensor) -> Tensor:
    """``log_magnitude`` is minus the PSNR. The logarithm gives easy and hard slices the same weight."""
    error = (image.abs() - reference.abs() if name == "log_magnitude" else (image - reference).abs()).flatten(1)
    if name.startswith("log"):
        return 10 * (error.square().mean(1) + 1e-12).log10()
    return error.square().sum(1) + (error.sum(1) if name == "l1_l2" else 0)
