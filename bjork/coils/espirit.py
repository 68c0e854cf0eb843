"""ESPIRiT coil maps (Uecker et al., Magn Reson Med 71, 2014), solved on a coarse grid and interpolated."""

import math

import torch
from torch import Tensor

from bjork.coils import CROP, THRESHOLD
from bjork.operators.engines.base import positions
from bjork.operators.grids import crop_or_pad, expand_maps, interpolate

# By the number of axes: the calibration region, the kernel, and the grid that the eigenproblem is solved on.
WIDTHS = {1: (24, 6, 128), 2: (24, 6, 64), 3: (20, 5, 32)}
SQUARINGS = 7  # 128 power iterations


def _signal_space(patches: Tensor, threshold: float) -> Tensor:
    """An orthonormal basis, in rows, for the strong part of the row space of ``patches``."""
    wide = patches.shape[0] < patches.shape[1]
    values, vectors = torch.linalg.eigh(patches @ patches.mH if wide else patches.mH @ patches)
    keep = values > threshold**2 * values[-1]
    return vectors[:, keep].mH @ patches / values[keep, None].sqrt() if wide else vectors[:, keep].mH


def _pixel_matrices(basis: Tensor, grid: list[int]) -> Tensor:
    """``(kernels, coil, *kernel) -> (pixels, coil, coil)``: the projection onto the kernels, in the image.

    Each entry is a trigonometric polynomial, so it is formed on the smallest grid that holds it.
    """
    kernel, axes = basis.shape[2:], tuple(range(2, basis.ndim))
    lags = [2 * width - 1 for width in kernel]
    images = torch.fft.ifftn(basis, s=lags, dim=axes, norm="forward").movedim((0, 1), (-1, -2))
    matrices = (images @ images.mH).movedim((-2, -1), (0, 1)) / math.prod(kernel)
    matrices = torch.fft.fftshift(torch.fft.fftn(matrices, dim=axes, norm="forward"), axes)
    for count, size in zip(lags, grid):
        phase = 2j * math.pi / size * positions(count, basis)[:, None] * positions(size, basis)
        matrices = matrices.movedim(2, -1) @ torch.exp(phase)
    return matrices.flatten(2).movedim(2, 0).contiguous()


def _leading_eigenvectors(matrices: Tensor) -> tuple[Tensor, Tensor]:
    power = matrices
    for _ in range(SQUARINGS):
        power = power @ power
        trace = power.diagonal(dim1=1, dim2=2).real.sum(1).clamp_min(1e-30)
        torch.view_as_real(power).div_(trace[:, None, None, None])
    strongest = power.diagonal(dim1=1, dim2=2).real.argmax(1)
    vectors = torch.nn.functional.normalize(power[torch.arange(len(power)), :, strongest], dim=1)
    return vectors, torch.linalg.vecdot(vectors, (matrices @ vectors[..., None])[..., 0]).real


def coarse_espirit(
    kspace: Tensor,
    calibration: int | None = None,
    kernel: int | None = None,
    threshold: float = THRESHOLD,
    crop: float = CROP,
) -> tuple[Tensor, Tensor]:
    """For one ``(coil, *shape)`` k-space: the coarse maps, and their support at full size."""
    coils, *shape = kspace.shape
    usual_calibration, usual_kernel, coarse = WIDTHS[len(shape)]
    grid = [min(size, coarse) for size in shape]
    centre = crop_or_pad(kspace, [min(size, calibration or usual_calibration) for size in shape])
    if not centre.any():
        return centre.new_zeros(coils, *grid).to(torch.complex64), kspace.new_zeros(shape, dtype=torch.bool)
    patches = centre = (centre.to(torch.complex128) / centre.abs().max()).to(torch.complex64)
    for axis, size in enumerate(centre.shape[1:], 1):
        patches = patches.unfold(axis, min(kernel or usual_kernel, (size + 1) // 2), 1)
    patches = patches.movedim(0, len(shape)).flatten(0, len(shape) - 1)
    basis = _signal_space(patches.flatten(1), threshold).unflatten(1, patches.shape[1:])
    vectors, values = _leading_eigenvectors(_pixel_matrices(basis, grid))
    # Interpolation needs a smooth phase. The strongest virtual coil sees the whole object; one coil may not.
    virtual = torch.linalg.eigh(centre.flatten(1) @ centre.flatten(1).mH)[1][:, -1]
    virtual = virtual * virtual[virtual.abs().argmax()].sgn().conj()
    vectors = vectors * torch.exp(-1j * (vectors @ virtual.conj()).angle())[:, None]
    return vectors.T.reshape(coils, *grid), interpolate(values.reshape(grid), shape, periodic=True) > crop


def espirit(
    kspace: Tensor,
    *,
    calibration: int | None = None,
    kernel: int | None = None,
    threshold: float = THRESHOLD,
    crop: float = CROP,
) -> Tensor:
    """Coil maps from centred Cartesian k-space, ``(batch, coil, *shape)``, in the same shape.

    The maps have unit norm over the coils, and are zero where the eigenvalue is under ``crop``. An all-zero
    item gives zero maps.

    Args:
        kspace: complex ``(batch, coil, *shape)`` with 1 to 3 image axes, and k = 0 at ``size // 2``. Any scale.
        calibration: the width of the fully sampled centre to use, in samples: 24, or 20 in 3D.
        kernel: the kernel's width in samples: 6, or 5 in 3D.
        threshold: keeps the kernels whose singular value is above this share of the largest.
        crop: the eigenvalue, between 0 and 1, at which the object ends.
    """
    kspace = torch.as_tensor(kspace).detach()
    if not 3 <= kspace.ndim <= 5 or kspace.numel() == 0:
        raise ValueError(f"kspace must be (batch, coil, *shape) with 1 to 3 axes, not {tuple(kspace.shape)}")
    if not torch.isfinite(kspace).all():
        raise ValueError("kspace holds NaN or infinite values")
    maps = [expand_maps(*coarse_espirit(item, calibration, kernel, threshold, crop), True) for item in kspace]
    return torch.stack(maps).to(torch.promote_types(kspace.dtype, torch.complex64))
