"""Stands in for a scanner: python examples/simulate_scan.py SEQUENCE.seq RAW.npy

It scans the bundled brain with a sequence that Bjork has exported, under off-resonance, noise and late gradients.
pypulseq works out the positions. T1 is not simulated, since the brain has its contrast already.
"""

import sys

import numpy as np
import pypulseq as pp
import torch

import bjork

DELAYS_US = [2.0, 1.0, -3.0]  # of the gradients on x, y and z, which the reconstruction is not told
NOISE_STD = 0.005  # of a sample that takes NOISE_DWELL_S, for an image with a peak of 1
NOISE_DWELL_S = 4e-6


def head_for(geometry):
    """Give a test scan's image, sensitivity maps and B0 map."""
    experiment = "demo" if geometry.dims == 2 else "demo_wave"
    grid = {"matrix": geometry.matrix, "fov_mm": geometry.fov_mm}
    return bjork.load_scans(None, "test", experiment=experiment, field={"maps": "simulated"}, **grid)[1]


def scan(path):
    """Give the (coil, sample) raw data."""
    sequence = pp.Sequence()
    sequence.read(str(path))
    adc_delays_s = [-1e-6 * delay for delay in DELAYS_US]  # late gradients are the same as an early ADC
    k, _, pulses_s, _, times_s = sequence.calculate_kspace(trajectory_delay=adc_delays_s)
    since_pulse_s = times_s - np.array(pulses_s)[np.searchsorted(pulses_s, times_s) - 1]

    geometry = bjork.read_trajectory(path).geometry
    head = head_for(geometry)
    omega = torch.from_numpy(k[: geometry.dims].T * geometry.radians_per_k)
    operator = bjork.SenseNufft(
        omega, head["maps"][None], fieldmap_hz=head["fieldmap_hz"][None], times_s=torch.from_numpy(since_pulse_s)
    )
    (signal,) = operator(head["image"][None])

    adcs = [adc for number in sequence.block_events if (adc := sequence.get_block(number).adc)]
    dwells_s = torch.cat([torch.full([adc.num_samples], adc.dwell) for adc in adcs])
    noise = torch.randn(signal.shape, dtype=signal.dtype, generator=torch.Generator().manual_seed(0))
    return (signal + NOISE_STD * (NOISE_DWELL_S / dwells_s).sqrt() * noise).numpy()


if __name__ == "__main__":
    _, sequence_path, raw_path = sys.argv
    raw = scan(sequence_path)
    np.save(raw_path, raw)
    print(f"Wrote {raw_path}, whose (coil, sample) are {raw.shape}. The delays were {DELAYS_US} µs.")
