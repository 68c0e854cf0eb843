"""From learning a 3D wave on the bundled brain to the image of its MPRAGE. A simulation stands in for the scanner."""

import sys
from pathlib import Path

import numpy as np
import torch

import bjork

DELAYS_US = [2.0, 0.0, -3.0]  # of the scanner's gradients, which the reconstruction is not told
NOISE_STD = 0.01


def scan(export, head):
    """Give (coil, sample) raw data, with off-resonance and late gradients. The head has its T1 contrast already."""
    delays_s = [-1e-6 * delay for delay in DELAYS_US]
    k, _, pulses_s, _, times_s = export.sequence.calculate_kspace(trajectory_delay=delays_s)
    since_pulse_s = times_s - np.array(pulses_s)[np.searchsorted(pulses_s, times_s) - 1]
    operator = bjork.SenseNufft(
        torch.from_numpy(k.T * export.played.geometry.radians_per_k),
        head["maps"][None],
        fieldmap_hz=head["fieldmap_hz"][None],
        times_s=torch.from_numpy(since_pulse_s),
    )
    (samples,) = operator(head["image"][None])
    return (samples + NOISE_STD * torch.randn_like(samples)).numpy()


def main(folder, **settings):
    run = bjork.learn(experiment="demo_wave", output_dir=folder, **settings)
    print(run)
    sequence = folder / "mprage.seq"
    export = bjork.export(folder, sequence, kind="mprage", calibration=True)
    print(f"Wrote {sequence}, which takes {export.verdict.timeline.duration_s:.0f} s.")

    matrix = run.trajectory.geometry.matrix
    (head, *_) = bjork.load_scans(None, "test", experiment="demo_wave", matrix=matrix, field={"maps": "simulated"})
    result = bjork.reconstruct(scan(export, head), sequence=sequence, output=folder / "mprage.nii.gz")
    print(result)
    error = np.abs(result.images[0]) - head["image"].abs().numpy()
    print(f"The image has a PSNR of {-10 * np.log10(np.mean(error**2)):.1f} dB.")
    return result


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "outputs/demo_wave"))
