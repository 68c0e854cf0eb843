"""From raw data to images, one image at a time."""

import itertools
import math
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import nn

from bjork.core.errors import BjorkError, naming
from bjork.core.files import require_output, together
from bjork.core.kspace.trajectory import Acceleration, Trajectory
from bjork.core.memory import COMPLEX_BYTES
from bjork.core.notes import collected_remarks, collected_warnings, collecting, remark, warn
from bjork.core.progress import tracked
from bjork.core.report import require_room_for_page
from bjork.core.settings import Geometry
from bjork.data.arrays.contents import COUNTERS
from bjork.data.formats import NIFTI, suffix_of, with_ending, writer_for
from bjork.data.formats.girf import girf_of
from bjork.data.raw.data import RawData, Role
from bjork.data.raw.sampling import Sampling
from bjork.measured.checks import remark_on_readouts
from bjork.measured.delays.estimate import Delays
from bjork.measured.find_delays import find_delays
from bjork.measured.image_solver import ImageSolver, chosen_recon
from bjork.measured.map_estimator import MapEstimator
from bjork.measured.maps import mixed_coils, unit_maps
from bjork.measured.open_input import input_name, open_input
from bjork.measured.outputs import (
    TITLE,
    Reconstruction,
    output_paths,
    sidecar_fields,
    write_images,
    write_report,
    write_sidecar,
)
from bjork.measured.samples import SampleLoader, coil_noise
from bjork.measured.settings import ReconstructSettings
from bjork.measured.slice_layout import layout_of
from bjork.measured.slices import SliceSolver, require_room
from bjork.measured.user_maps import Map, user_map
from bjork.operators.engines import pick_device
from bjork.operators.grids import crop_or_pad
from bjork.recon.recipe import Recipe

LARGEST_IN_MEMORY = 2**28  # bytes of finished images; more go to a temporary file


@dataclass(frozen=True)
class ReconstructionInputs:
    """The arguments of ``bjork.reconstruct``. A map that is text is a word, and no path."""

    input: Path | np.ndarray
    sequence: Path | None
    trajectory: Path | Trajectory | None
    maps: Map
    fieldmap: Map
    recon: str | nn.Module | Recipe | None
    weights: Path | None
    output: Path | None
    settings: ReconstructSettings

    @property
    def report_folder(self) -> Path | None:
        return self.output and with_ending(self.output, "_report")


def _require_outputs(inputs: ReconstructionInputs, outputs: list[Path]) -> None:
    read = [inputs.input, inputs.sequence, inputs.trajectory, inputs.maps, inputs.fieldmap, inputs.settings.girf]
    for output in outputs:
        writer_for(output, "images")
        require_output(output, read)
    if inputs.report_folder:
        require_room_for_page(inputs.report_folder / "report.html", TITLE)


def _room_for(count: int, geometry: Geometry) -> np.ndarray:
    image_bytes = COMPLEX_BYTES * math.prod(geometry.matrix)
    if count * image_bytes <= LARGEST_IN_MEMORY:
        return np.zeros((count, *geometry.matrix), np.complex64)
    try:
        with tempfile.TemporaryFile() as file:
            # The room is taken now. If the disk filled up under a sparse file, the system would kill the process.
            file.writelines(itertools.repeat(bytes(image_bytes), count))
            file.flush()
            return np.memmap(file, np.complex64, "r+", shape=(count, *geometry.matrix))
    except OSError as error:
        raise BjorkError(
            f"the temporary folder {tempfile.gettempdir()} has no room for {count * image_bytes / 1e6:.0f} MB of "
            f"images ({error.strerror}); set TMPDIR to another"
        ) from error


def _map_estimator(inputs: ReconstructionInputs, sampling: Sampling, loader: SampleLoader, slices: int) -> MapEstimator:
    dims = sampling.geometry.dims
    has_calibration = bool(sampling.calibrations)
    return MapEstimator(
        sampling,
        loader,
        inputs.settings.nufft.engine,
        given_maps=user_map(inputs.maps, "maps", loader.coils, slices, dims),
        given_field=user_map(inputs.fieldmap, "fieldmap", None, slices, dims),
        calibrates_maps=inputs.maps is None and has_calibration,
        calibrates_field=inputs.fieldmap is None and has_calibration,
        crops_maps=inputs.settings.crop_maps,
    )


def _require_times(estimator: MapEstimator, t2star_s: float | None) -> None:
    """Off-resonance, decay and the gradients' errors all act in time."""
    sampling = estimator.sampling
    acts_since_pulse = estimator.given_field or t2star_s
    if (acts_since_pulse or not estimator.loader.girf.is_perfect) and sampling.dwell_s is None:
        raise BjorkError("a field map, a decay and a gradient response need the time between samples; set dwell_us=…")
    if acts_since_pulse and sampling.lacks_train_times:
        warn(
            "The times between the readouts of an echo train are unknown, so the B0 map and T2* act only within each "
            "readout, and the distortion stays. sequence=FILE gives them, and so does an ISMRMRD header's echo_spacing."
        )


def _sources(
    inputs: ReconstructionInputs, estimator: MapEstimator, delays: Delays | None, has_noise_scan: bool
) -> dict[str, str]:
    """Where the positions, the delays, the maps and the noise came from, in words."""
    settings = inputs.settings
    positions = "from the raw data"
    if inputs.sequence is not None:
        positions = "from the sequence"
    elif inputs.trajectory is not None:
        positions = "from the trajectory"
    if not estimator.loader.girf.is_delay:
        positions += ", with the gradients' response"
    given_delays = "yours" if any(settings.known_errors.delays_us) else "none"
    noise = "from the noise scan" if has_noise_scan else "estimated from the data"
    if settings.noise_std is not None:
        noise = "yours"
    return {"Positions": positions, "Delays": str(delays or given_delays), **estimator.sources, "Noise": noise}


def _acceleration(raw: RawData, sampling: Sampling) -> Acceleration:
    readouts = sampling.images[0].readouts
    samples = (raw.lengths[readouts] - raw.discards[readouts].sum(1)).sum() / sampling.oversampling
    return Acceleration(sampling.geometry.matrix, len(readouts), float(samples))


def _scan_time_s(raw: RawData, sampling: Sampling) -> float | None:
    """The sequence's, or else that between the first and the last time stamp."""
    starts_s = raw.encoding.starts_s if raw.encoding else None
    if sampling.duration_s or starts_s is None:
        return sampling.duration_s
    return float(np.ptp(starts_s[raw.numbers(Role.IMAGING, Role.ACS)])) or None


@torch.no_grad()
def _reconstructed(inputs: ReconstructionInputs, raw: RawData, sampling: Sampling) -> Reconstruction:
    settings, geometry = inputs.settings, sampling.geometry
    recon = chosen_recon(inputs.recon, inputs.weights, geometry.dims)
    solver = ImageSolver(recon.for_noise, geometry.matrix, settings.nufft, settings.t2star_s, sampling.oversampling)
    remark_on_readouts(raw, sampling)
    layout = layout_of(raw, sampling)
    outputs = output_paths(inputs.output, layout) if inputs.output else []
    _require_outputs(inputs, outputs)
    coils = int(raw.coils[layout.images[0].readouts[0]])
    require_room(geometry, coils)
    noise = coil_noise(raw, sampling, coils)
    device = pick_device(settings.device, 1, settings.nufft.engine)
    loader = SampleLoader(raw, geometry, girf_of(settings.known_errors), noise.whitening, device)
    estimator = _map_estimator(inputs, sampling, loader, len(layout.slices))
    _require_times(estimator, settings.t2star_s)

    count = len(layout.images)
    images = _room_for(count, geometry)
    residuals, noise_stds = np.zeros((2, count))
    known_noise_std = noise.std if settings.noise_std is None else settings.noise_std
    slices = SliceSolver(layout, estimator, solver, known_noise_std, settings.larger_grid)
    delays = None
    with naming(input_name(inputs.input)):
        if settings.estimates_delays and sampling.dwell_s is None:
            remark("The gradients' delays are not estimated: the time between samples is unknown; set dwell_us=….")
        elif settings.estimates_delays:
            delays, slices = find_delays(slices)
        shown_number = estimator.leading_image(layout, len(layout.slices) // 2)
        for image in tracked(slices.images(), "Reconstructing", count):
            images[image.number] = image.solved.image
            residuals[image.number] = image.solved.residual
            noise_stds[image.number] = image.noise_std
            if image.number == shown_number:
                shown = image

    unwhitened_maps, _ = unit_maps(mixed_coils(np.linalg.pinv(noise.whitening), shown.maps.maps))
    field_hz = shown.maps.fieldmap_hz
    result = Reconstruction(
        images=images,
        counters=dict(zip(COUNTERS[::-1], layout.counters.T[::-1])),
        geometry=geometry,
        affine=layout.stacks[0].affine,
        noise_std=noise_stds,
        residuals=residuals,
        maps=crop_or_pad(unwhitened_maps, geometry.matrix).cpu().numpy(),
        fieldmap_hz=None if field_hz is None else crop_or_pad(field_hz, geometry.matrix).cpu().numpy(),
        sources={"Reconstruction": recon.name, **_sources(inputs, estimator, delays, noise.std is not None)},
        report=inputs.report_folder and inputs.report_folder / "report.html",
        delays_us=slices.estimator.loader.girf.delays_s * 1e6,
        delay_uncertainty_us=None if delays is None else delays.uncertainty_us,
        stacks=tuple(layout.stacks),
        outputs=tuple(outputs),
        remarks=tuple(collected_remarks()),
        warnings=tuple(collected_warnings("data")),
        acceleration=_acceleration(raw, sampling),
        scan_time_s=_scan_time_s(raw, sampling),
    )
    if inputs.report_folder:
        with together():
            write_images(outputs, images, layout)
            for output in outputs:
                if suffix_of(output) in NIFTI:
                    write_sidecar(with_ending(output, ".json"), sidecar_fields(raw, sampling, result.scan_time_s))
            write_report(result, shown.number, shown.solved, layout.orientation(geometry.dims), inputs.report_folder)
    return result


@collecting()
def reconstruct_raw(inputs: ReconstructionInputs) -> Reconstruction:
    """Reconstruct all images of a measurement, and write them if an output is named."""
    if inputs.output is not None:
        _require_outputs(inputs, [inputs.output])
    with open_input(inputs.input, inputs.sequence, inputs.trajectory, inputs.settings) as (raw, sampling):
        return _reconstructed(inputs, raw, sampling)
