"""``bjork convert``."""

from functools import partial
from typing import TYPE_CHECKING

from bjork.commands import Command
from bjork.core.errors import BjorkError
from bjork.core.files import require_output
from bjork.core.settings import Settings, UserPath, key
from bjork.data.arrays.settings import MaskHints, Units

if TYPE_CHECKING:
    from bjork.commands.cli.request import Request


class _Files(Settings):
    input: UserPath = key(
        ..., "An .h5, .npy, .npz, .mat, .cfl or .seq file, or a run folder; an array of 0 and 1 is a sampling mask"
    )
    output: UserPath = key(..., "An .h5, .npy, .mat, .cfl or .csv file")
    output_units: Units | None = key(None, "The units of an .npy, .mat or .cfl output")
    as_mask: bool = key(False, "Write straight lines as a sampling mask, to an .npy, .mat or .cfl file")


class ConvertKeys(MaskHints, _Files):
    pass


def run(request: "Request") -> None:
    from bjork.core.kspace.file import TRAJECTORY_FILE
    from bjork.data.formats import writer_for
    from bjork.data.formats.trajectories import read_any_trajectory, write_any_trajectory, write_mask

    keys = request.settings(ConvertKeys)
    writer_for(keys.output, "writes")  # refuses an unknown format before the reading
    require_output(keys.output, [keys.input / TRAJECTORY_FILE if keys.input.is_dir() else keys.input])
    read = read_any_trajectory(keys.input, keys)
    # Where the input's format fixes its units, units= can only mean the output's.
    output_units = keys.output_units or (keys.units if read.fixed_units else None)
    trajectory = read.trajectory
    if keys.as_mask and output_units:
        raise BjorkError("a sampling mask has no units")
    write = write_mask if keys.as_mask else partial(write_any_trajectory, units=output_units)
    written = write(keys.output, trajectory)

    shots, samples, dims = trajectory.k.shape
    size = f"{shots} shots × {samples} samples in {dims}D at {trajectory.dwell_s * 1e6:g} µs"
    print(f"Read {keys.input}: {read.layout}, in {read.units}.")
    print(f"{size}, for {trajectory.geometry}; it reaches {read.extent:.1%} of the Nyquist edge.")
    print(f"Wrote {keys.output}: {written}.")


EXAMPLE = "k.mat k.h5 units=cycles_per_voxel fov_mm=240 matrix=256 dwell_us=4"
COMMAND = Command(ConvertKeys, run, EXAMPLE, bare_keys=("input", "output"))
