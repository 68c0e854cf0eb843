"""Between Bjork's tables of a Pulseq file and pypulseq's sequence objects, which users hand over and get back."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pypulseq as pp
from pypulseq.supported_labels_rf_use import get_supported_labels

from bjork.core.errors import BjorkError
from bjork.scanner.pulseq.file import (
    ADC,
    BLOCK,
    GRADIENT,
    NO_SHAPE,
    PULSE,
    Extension,
    PulseqFile,
    Rasters,
    Shape,
    columns_of,
)
from bjork.scanner.pulseq.integrity import require_whole
from bjork.scanner.pulseq.parse import rows_of, with_none
from bjork.scanner.pulseq.write import write
from bjork.scanner.scanner import Scanner

VERSION = (1, 5)  # pypulseq's libraries have the columns of this version, with times in s


def system_of(scanner: Scanner) -> pp.Opts:
    """Describe a scanner without its gradient limits, since pypulseq would raise at the first excess."""
    return pp.Opts(
        max_grad=1e15,
        max_slew=1e22,
        grad_raster_time=scanner.raster_s,
        block_duration_raster=scanner.raster_s,
        rf_raster_time=scanner.rf_raster_us * 1e-6,
        adc_raster_time=scanner.adc_raster_us * 1e-6,
        rf_dead_time=scanner.rf_dead_time_us * 1e-6,
        rf_ringdown_time=scanner.rf_ringdown_us * 1e-6,
        adc_dead_time=scanner.adc_dead_time_us * 1e-6,
        gamma=scanner.gamma_hz_per_T,
        B0=scanner.field_T,
    )


def to_pypulseq(file: PulseqFile, scanner: Scanner) -> pp.Sequence:
    sequence = pp.Sequence(system_of(scanner))
    try:
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about what version 1.4 lacks
            path = Path(folder, "sequence.seq")
            with path.open("wb") as stream:
                write(file, stream)
            sequence.read(str(path), detect_rf_use=False, remove_duplicates=False)
    except OSError as error:
        raise BjorkError(f"cannot write to the temporary folder: {error.strerror}") from error
    sequence.signature_value = file.signature
    return sequence


def _events(library: Any, dtype: np.dtype, headings: dict[str, str]) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of a library's events, and their table. ``headings`` gives the columns by the event's type."""
    table = np.zeros(len(library.data), dtype)
    for row, (number, values) in zip(table, library.data.items()):
        kind = library.type.get(number, "")
        for name, value in zip(columns_of(headings.get(kind, headings[""]), VERSION), values):
            row[name] = np.nan if value is None else value
        if dtype == PULSE:
            row["use"] = kind or "u"
    return np.array(list(library.data), int), table


def _extension_values(sequence: pp.Sequence, name: str, item: int) -> tuple[Any, ...]:
    """As a file would have them."""
    if name in ("LABELSET", "LABELINC"):
        library = sequence.label_set_library if name == "LABELSET" else sequence.label_inc_library
        value, label = library.data[item]
        return int(value), get_supported_labels()[int(label) - 1]
    if name == "TRIGGERS":
        kind, channel, delay_s, duration_s = sequence.trigger_library.data[item]
        return int(kind), int(channel), delay_s * 1e6, duration_s * 1e6
    if name == "DELAYS":
        number, offset_s, factor, hint = sequence.soft_delay_library.data[item]
        return int(number), offset_s * 1e6, factor, hint
    return ()


def _extensions(sequence: pp.Sequence) -> dict[int, Extension]:
    entries = {}
    for number, link in sequence.extensions_library.data.items():
        kind, item, following = map(int, link)
        name = sequence.get_extension_type_string(kind)
        entries[int(number)] = Extension(name, _extension_values(sequence, name, item), following)
    return entries


def from_pypulseq(sequence: pp.Sequence) -> PulseqFile:
    """Take a sequence's events as they are. Its system's dead times do not count, since only the scanner's do."""
    shapes = [NO_SHAPE]
    for samples, *stored in sequence.shape_library.data.values():
        shapes.append(Shape(int(samples), np.array(stored, float), is_packed=len(stored) != samples))
    shape_numbers = np.array(list(sequence.shape_library.data), int)
    pulse_numbers, pulses = _events(sequence.rf_library, PULSE, {"": "[RF]"})
    gradient_numbers, gradients = _events(sequence.grad_library, GRADIENT, {"": "[GRADIENTS]", "t": "[TRAP]"})
    adc_numbers, adcs = _events(sequence.adc_library, ADC, {"": "[ADC]"})

    events = np.array(list(sequence.block_events.values()), int).reshape(-1, 7)
    blocks = np.zeros(len(events), BLOCK)
    blocks["duration_s"] = [sequence.block_durations[number] for number in sequence.block_events]
    blocks["rf"] = rows_of(pulse_numbers, events[:, 1], "its pulses")
    blocks["gradients"] = rows_of(gradient_numbers, events[:, 2:5], "its gradients")
    blocks["adc"] = rows_of(adc_numbers, events[:, 5], "its ADC events")
    blocks["extensions"] = events[:, 6]
    rasters_s = sequence.grad_raster_time, sequence.rf_raster_time, sequence.adc_raster_time
    file = PulseqFile(
        version=VERSION,
        definitions=dict(sequence.definitions),
        rasters=Rasters(*map(float, (*rasters_s, sequence.block_duration_raster))),
        blocks=blocks,
        pulses=with_none(pulses, shape_numbers),
        gradients=with_none(gradients, shape_numbers),
        adcs=with_none(adcs, shape_numbers),
        shapes=shapes,
        extensions=_extensions(sequence),
        gamma_hz_per_T=abs(sequence.system.gamma),
    )
    require_whole(file)
    return file
