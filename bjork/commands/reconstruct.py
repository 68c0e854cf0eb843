"""``bjork reconstruct``."""

from typing import TYPE_CHECKING

from bjork.commands import Command
from bjork.core.settings import Settings, UserPath, Verbatim, key
from bjork.measured.settings import MEASURED_RECON, ReconstructSettings

if TYPE_CHECKING:
    from bjork.commands.cli.request import Request


class _Files(Settings):
    input: UserPath = key(..., "A Siemens .dat file, an ISMRMRD file, or an array in .npy, .npz, .mat or .cfl")
    output: UserPath = key(..., "A .nii, .nii.gz, .npy or .cfl file; the report goes into NAME_report")
    sequence: UserPath | None = key(None, "The .seq file that was played")
    trajectory: UserPath | None = key(None, "In place of that, a trajectory's file; ISMRMRD may need neither")
    maps: Verbatim | None = key(None, "A file of coil maps, or centre; null is the calibration scan's, or else centre")
    fieldmap: Verbatim | None = key(None, "A field map's file, in Hz, or none; null is any calibration scan's")
    weights: UserPath | None = key(None, "A run with a trained network, which then is the default recon")


class ReconstructKeys(ReconstructSettings, _Files):
    pass


def run(request: "Request") -> None:
    from bjork.commands.api.raw_data import reconstruct
    from bjork.commands.cli.recons import recon_recipe

    keys = request.settings(ReconstructKeys)
    follows_weights = keys.weights is not None and not request.sets("recon")
    recon = None if follows_weights else recon_recipe(request, request.recon)
    result = reconstruct(recon=recon, **keys.model_dump())
    print(result)
    print(f"Wrote {', '.join(map(str, result.outputs))} and {result.report}")


COMMAND = Command(
    ReconstructKeys,
    run,
    "meas.dat image.nii.gz sequence=scan.seq",
    bare_keys=("input", "output"),
    groups={"recon": MEASURED_RECON},
    builds_recon=True,
    memory_advice="lower matrix, set larger_grid=false, or in place of a GPU set device=cpu",
)
