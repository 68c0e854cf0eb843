"""Conjugate gradients (CG), with one step size for each batch item and no synchronisation with the host.

Its preconditioner is a rough inverse of ``E'E``, by FFT. Without the coils ``E'E`` is a convolution, whose spectrum is
the density of the samples. That spans orders of magnitude, which is what slows CG down. Dividing by a smoothed density
leaves CG only the aliasing to undo.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from bjork.core.progress import iteration_done
from bjork.operators.complex_math import (
    for_both_parts,
    inner,
    outer_sum,
    per_item,
    plus_times,
    real_rows,
    safe_ratio,
    times,
)
from bjork.operators.engines.base import positions
from bjork.operators.replay import State, replayed

Linear = Callable[[Tensor], Tensor]

WINDOW = 0.12  # the σ of the Gaussian on the point spread function, in fields of view: about the coils' own blur
FLOOR = 0.4  # added to the density, where 1 is Nyquist's; k-space without samples must not be blown up


def _identity(x: Tensor) -> Tensor:
    return x


def _in_place(
    apply: Linear, precondition: Linear, x: Tensor, residual: Tensor, iterations: int, least: Tensor
) -> Tensor:
    """The loop of ``conjugate_gradient`` for the CPU without autograd: with floats for scalars, and no copies."""
    x, residual = x.contiguous(), residual.contiguous()
    direction = torch.zeros_like(residual)
    x_rows, residual_rows, direction_rows = (real_rows(images).unbind() for images in (x, residual, direction))
    items = range(len(x))
    energies, rounding_levels = [0.0] * len(x), least.flatten().tolist()  # an energy of 0 marks an item at rest
    for iteration in range(iterations):
        iteration_done()
        for item, preconditioned in enumerate(real_rows(precondition(residual))):
            previous_energy, energies[item] = energies[item], float(residual_rows[item] @ preconditioned)  # r' P r
            momentum = energies[item] / previous_energy if previous_energy else 0  # β
            torch.add(preconditioned, direction_rows[item], alpha=momentum, out=direction_rows[item])
            if not iteration:
                rounding_levels[item] = max(rounding_levels[item], energies[item] * torch.finfo(least.dtype).eps ** 2)
        for item, applied in zip(items, real_rows(apply(direction))):
            curvature = float(direction_rows[item] @ applied)  # p' A p
            if energies[item] <= rounding_levels[item] or curvature <= 0:  # not so for NaN, which must reach the result
                energies[item] = 0
                continue
            step = energies[item] / curvature  # α
            x_rows[item].add_(direction_rows[item], alpha=step)
            residual_rows[item].sub_(applied, alpha=step)
    return x


def conjugate_gradient(
    apply: Linear,
    b: Tensor,
    iterations: int,
    start: Tensor | None = None,
    precondition: Linear | None = None,
    replay: bool = False,
) -> Tensor:
    """Solve ``A x = b`` for complex ``(batch, …)``. ``A`` and its rough inverse ``P`` are positive semidefinite.

    Autograd can follow the iterations. An item stops once its residual is at rounding level, where further steps would
    divide by zero. Without autograd, ``replay`` repeats them as a CUDA graph, so neither function may involve the host.
    """
    precondition = precondition or _identity
    peak = real_rows(b.detach()).abs().amax(1)
    scale = per_item(torch.where(peak > 0, peak, 1), b)  # keeps the squares in range
    b = times(1 / scale, b)
    if start is None:
        x = torch.zeros_like(b)
        residual = b
    else:
        x = times(1 / scale, start)
        residual = b - apply(x)
    with torch.no_grad():
        energy_of_b = torch.zeros_like(scale) if start is None else inner(b, precondition(b))
    eps_squared = torch.finfo(scale.dtype).eps ** 2
    if b.device.type == "cpu" and not torch.is_grad_enabled():
        return times(scale, _in_place(apply, precondition, x, residual, iterations, eps_squared * energy_of_b))

    direction = precondition(residual)
    energy = inner(residual, direction)  # r' P r
    rounding_level = eps_squared * torch.maximum(energy_of_b, energy.detach())

    def iterate(x: Tensor, residual: Tensor, direction: Tensor, energy: Tensor, *, is_last: bool = False) -> State:
        iteration_done()
        applied = apply(direction)
        curvature = inner(direction, applied)  # p' A p
        has_converged = (energy <= rounding_level) | (curvature <= 0)
        is_moving = ~has_converged  # true for NaN, which must reach the result
        step = safe_ratio(energy, curvature, is_moving)  # α
        x = plus_times(x, step, direction)
        if is_last:
            return (x,)
        residual = plus_times(residual, -step, applied)
        preconditioned = precondition(residual)
        next_energy = inner(residual, preconditioned)
        momentum = safe_ratio(next_energy, energy, is_moving)  # β
        return x, residual, plus_times(preconditioned, momentum, direction), next_energy

    state: State = x, residual, direction, energy
    del x, residual, direction  # or the first iterates would stay in memory
    if replay and iterations > 1 and not torch.is_grad_enabled():
        state = replayed(iterate, state, iterations)
    else:
        for remaining in reversed(range(iterations)):
            state = iterate(*state, is_last=not remaining)
    return times(scale, state[0])


def smoothed_density(spread: Tensor) -> Tensor:
    """Count the samples in each cell of k-space, in the FFT's order, from the centred point spread function."""
    places = [positions(size, spread) / size for size in spread.shape]
    radius_squared = outer_sum([place**2 for place in places])
    window = torch.exp(-radius_squared / (2 * WINDOW**2))
    density = torch.fft.fftn(torch.fft.ifftshift(spread * window))
    return density.real.clamp_min(0)


def difference_spectrum(shape: Sequence[int], like: Tensor) -> Tensor:
    """Give the spectrum of ``T'T``, for periodic first differences ``T`` on each axis, in the FFT's order."""
    along_axes = []
    for size in shape:
        turns = torch.arange(size, dtype=like.dtype.to_real(), device=like.device) / size
        along_axes.append(2 - 2 * torch.cos(2 * math.pi * turns))
    return outer_sum(along_axes)


def dividing_by(spectrum: Tensor, support: Tensor, outside: float) -> Linear:
    """Divide the FFT of what is inside the support by a positive spectrum, and multiply the rest by ``outside``."""
    gain = for_both_parts(1 / spectrum)
    inside = for_both_parts(support.to(spectrum.dtype))
    axes = tuple(range(1, support.ndim))

    def scaled(factor: Tensor, x: Tensor) -> Tensor:
        return torch.view_as_complex(factor * torch.view_as_real(x.resolve_conj()))

    def precondition(residual: Tensor) -> Tensor:
        within = scaled(inside, residual)
        divided = scaled(gain, torch.fft.fftn(within, dim=axes))
        result = scaled(inside, torch.fft.ifftn(divided, dim=axes))
        if outside:
            result = result + outside * (residual - within)
        return result

    return precondition
