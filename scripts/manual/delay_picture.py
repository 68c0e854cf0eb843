"""Draws the 2D tutorial's image before and after the correction of its gradient delays."""

import argparse
import runpy
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import bjork
from scripts.manual.saving import ROOT, save

WHITE = 0.8  # of the peak
LARGEST_ERROR = 0.2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("outputs", type=Path, help="the folder with the tutorial's scan.seq and raw.npy")
    folder = parser.parse_args().outputs
    ignored = bjork.reconstruct(folder / "raw.npy", sequence=folder / "scan.seq", delays_us=0)
    corrected = bjork.reconstruct(folder / "raw.npy", sequence=folder / "scan.seq")
    head_for = runpy.run_path(str(ROOT / "examples" / "simulate_scan.py"))["head_for"]
    truth = head_for(corrected.geometry)["image"].abs().numpy()

    figure = Figure((9, 6), layout="constrained")
    images_row, errors_row = figure.subplots(2, 3)
    images_row[0].imshow(truth, cmap="gray", vmin=0, vmax=WHITE)
    images_row[0].set_title("The truth", fontsize=11)
    cases = {"Delays ignored": ignored, "Delays found and corrected": corrected}
    for (title, result), image_axes, error_axes in zip(cases.items(), images_row[1:], errors_row[1:]):
        image = np.abs(result.images[0])
        psnr = -10 * np.log10(np.mean((image - truth) ** 2))
        image_axes.imshow(image, cmap="gray", vmin=0, vmax=WHITE)
        image_axes.set_title(f"{title}: {psnr:.1f} dB", fontsize=11)
        errors = error_axes.imshow(image - truth, cmap="RdBu_r", vmin=-LARGEST_ERROR, vmax=LARGEST_ERROR)
    figure.colorbar(errors, cax=errors_row[0].inset_axes((0.6, 0.1, 0.07, 0.8)), label="error / peak")
    for axes in (*images_row, *errors_row):
        axes.set_axis_off()
    save(figure, "delay")


if __name__ == "__main__":
    main()
