"""What a reconstruction of raw data gives: its result, its image files with their BIDS sidecars, and its page.

NIfTI takes one file for each stack of slices. The page names no file, since a file's name may be a patient's.
"""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bjork.core.errors import BjorkError, counted
from bjork.core.files import require_own, write_text
from bjork.core.kspace.trajectory import Acceleration, duration_text
from bjork.core.notes import remark, warn
from bjork.core.report import Report, Table
from bjork.core.settings import Geometry
from bjork.data.arrays.contents import SLICE, ImageStack
from bjork.data.formats import NIFTI, suffix_of, with_ending, writer_for
from bjork.data.raw.data import RawData
from bjork.data.raw.sampling import Sampling
from bjork.measured.image_solver import SolvedImage
from bjork.measured.slice_layout import SliceLayout, Stack
from bjork.recon.figures import ImageView, gallery_figure

TITLE = "Bjork reconstruction"
MOST_IMAGES = 12
MOST_COILS = 8
FAINT = 0.05  # of white: the field is not shown where there is less signal

SOFTWARE = {"ConversionSoftware": "Bjork"}


@dataclass(frozen=True, eq=False, repr=False)
class Reconstruction:
    """The result of ``bjork.reconstruct``. Printing it says what was done.

    Attributes:
        images: complex ``(image, *matrix)``, in the input's scale. Axis 1 is the sequence's x. The slice changes
            fastest, then the echo, the cardiac phase, the set and the repetition.
        counters: each image's ``slice``, ``echo``, ``phase``, ``set`` and ``repetition``, as ``(image,)`` from 0.
        geometry: the matrix and the field of view.
        affine: ``(4, 4)``, as in NIfTI: from the indices of a voxel, and in 2D of its slice, to mm. It is that of
            the first of ``stacks``.
        noise_std: ``(image,)``: σ of a sample, in the input's scale.
        residuals: ``(image,)``: the share of the samples' norm that an image leaves unexplained.
        maps: ``(coil, *matrix)``: the middle slice's coil maps.
        fieldmap_hz: ``(*matrix)``: its field map in Hz, if there is one.
        sources: in words, where the positions, the maps, the field and the noise came from.
        report: the page that was written, if any.
        delays_us: ``(3,)``: the gradient delays that were corrected, on the magnet's x, y and z.
        delay_uncertainty_us: ``(3,)``: their standard errors, which are infinite for an axis that the data cannot tell.
            It is None if they were not estimated.
        stacks: each stack of parallel slices, or each slab, with its ``slices`` and its own ``affine``.
        outputs: the files of images that were written. NIfTI takes one for each stack.
        remarks: what was left out, merged or assumed, a sentence each.
        warnings: why the images may be wrong.
        acceleration: the first image's, ``in_shots`` and ``in_samples``.
        scan_time_s: that of the sequence, or else from the first readout to the last, if the input tells.
    """

    images: np.ndarray
    counters: dict[str, np.ndarray]
    geometry: Geometry
    affine: np.ndarray
    noise_std: np.ndarray
    residuals: np.ndarray
    maps: np.ndarray
    fieldmap_hz: np.ndarray | None
    sources: dict[str, str]
    report: Path | None
    delays_us: np.ndarray = field(default_factory=lambda: np.zeros(3))
    delay_uncertainty_us: np.ndarray | None = None
    stacks: tuple[Stack, ...] = ()
    outputs: tuple[Path, ...] = ()
    remarks: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    acceleration: Acceleration | None = None
    scan_time_s: float | None = None

    @property
    def facts(self) -> dict[str, str]:
        """Each finding in words, by its label."""
        size = f"{len(self.images)} of {self.geometry}, from {counted(len(self.maps), 'coil')}"
        if counts := [f"{name} × {values.max() + 1}" for name, values in self.counters.items() if values.any()]:
            size += f" ({', '.join(counts)})"
        residual = f"{self.residuals.mean():.1%} of the samples' norm"
        scan = {"Acceleration": str(self.acceleration or "unknown"), "Scan time": duration_text(self.scan_time_s)}
        return {"Images": size, **scan, **self.sources, "Residual": residual}

    def __repr__(self) -> str:
        return "\n".join(f"{label + ':':<16}{text}" for label, text in self.facts.items())


def output_paths(output: Path, layout: SliceLayout) -> list[Path]:
    """List the files. One NIfTI file has one place, so further stacks go into ``NAME_2.nii`` and so on."""
    suffix = suffix_of(output)
    if suffix not in NIFTI or len(layout.stacks) == 1:
        return [output]
    kind = "slices are not one parallel stack, so each stack"
    remark(f"The {kind} or slab gets a file of its own, {len(layout.stacks)} in all.")
    return [output, *(with_ending(output, f"_{number}{suffix}") for number in range(2, len(layout.stacks) + 1))]


def write_images(paths: list[Path], images: np.ndarray, layout: SliceLayout) -> None:
    """Write all images. ``images`` are complex ``(image, *matrix)``."""
    writer = writer_for(paths[0], "images")
    is_placed = all(place.is_stated for place in layout.places)
    if len(paths) == 1:
        writer.write_images(paths[0], ImageStack(images, layout.counters, layout.stacks[0].affine, is_placed))
        return
    for path, stack in zip(paths, layout.stacks):
        is_in_stack = np.isin(layout.counters[:, SLICE], stack.slices)
        counters = layout.counters[is_in_stack]
        counters[:, SLICE] -= stack.slices[0]
        writer.write_images(path, ImageStack(images[is_in_stack], counters, stack.affine, is_placed))


def _title(result: Reconstruction, index: int) -> str:
    return ", ".join(f"{name} {values[index]}" for name, values in result.counters.items() if values.any())


def _rings_figure(solved: SolvedImage, noise_std: float) -> Figure:
    figure = Figure((7, 3), layout="constrained")
    axes = figure.subplots()
    radius, samples, misfit = solved.rings
    axes.plot(radius, samples, label="samples")
    axes.plot(radius, misfit, label="residual")
    if noise_std:
        axes.axhline(noise_std, color="grey", linestyle=":", label="noise")
    axes.set(xlabel="distance from k = 0 (1/FOV)", ylabel="RMS", yscale="log" if samples.all() else "linear")
    axes.legend(frameon=False)
    return figure


def _add_maps(report: Report, result: Reconstruction, index: int, has_signal: np.ndarray, view: ImageView) -> None:
    section = report.section("Maps", _title(result, index).capitalize())
    sensitivities = np.abs(result.maps)
    if np.ptp(sensitivities):
        maps = {f"coil {coil}": values for coil, values in enumerate(sensitivities[:MOST_COILS])}
        report.figure("coil_maps", gallery_figure(maps, "viridis", 0, sensitivities.max(), view), "Coil maps.")
    else:
        section.paragraphs.append("The sensitivity is taken as the same everywhere.")
    if result.fieldmap_hz is not None:
        field_hz = np.where(has_signal, result.fieldmap_hz, np.nan)
        reach_hz = max(1, float(np.nan_to_num(np.abs(field_hz)).max()))
        figure = gallery_figure({"": field_hz}, "RdBu_r", -reach_hz, reach_hz, view)
        report.figure("field_map", figure, "The field in Hz.")


def write_report(result: Reconstruction, index: int, solved: SolvedImage, orientation: str, folder: Path) -> None:
    """Write ``report.html`` and its figures. ``index`` is the one whose maps the result holds."""
    report = Report(folder, TITLE)
    view = ImageView(result.geometry.voxel_mm, orientation)
    rows = [[label, text] for label, text in result.facts.items()]
    report.warnings("Warnings", list(result.warnings))
    report.section("Images", *result.remarks).tables.append(Table("What was done", ["", ""], rows))
    evenly = np.linspace(0, len(result.images) - 1, MOST_IMAGES)
    chosen = np.unique(evenly.round().astype(int))
    images = {_title(result, number): np.abs(result.images[number]) for number in chosen}
    white = max(float(np.percentile(image, 99.8)) for image in images.values()) or 1
    report.figure("images", gallery_figure(images, "gray", 0, white, view), "Magnitudes.")

    _add_maps(report, result, index, has_signal=np.abs(solved.image) > FAINT * white, view=view)

    report.section(
        "Residual",
        "What the image does not explain of the samples should look like noise. Edges point to a gradient delay or to "
        "off-resonance, and smooth patches to the coil maps.",
    )
    peak = np.abs(solved.image).max() or 1
    percent = 100 * np.abs(solved.residual_image) / peak
    residual = gallery_figure({"": percent}, "inferno", 0, float(percent.max()) or 1, view)
    report.figure("residual", residual, "The residual, gridded, in % of the image's peak.")
    report.figure("residual_rings", _rings_figure(solved, result.noise_std[index]), "The residual over k-space.")
    report.write()


def sidecar_fields(raw: RawData, sampling: Sampling, scan_time_s: float | None) -> dict[str, Any]:
    """Give what is known of the scan's timing, in seconds and degrees, and nothing of who was scanned."""
    of_header = raw.encoding.header.timing if raw.encoding else ()  # for a Pulseq scan, that is the interpreter's
    fields = {
        "MRAcquisitionType": f"{sampling.geometry.dims}D",
        **dict(of_header if sampling.timing is None else sampling.timing),
        "DwellTime": sampling.dwell_s,
        "AcquisitionDuration": scan_time_s,
    }
    return {name: round(value, 9) if isinstance(value, float) else value for name, value in fields.items() if value}


def write_sidecar(path: Path, fields: dict[str, Any]) -> None:
    """Another program's file of that name stays as it is."""
    try:
        require_own(path, json.dumps(SOFTWARE).strip("{}").encode())
    except BjorkError as error:
        warn(f"The image has no sidecar: {error}.", about="job", path=path)
        return
    write_text(path, json.dumps(SOFTWARE | fields, indent=2) + "\n")
