"""How far a report's g-factor map lies from one of many replicas, which needs no pooling."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from bjork import Geometry, SenseNufft, named_trajectory
from bjork.data.datasets.settings import DataSettings, FieldSettings
from bjork.learning.reports.sections import USUAL_REPLICAS, window_for
from bjork.learning.simulation.slices import load_splits
from bjork.recon import Adaptive, CgSense
from bjork.recon.g_factor import g_factor_of, noisy_images
from scripts.shared.measure import table

SLICE: dict[str, Any] = {"matrix": (256, 256), "fov_mm": (240, 240)}
VOLUME: dict[str, Any] = {"matrix": (60, 60, 44), "fov_mm": (240, 240, 176)}
MORE_REPLICAS, REFERENCE_REPLICAS = 16, 48


def errors(name: str, grid: dict[str, Any], size: dict[str, Any], recon: nn.Module, data: DataSettings) -> list[str]:
    """The RMS errors with the usual replicas and with more, less the reference's own."""
    geometry = Geometry(**grid)
    batch = load_splits(["val"], data, geometry, FieldSettings())["val"][0]
    noise_std = 0.005 if geometry.dims == 2 else 0.01
    operator = SenseNufft(
        torch.from_numpy(named_trajectory(name, **grid, **size).omega), batch.maps, noise_std=noise_std
    )
    images = list(noisy_images(operator, operator(batch.image), recon, MORE_REPLICAS + REFERENCE_REPLICAS, noise_std))
    reference = g_factor_of(images[MORE_REPLICAS:], operator, noise_std, window=1)
    cells = []
    for replicas in (USUAL_REPLICAS[geometry.dims], MORE_REPLICAS):
        found = g_factor_of(images[:replicas], operator, noise_std, window_for(replicas, geometry.dims))
        squared_error = np.nanmean((found - reference) ** 2) / np.nanmean(reference**2)
        cells.append(f"{np.sqrt(squared_error - 1 / (4 * (REFERENCE_REPLICAS - 1))):.1%}")
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slices", type=Path, required=True, help="a folder of 2D scans that holds val")
    parser.add_argument("--heads", type=Path, required=True, help="likewise, of volumes")
    arguments = parser.parse_args()
    slices = DataSettings(root=arguments.slices, resample=True)
    heads = DataSettings(root=arguments.heads, resample=True, coil_array="helmet", simulated_coils=(16, 16))
    cases: list[tuple[Any, ...]] = [
        ("spiral", SLICE, {}, CgSense(), slices),
        ("spiral", SLICE, {}, Adaptive(), slices),
        ("radial", SLICE, {}, Adaptive(), slices),
        ("wave_caipi", VOLUME, {"shots": 225, "samples": 256, "dwell_us": 10}, Adaptive(), heads),
    ]
    rows = ([case[0], type(case[3]).__name__, *errors(*case)] for case in cases)
    table("The error of a g-factor map", ["Trajectory", "Reconstruction", "Usual", f"{MORE_REPLICAS} replicas"], rows)


if __name__ == "__main__":
    main()
