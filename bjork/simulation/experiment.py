"""The settings that every command with data shares."""

from collections.abc import Sequence

from pydantic import NonNegativeFloat

from bjork.data.settings import DataSettings, FieldSettings, Split
from bjork.hardware.scanner import Scanner
from bjork.settings import Geometry, Settings
from bjork.simulation.scan import Simulator
from bjork.simulation.settings import NufftSettings
from bjork.simulation.slices import Slices, load_splits
from bjork.trajectory.file import Trajectory
from bjork.trajectory.settings import TrajectorySettings
from bjork.trajectory.shapes import named_or_stored


class Experiment(Settings):
    """What is scanned, on which scanner, and how the scan is simulated."""

    name: str
    image: Geometry
    noise_std: NonNegativeFloat
    data: DataSettings
    field: FieldSettings
    trajectory: TrajectorySettings
    scanner: Scanner
    nufft: NufftSettings

    def simulator(self, training: bool = False) -> Simulator:
        """Only training may use a less accurate NUFFT."""
        nufft = self.nufft if training else self.nufft.accurate()
        return Simulator(self.image, self.noise_std, nufft, self.field.correct)

    def load(self, splits: Sequence[Split], processes: int = 1) -> dict[Split, Slices]:
        return load_splits(splits, self.data, self.image, self.field, processes)

    def named_or_stored(self, name: str) -> Trajectory:
        return named_or_stored(name, self.trajectory, self.image, self.scanner)
