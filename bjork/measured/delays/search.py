"""Two coarse searches for the delays. The objective has other minima, in which Gauss-Newton steps would stay."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy import linalg, optimize
from scipy.stats import qmc
from torch import Tensor

from bjork.measured.delays.scan import DelayScan
from bjork.operators.complex_math import abs_squared
from bjork.operators.dcf import density_weights
from bjork.recon.weighted_system import difference

PEAK_WIDTH = 1.5  # in 1/FOV: where a likely object's signal has fallen to half

REACH_US = 10
GHOST_STEP = 0.25  # in 1/FOV: how far the samples move from one tried delay to the next
MOST_STEPS = 20  # to either side
GHOST_SIZE = {2: 40, 3: 20}  # of the images, by the number of axes
ONE_DIRECTION = 0.95  # of the samples' mean square shift, if a delay moves them all along one line
CENTRE_SAMPLES = 160
LEAST_RADIUS = 2.5  # in 1/FOV, of the k-space that those are drawn from
NOISE_SHARE = 1e-3  # of the signal's power at k = 0
LENIENT_NOISE_SHARE = 0.1  # for a start, which may still be far off
SPREAD_STARTS = 48
REFINED_STARTS = 3
TRIES_PER_AXIS = 12  # of each refinement
CLEARLY_LIKELIER = 10  # in the log-likelihood


def log_likelihood(cycles: np.ndarray, samples: Tensor, noise_share: float) -> float:
    """``−M log(y' K⁻¹ y) − log det K`` is that of ``(coil, M)`` samples of a random object, with the covariance ``K``.

    The first term is their misfit. Without the second, whatever gives the object more freedom would win. ``cycles``
    are ``(M, dims)`` in 1/FOV, and ``noise_share`` is the noise's power over the signal's at k = 0.
    """
    places = cycles.astype(np.float32).T
    strength = 1 / (1 + np.square(places).sum(0) / PEAK_WIDTH**2)
    covariance = np.outer(strength, strength)
    for along in places:
        covariance *= np.sinc(along[:, None] - along)
    values = torch.view_as_real(samples).transpose(0, 1).flatten(1).cpu().numpy()

    factor = linalg.cholesky(covariance + noise_share * np.eye(len(cycles)), lower=True, check_finite=False)
    whitened = linalg.solve_triangular(factor, values, lower=True, check_finite=False)
    misfit = np.square(whitened).sum() + 1e-300
    return -len(cycles) * math.log(misfit) - 2 * float(np.log(factor.diagonal()).sum())


def _spread(images: Tensor) -> float:
    """The total variation of ``(coil, *shape)`` images, over its 2-norm. A ghost raises it."""
    energy = torch.stack([abs_squared(difference(images, axis)).sum(0) for axis in range(1, images.ndim)]).sum(0)
    return float(energy.sqrt().sum() / energy.sum().sqrt().clamp_min(1e-30))


def _with_least_ghost(scan: DelayScan) -> np.ndarray:
    """The one delay for all axes under which the gridded coil images have the fewest edges."""
    bare = replace(scan, maps=None, fieldmap_hz=None, t2star_s=None)
    scan = bare.coarse(GHOST_SIZE[len(scan.matrix)], len(scan.samples))
    dcf = density_weights(scan.problem_at(np.zeros(3), None)[0])

    def spread_at(delay_us: float) -> float:
        operator, samples = scan.problem_at(np.full(3, delay_us), None)
        return _spread(operator.adjoint(dcf * samples))

    shift_per_us = math.sqrt(max(scan.shift_metric.sum(), 0))
    steps = min(math.ceil(REACH_US * shift_per_us / GHOST_STEP), MOST_STEPS)
    return np.full(3, min(np.linspace(-REACH_US, REACH_US, 2 * steps + 1), key=spread_at))


def _centre_of(scan: DelayScan) -> DelayScan:
    """A few samples near k = 0. Those at rest tell nothing, and a spiral starts with many."""
    radii = np.linalg.norm(scan.cycles, axis=1)
    speeds = np.linalg.norm(scan.errors_at(np.zeros(3), order=1), axis=1)
    radii[speeds <= 0.1 * np.median(speeds)] = np.inf
    count = max(CENTRE_SAMPLES, int((radii <= LEAST_RADIUS).sum()))
    central = np.argsort(radii, kind="stable")[:count]
    return scan.only(np.random.default_rng(0).permutation(central)[:CENTRE_SAMPLES])


def _with_centred_echoes(scan: DelayScan) -> np.ndarray:
    """The delays that bring the strongest samples nearest to k = 0. For spokes that is nearly right, however late."""
    weights = abs_squared(scan.samples).sum(0).cpu().double().numpy()[:, None]
    per_us = scan.errors_at(np.zeros(3), order=1)[:, None] * scan.effects[:, :-1].T
    system = (weights[..., None] * per_us).reshape(-1, 3)
    return np.linalg.lstsq(system, -(weights * scan.cycles).ravel(), rcond=1e-3)[0]


def _with_best_agreement(scan: DelayScan) -> np.ndarray:
    """The delays under which the shots agree best where they meet at k = 0."""
    centre = _centre_of(scan)
    axes = np.eye(3)[centre.shift_metric.diagonal() > 1e-3 * centre.shift_metric.max()]
    if not len(axes):
        return np.zeros(3)

    def disagreement(delays_us: np.ndarray, noise_share: float = NOISE_SHARE) -> float:
        return -log_likelihood(*centre.played(delays_us @ axes), noise_share)

    def refined(start: np.ndarray) -> optimize.OptimizeResult:
        simplex = np.vstack([start, start - np.diag(np.copysign(1.5, start))])
        options = {"initial_simplex": simplex, "maxfev": TRIES_PER_AXIS * len(axes), "xatol": 0.2, "fatol": 1}
        bounds = [(-REACH_US, REACH_US)] * len(axes)
        return optimize.minimize(disagreement, start, method="Nelder-Mead", bounds=bounds, options=options)

    spread = REACH_US * (2 * qmc.Halton(len(axes), scramble=False).random(SPREAD_STARTS) - 1)
    centred = (axes @ _with_centred_echoes(scan)).clip(-REACH_US, REACH_US)
    none = np.zeros(len(axes))
    starts = sorted([none, centred, *spread], key=lambda start: disagreement(start, LENIENT_NOISE_SHARE))
    best = min(map(refined, starts[:REFINED_STARTS]), key=lambda result: result.fun)

    return best.x @ axes if best.fun < disagreement(none) - CLEARLY_LIKELIER else np.zeros(3)


def rough_delays_us(scan: DelayScan) -> np.ndarray:
    """Find ``(3,)`` delays that are near enough for Gauss-Newton steps.

    EPI's lines never meet, so only the image can tell their delay. The shots of other scans do.
    """
    shifts = scan.errors_at(np.zeros(3), order=1) @ scan.effects[:, :-1]
    strengths = np.linalg.eigvalsh(shifts.T @ shifts)
    goes_to_and_fro = strengths[-1] > ONE_DIRECTION * strengths.sum()
    return _with_least_ghost(scan) if goes_to_and_fro else _with_best_agreement(scan)
