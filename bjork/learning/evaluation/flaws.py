"""What each trajectory loses when the scan has a flaw that the reconstruction does not know."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from bjork.core.kspace.trajectory import Trajectory
from bjork.core.orientation import USUAL_ORIENTATION
from bjork.core.progress import tracked
from bjork.core.transfer import to_device
from bjork.learning.evaluation.cohort import finite_or_none
from bjork.learning.evaluation.metrics import psnr_db
from bjork.learning.evaluation.settings import ComparisonSettings, Flaws
from bjork.learning.evaluation.slice_scorer import SliceScorer
from bjork.learning.simulation.batch import Batch
from bjork.learning.simulation.coils import DIRECTIONS
from bjork.learning.simulation.maps import simulate_b0_map
from bjork.learning.simulation.simulator import Simulator, since_echo_s
from bjork.learning.simulation.tissues import fat_share
from bjork.measured.delays.estimate import estimate_delays
from bjork.measured.delays.scan import DelayScan
from bjork.measured.samples import ImageSamples
from bjork.operators.sense import SenseNufft
from bjork.recon.apply import image_of
from bjork.scanner.girf import Girf
from bjork.scanner.gradient_errors import played_positions
from bjork.scanner.sequence.pulses import fat_offset_hz
from bjork.scanner.waveform import in_three_axes

PLAIN = "without a flaw"


def _off_resonant(batch: Batch, peak_hz: float) -> Batch:
    """One slice, with a simulated B0 map on top of its own."""
    support = (batch.maps[0] != 0).any(0)
    rng = np.random.default_rng(batch.noise_seeds[0])
    b0_hz = simulate_b0_map(support.cpu(), peak_hz, rng).to(support.device)[None]
    if batch.fieldmap_hz is not None:
        b0_hz = batch.fieldmap_hz + b0_hz
    return replace(batch, fieldmap_hz=b0_hz)


def _with_fat(simulator: Simulator, k: Tensor, dwell_s: float, batch: Batch, plain: Tensor, offset_hz: float) -> Tensor:
    """The scalp's fat is in phase at the echo, so that only its shift and its blur count."""
    share = fat_share((batch.maps[0] != 0).any(0), simulator.geometry)
    # The rest of the image stays, since T1 follows the intensity.
    _, of_fat = simulator.signal(k, dwell_s, replace(batch, maps=batch.maps * share, estimated_maps=None))
    return plain + of_fat * (torch.exp(2j * math.pi * offset_hz * since_echo_s(k, dwell_s)) - 1)


def _with_nod(simulator: Simulator, k: Tensor, dwell_s: float, batch: Batch, orientation: str, flaws: Flaws) -> Tensor:
    """The head turns and sinks after half of the trains, and the coils follow it. The reference is its mean pose."""
    directions = np.array([DIRECTIONS[letter] for letter in orientation or USUAL_ORIENTATION], float)
    left_right, _, upwards = directions.T
    turn, shift_m = np.radians(flaws.nod_deg) * left_right, -1e-3 * flaws.nod_mm * upwards
    when = np.arange(len(k))
    if simulator.trains:
        train, place = simulator.trains.order.slots()
        when = train if train.any() else place
    is_after = when > when.max() / 2
    shares = (is_after - is_after.mean())[:, None]
    turned_k = k @ to_device(Rotation.from_rotvec(shares * turn).as_matrix(), k)
    _, turned = simulator.signal(turned_k, dwell_s, batch)
    cycles = (k * to_device(shares * shift_m, k)[:, None]).sum(-1).flatten()
    return turned * torch.exp(-2j * math.pi * cycles).to(turned)


def _signals(
    scorer: SliceScorer, trajectory: Trajectory, index: int, batch: Batch, settings: ComparisonSettings
) -> dict[str, Tensor]:
    """Without a flaw, and then with each."""
    simulator, flaws = scorer.simulators[trajectory], settings.flaws
    k, dwell_s = torch.from_numpy(trajectory.k).to(scorer.device), trajectory.dwell_s
    late = replace(simulator, girf=simulator.girf.delayed(flaws.delay_us / 1e6))
    _, plain = simulator.signal(k, dwell_s, batch)
    signals = {
        PLAIN: plain,
        "delay_db": late.signal(k, dwell_s, batch)[1],
        "off_resonance_db": simulator.signal(k, dwell_s, _off_resonant(batch, flaws.peak_hz))[1],
        "decay_db": plain * torch.exp(-1e3 * since_echo_s(k, dwell_s) / flaws.t2star_ms),
    }
    if settings.scanner.nucleus == "1H" and not settings.sequence.fat_saturation:
        signals["fat_db"] = _with_fat(simulator, k, dwell_s, batch, plain, fat_offset_hz(settings.scanner))
    if simulator.geometry.dims == 3:
        signals["nod_db"] = _with_nod(simulator, k, dwell_s, batch, scorer.slices.source.orientation(index), flaws)
    return signals


def _with_estimated_delays(
    simulator: Simulator, k: Tensor, dwell_s: float, batch: Batch, samples: Tensor
) -> SenseNufft:
    """The operator that ``bjork reconstruct`` would arrive at for one slice's samples, given its maps."""
    geometry = simulator.geometry
    shots, length, dims = k.shape

    def positions_under(girf: Girf) -> np.ndarray:
        return in_three_axes(played_positions(k, dwell_s, girf).reshape(-1, dims).cpu().numpy())

    cycles = torch.from_numpy(positions_under(simulator.girf)[:, :dims] * geometry.fov_m)
    times_s = torch.arange(length, dtype=torch.float64).repeat(shots) * dwell_s
    field_hz = batch.fieldmap_hz if simulator.correct_field else None
    scan = DelayScan.near_centre(
        ImageSamples(samples[0], scale=1, cycles=cycles, times_s=times_s, echo_s=0),
        simulator.girf,
        positions_under,
        effects=np.eye(3, dims + 1) * np.append(geometry.fov_m, 0),
        matrix=geometry.matrix,
        maps=(batch.maps if batch.estimated_maps is None else batch.estimated_maps)[0],
        fieldmap_hz=None if field_hz is None else field_hz[0],
        t2star_s=simulator.t2star_s if simulator.correct_field else None,
        engine=simulator.nufft.engine,
    )
    corrected = replace(simulator, girf=simulator.girf.delayed(estimate_delays([scan]).delays_us / 1e6))
    return corrected.operators(k, dwell_s, batch)[0]


@torch.no_grad()
def _changes_db(scorer: SliceScorer, index: int, settings: ComparisonSettings) -> list[dict[str, float]]:
    """For each pair, with the same noise throughout. A finer grid would change both sides of a difference alike."""
    batch = replace(scorer.slices.on(scorer.device, index), fine_image=None)
    reference = scorer.reference_of(index, batch)
    changes = []
    corrected: dict[Trajectory, SenseNufft] = {}  # pairs share their trajectories
    for trajectory, recon in scorer.pairs:
        simulator = scorer.simulators[trajectory]
        k, dwell_s = torch.from_numpy(trajectory.k).to(scorer.device), trajectory.dwell_s
        known, _ = simulator.operators(k, dwell_s, batch)
        signals = _signals(scorer, trajectory, index, batch, settings)
        noise = simulator.noise(dwell_s, batch, signals[PLAIN])
        delayed = signals["delay_db"]
        if trajectory not in corrected:
            corrected[trajectory] = _with_estimated_delays(simulator, k, dwell_s, batch, delayed + noise)
        cases = {name: (known, signal) for name, signal in signals.items()}
        cases["corrected_delay_db"] = corrected[trajectory], delayed
        psnr = {}
        for name, (operator, signal) in cases.items():
            psnr[name] = psnr_db(image_of(operator, signal + noise, recon), reference, scorer.region)
        plain_db = psnr.pop(PLAIN)
        changes.append({name: value - plain_db for name, value in psnr.items()})
    return changes


def flaw_losses(scorer: SliceScorer, settings: ComparisonSettings) -> list[dict[str, float | None]]:
    """Measure, for each pair, the mean change of the PSNR in dB under each flaw that the scan can have."""
    indices = scorer.slices.spread(settings.flaws.slices)
    by_slice = [_changes_db(scorer, index, settings) for index in tracked(indices, "Trying flaws", len(indices))]
    means = [{name: np.mean([one[name] for one in of_pair]) for name in of_pair[0]} for of_pair in zip(*by_slice)]
    return [{name: finite_or_none(float(mean)) for name, mean in of_pair.items()} for of_pair in means]
