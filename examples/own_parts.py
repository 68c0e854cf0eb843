"""A trajectory model, a loss and a metric of your own: python examples/own_parts.py

From this folder, a command takes them too:

    bjork train trajectory.model=own_parts.WavyShots trainer.loss=own_parts.edge_loss trainer.learning_rate=1
    bjork evaluate metrics=own_parts.largest_error
"""

import torch

import bjork


class WavyShots(torch.nn.Module):
    """Each shot of the start, plus a few sine waves whose amplitudes are learned in 1/m."""

    def __init__(self, start, waves=6):
        super().__init__()
        shots, samples, dims = start.k.shape
        phases = torch.pi * torch.linspace(0, 1, samples, dtype=torch.float64)[:, None]
        self.register_buffer("start", torch.from_numpy(start.k))
        self.register_buffer("waves", torch.sin(phases * torch.arange(1, waves + 1)))
        self.amplitudes = torch.nn.Parameter(torch.zeros(shots, waves, dims, dtype=torch.float64))

    def forward(self):
        return self.start + self.waves @ self.amplitudes


def edge_loss(image, reference):
    """The error of the magnitude and of its differences, in dB."""
    error = image.abs() - reference.abs()
    power = error.square().mean() + sum(error.diff(dim=axis).square().mean() for axis in range(1, error.ndim))
    return 10 * power.log10()


def largest_error(image, reference):
    return (image.abs() - reference.abs()).abs().max()


largest_error.higher_is_better = False

if __name__ == "__main__":
    start = bjork.named_trajectory("radial", fov_mm=240, matrix=48, shots=6, samples=192)
    scans = {split: bjork.demo_scans(48, coils=4, split=split)[:4] for split in ("train", "val", "test")}
    run = bjork.learn(scans, matrix=48, init=start, model=WavyShots(start), loss=edge_loss, learning_rate=1, steps=30)
    comparison = bjork.evaluate(scans, [run, "radial", "spiral"], metrics=largest_error, flaws={"slices": 0})
    print(comparison)
