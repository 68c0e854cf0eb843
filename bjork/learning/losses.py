"""Training losses. Each takes complex ``(batch, *shape)`` images and references, and gives their mean as a scalar."""

from collections.abc import Callable
from typing import Any, get_args

from torch import Tensor, nn

from bjork.core.errors import BjorkError, require_known
from bjork.learning.plugins import image_function
from bjork.learning.region import region_of, weights_on
from bjork.learning.settings import BuiltInLoss, TrainerSettings

Loss = Callable[[Tensor, Tensor], Tensor]
# SSIM as scikit-image has it by default, and so as it is scored (Wang et al., IEEE Trans Image Process 13, 2004).
SSIM_WINDOW = 7
SSIM_C1, SSIM_C2 = 0.01**2, 0.03**2


def _local_mean(images: Tensor) -> Tensor:
    """Over each window that lies wholly inside ``(batch, *shape)``."""
    for axis in range(1, images.ndim):
        images = images.unfold(axis, SSIM_WINDOW, 1).mean(-1)
    return images


def _ssim_map(x: Tensor, y: Tensor) -> Tensor:
    mean_x, mean_y = _local_mean(x), _local_mean(y)
    count = SSIM_WINDOW ** (x.ndim - 1)
    unbiased = count / (count - 1)
    variances = unbiased * (_local_mean(x**2 + y**2) - mean_x**2 - mean_y**2)
    covariance = unbiased * (_local_mean(x * y) - mean_x * mean_y)
    luminance = (2 * mean_x * mean_y + SSIM_C1) / (mean_x**2 + mean_y**2 + SSIM_C1)
    structure = (2 * covariance + SSIM_C2) / (variances + SSIM_C2)
    return luminance * structure


class ImageLoss:
    """A built-in loss, over the whole image or weighted towards a region. Call it with an image and its reference.

    Args:
        name: as in ``trainer.loss``. ``log_magnitude`` is minus the PSNR: the logarithm gives easy and hard slices the
            same weight. ``ssim`` is 1 − SSIM. Both compare magnitudes, with references whose peak is 1.
        region: the weight of each voxel's error, such as a mask, as an array or a file. It covers the field of view,
            and is interpolated to the image's size.

    Examples:
        >>> import bjork, torch
        >>> reference = torch.ones(1, 32, 32, dtype=torch.complex64)
        >>> loss = bjork.ImageLoss("log_magnitude")
        >>> print(f"{loss(0.99 * reference, reference):.1f}")
        -40.0
    """

    def __init__(self, name: str = "log_magnitude", region: Any = None) -> None:
        require_known("loss", name, get_args(BuiltInLoss))
        self.name = name
        self.region = region_of(region)

    def _weighted(self, errors: Tensor, shape: tuple[int, ...]) -> Tensor:
        """``(batch, voxel)``, with weights whose mean is 1. The errors may lack a margin of the image."""
        if self.region is None:
            return errors.flatten(1)
        weights = weights_on(self.region, shape, margin=(shape[0] - errors.shape[1]) // 2)
        return (errors * weights.to(errors, non_blocking=True)).flatten(1)

    def _of_slices(self, image: Tensor, reference: Tensor) -> Tensor:
        shape = tuple(image.shape[1:])
        if self.name == "ssim":
            return self._weighted(1 - _ssim_map(image.abs(), reference.abs()), shape).mean(1)
        error = image.abs() - reference.abs() if self.name == "log_magnitude" else (image - reference).abs()
        squares = self._weighted(error.square(), shape)
        if self.name in ("log_magnitude", "log_complex"):
            return 10 * (squares.mean(1) + 1e-12).log10()
        if self.name == "l1_l2":
            return squares.sum(1) + self._weighted(error, shape).sum(1)
        return squares.sum(1)

    def __call__(self, image: Tensor, reference: Tensor) -> Tensor:
        return self._of_slices(image, reference).mean()

    @property
    def follows_psnr(self) -> bool:
        """Whether it is a measure of the whole image's error, so that the PSNR can choose the best step."""
        return self.name != "ssim" and self.region is None


class OwnLoss:
    """A user's loss, whose result is checked. A torch module goes to the images' device, and is not trained."""

    follows_psnr = False
    region = None

    def __init__(self, function: Loss) -> None:
        self.function = function

    def __call__(self, image: Tensor, reference: Tensor) -> Tensor:
        if isinstance(self.function, nn.Module):
            self.function.to(image.device)
        value = self.function(image.to(reference.dtype), reference)
        if not isinstance(value, Tensor) or value.numel() != 1 or value.is_complex():
            found = f"{value.dtype} {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise BjorkError(f"the loss must return one real number as a tensor, not {found}")
        if image.requires_grad and not value.requires_grad:
            raise BjorkError("the loss has no gradient by the image, so nothing can be learned")
        return value.reshape(())


TrainingLoss = ImageLoss | OwnLoss


def loss_for(settings: TrainerSettings, given: Loss | None = None) -> TrainingLoss:
    """Make the loss of a run. ``given`` is a function in place of ``trainer.loss``."""
    if settings.loss in get_args(BuiltInLoss):
        return ImageLoss(settings.loss, settings.region)
    function = image_function("trainer.loss", settings.loss if given is None else given, settings.loss_arguments)
    return function if type(function) is ImageLoss else OwnLoss(function)


def loss_as_metric(loss: TrainingLoss) -> dict[str, Loss]:
    """Give a loss as the one metric of a user's own, if it and not the PSNR chooses the best step."""
    return {} if loss.follows_psnr else {"loss": loss}
