"""``bjork convert``."""

from bjork.cli.config import Request, resolved
from bjork.cli.keys import Convert
from bjork.errors import BjorkError
from bjork.formats.trajectories import read, write, writer_for
from bjork.trajectory.file import IN_RUN
from bjork.values import typed


def run(request: Request) -> None:
    keys = typed(Convert, resolved(request.compose()))
    source, target = keys.input, keys.output
    writer_for(target)  # refuses an unknown format before the reading
    inputs = (source, source / IN_RUN, source.with_suffix(".cfl") if source.suffix == ".hdr" else source)
    if target.resolve() in [path.resolve() for path in inputs]:
        raise BjorkError(f"{target} is the input; choose another output")
    understood = read(source, keys)
    # Where the input's format fixes its units, units= can only mean the output's.
    output_units = keys.output_units or (keys.units if understood.fixed_units else None)
    trajectory = understood.trajectory
    written = write(target, trajectory, output_units)
    shots, samples, dims = trajectory.k.shape
    print(f"Read {source}: {understood.layout}, in {understood.units}.")
    print(
        f"{shots} shots × {samples} samples in {dims}D at {trajectory.dwell_s * 1e6:g} µs, for {trajectory.geometry}; "
        f"it reaches {understood.extent:.1%} of the Nyquist edge."
    )
    print(f"Wrote {target}: {written}.")
