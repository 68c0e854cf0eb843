"""The tests that a slice must pass."""

import numpy as np

from bjork.errors import BjorkError
from bjork.formats.header import Header

MIN_CENTRE_TO_EDGE_POWER = 3  # noise gives 1; anatomy gives hundreds


def _acquired_box(acquired: np.ndarray, expected_lines: int | None) -> tuple[slice, ...]:
    """The part of k-space inside the zero padding. Gaps in there mean that the scan is undersampled."""
    box = []
    for axis in range(acquired.ndim):
        lines = np.flatnonzero(np.moveaxis(acquired, axis, 0).reshape(acquired.shape[axis], -1).any(1))
        span = lines[-1] + 1 - lines[0]
        box.append(slice(lines[0], lines[-1] + 1))
        if axis == 1 and expected_lines:
            span = max(span, min(expected_lines, acquired.shape[1]))
        if span - len(lines) > max(2, 0.02 * span):
            raise BjorkError(f"it is undersampled ({len(lines)} of {span} lines), so it has no ground truth")
    inside = acquired[tuple(box)]
    # Elliptical scanning leaves out the corners, and loses no more than resolution.
    radius = sum(axis**2 for axis in np.meshgrid(*(np.linspace(-1, 1, n) for n in inside.shape), indexing="ij"))
    zeros = np.count_nonzero(~inside & (radius <= 1)) / max(int(np.count_nonzero(radius <= 1)), 1)
    if zeros > 0.1:
        raise BjorkError(f"it is undersampled ({1 - acquired.mean():.1%} zeros), so it has no ground truth")
    return tuple(box)


def slice_fault(kspace: np.ndarray, header: Header) -> str | None:
    """Why this slice cannot be used, if so. Raises for a fault that disqualifies the whole file."""
    if not np.isfinite(kspace).all():
        return "it holds non-finite values (NaN or infinity)"
    power = np.square(np.abs(kspace), dtype=np.float64).sum(0)
    if not power.any():
        return "it is empty (all zeros)"
    inside = power[_acquired_box(power > 0, header.acquired_lines)]
    centre = power[tuple(slice(n // 2 - min(8, n // 8), n // 2 + min(8, n // 8)) for n in power.shape)]
    if centre.mean() < MIN_CENTRE_TO_EDGE_POWER * np.median(inside[inside > 0]):
        return "it holds only noise, or its k-space is not centred"
    return None
