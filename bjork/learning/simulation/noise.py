"""Noise that any device makes for itself, and that is the same on all.

Torch's generators differ between kinds of device, and between GPUs. Here each sample is a hash of the slice's seed and
of its own number: SplitMix64 (Steele, Lea and Flood, OOPSLA 2014), and then Box and Muller's transform.
"""

import math

import numpy as np
import torch
from torch import Tensor

from bjork.core.transfer import to_device
from bjork.learning.simulation.batch import Batch

# SplitMix64's constants, as the signed numbers that torch can hold.
INCREMENT = 0x9E3779B97F4A7C15 - 2**64
FACTORS = (0xBF58476D1CE4E5B9 - 2**64, 0x94D049BB133111EB - 2**64)
FLOAT_BITS = 24


def _shifted(values: Tensor, bits: int) -> Tensor:
    """To the right, as unsigned numbers are."""
    return (values >> bits) & (2 ** (64 - bits) - 1)


def split_mix(seeds: Tensor, count: int) -> Tensor:
    """Give the first ``count`` results for each of the ``(batch,)`` seeds, as int64 ``(batch, count)``."""
    state = seeds[:, None] + INCREMENT * torch.arange(1, count + 1, device=seeds.device)
    state = (state ^ _shifted(state, 30)) * FACTORS[0]
    state = (state ^ _shifted(state, 27)) * FACTORS[1]
    return state ^ _shifted(state, 31)


def hashed_noise(batch: Batch, samples: int) -> Tensor:
    """Do as ``Batch.unit_noise`` does, with other values, on the batch's device."""
    seeds = to_device(np.array(batch.noise_seeds), batch.image, torch.int64)
    bits = split_mix(seeds, batch.maps.shape[1] * samples).unflatten(1, (-1, samples))
    uniform = (_shifted(bits, 64 - FLOAT_BITS) + 1) / 2**FLOAT_BITS
    turns = (bits & (2**FLOAT_BITS - 1)) / 2**FLOAT_BITS
    noise = torch.polar((-uniform.log()).sqrt(), 2 * math.pi * turns)
    for item, coils in zip(noise, batch.coils):
        item[coils:].zero_()
    return noise
