"""``bjork export``."""

from typing import TYPE_CHECKING

from bjork.commands import Command
from bjork.commands.check import SequenceKeys
from bjork.core.errors import counted
from bjork.core.settings import UserPath, key

if TYPE_CHECKING:
    from bjork.commands.cli.request import Request


class ExportKeys(SequenceKeys):
    output: UserPath = key(..., "The .seq file to write")


def run(request: "Request") -> None:
    from bjork.commands.api.sequences import export

    keys = request.settings(ExportKeys)
    result = export(keys.input, keys.output, keys.given_scanner(request), **keys.sequence_overrides(request))
    timing = f"TE {1e3 * result.te_s:.2f} ms, TR {1e3 * result.tr_s:.2f} ms, flip angle {result.settings.flip_deg:g}°"
    if result.adc_oversampling > 1:
        timing += f", the ADC oversampled {result.adc_oversampling}× to {1e6 * result.played.dwell_s:g} µs"
    if result.trains:
        trains, shots = result.trains
        inversions = f"TI {result.settings.ti_ms:g} ms, every {result.settings.inversion_tr_ms:g} ms"
        timing = f"an MPRAGE of {counted(trains, 'train')} of {counted(shots, 'shot')} ({inversions}), {timing}"
    length = f"{result.verdict.timeline.duration_s:.3g} s with {counted(result.dummy_shots, 'dummy shot')}"
    if result.settings.calibration:
        length += " and a calibration scan"

    print(*result.verdict.lines(), sep="\n")
    print(f"Wrote {keys.output}: {timing}, {length}.")
    deviation = f"within {result.deviation_per_fov:.3f}/FOV of the design"
    print(f"Wrote {result.played_path}: the samples as played, {deviation}.")


EXAMPLE = "RUN scan.seq sequence.tr_ms=20"
COMMAND = Command(ExportKeys, run, EXAMPLE, bare_keys=("input", "output"), groups={"scanner": "default"})
