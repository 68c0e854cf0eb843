"""SenseNufft as a DeepInverse operator: pip install deepinv; python examples/with_deepinverse.py"""

import deepinv
import torch

import bjork


def as_channels(values):
    """DeepInverse keeps the real and the imaginary part along axis 1."""
    return torch.view_as_real(values).movedim(-1, 1)


def as_complex(channels):
    return torch.view_as_complex(channels.movedim(1, -1).contiguous())


class NonCartesianSense(deepinv.physics.LinearPhysics):
    """Takes (batch, 2, *shape) images to (batch, 2, coil, M) samples. Gradients reach the operator's trajectory."""

    def __init__(self, operator, **options):
        super().__init__(**options)
        self.operator = operator

    def A(self, x, **_):
        return as_channels(self.operator(as_complex(x)))

    def A_adjoint(self, y, **_):
        return as_channels(self.operator.adjoint(as_complex(y)))

    def A_adjoint_A(self, x, **_):
        return as_channels(self.operator.gram(as_complex(x)))


scan = bjork.load_scans(experiment="demo", split="test", matrix=64)[0]
spiral = bjork.named_trajectory("spiral", fov_mm=240, matrix=64, shots=4, samples=384)
operator = bjork.SenseNufft(torch.from_numpy(spiral.omega), scan["maps"][None])
physics = NonCartesianSense(operator, noise_model=deepinv.physics.GaussianNoise(0.005 / 2**0.5))

truth = as_channels(scan["image"][None])
samples = physics(truth)
image = physics.prox_l2(torch.zeros_like(truth), samples, gamma=250)  # (A'A + 1/γ)⁻¹ A'y, which is CG-SENSE
psnr = float(deepinv.metric.PSNR(complex_abs=True)(image, truth))
print(f"PSNR: {psnr:.1f} dB")
