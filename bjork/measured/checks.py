"""Says which readouts and samples an image leaves out or merges, and warns of an image that looks wrong."""

import math

import numpy as np

from bjork.core.errors import counted
from bjork.core.notes import remark, warn
from bjork.data.arrays.contents import COUNTERS
from bjork.data.arrays.coordinates import USUAL_EXTENT
from bjork.data.raw.data import RawData, Role
from bjork.data.raw.sampling import Sampling
from bjork.measured.image_solver import SolvedImage
from bjork.measured.samples import ImageSamples
from bjork.measured.slice_layout import SliceLayout

FEWER_READOUTS = 0.9  # of another image's
FAR_FROM_CENTRE = 4  # in 1/FOV: the nearest that an undersampled scan's samples may come to k = 0
MOST_MISFIT = 0.12  # of the samples' norm, above the noise
USUAL_MISFIT = 0.05  # the most that sound scans from real scanners have left
LEAST_LIKENESS = 0.7
MOSTLY_NOISE = 0.7  # a residual of which the noise explains this much belongs to an empty slice
NAMED_IMAGES = 3
CAUSES = (
    "Likely causes are positions that are not those of the scan (units, fov_mm, matrix, the order of the shots), "
    "gradient errors (delays_us, girf), off-resonance (fieldmap), wrong sensitivity maps, and motion."
)


def remark_on_readouts(raw: RawData, sampling: Sampling) -> None:
    for of_reader in raw.remarks:
        warn(f"In the raw data, {of_reader}.")
    calibrations = [echo for echoes in sampling.calibrations.values() for echo in echoes]
    is_used = raw.roles == Role.NOISE
    for readouts in (*sampling.images, *sampling.acs.values(), *calibrations):
        is_used[readouts.readouts] = True
    if sampling.noise is not None:
        is_used[sampling.noise[0]] = True
    if not is_used.all():
        remark(f"Left out: {counted(int((~is_used).sum()), 'readout')}, such as navigators and dummies.")
    if acs := sum(len(lines.readouts) for lines in sampling.acs.values()):
        remark(f"Left out of the images, and kept for the sensitivity maps: {counted(acs, 'ACS readout')}.")
    if discarded := int(raw.discards[is_used].sum()):
        remark(f"Left out: {counted(discarded, 'sample')} that the file marks to be discarded.")


def remark_on_samples(measured: ImageSamples, matrix: tuple[int, ...]) -> None:
    extent = float(measured.omega(matrix).abs().max()) / math.pi
    if not USUAL_EXTENT[0] <= extent <= USUAL_EXTENT[1]:
        warn(f"The samples reach {extent:.3g} times the Nyquist edge. Check units, fov_mm and matrix.")
    outside = 1 - len(measured.within(matrix).cycles) / len(measured.cycles)
    if outside:
        remark(f"Left out: the {max(outside, 0.001):.1%} of the samples that lie past the edge of the matrix.")
    if measured.repeated_readouts:
        remark(f"Merged as averages: {counted(measured.repeated_readouts, 'readout')} with an earlier one's positions.")


class ImageChecks:
    """Collects what looks wrong in the images, so that each kind is said once."""

    def __init__(self, layout: SliceLayout) -> None:
        self.counters = layout.counters
        readouts = np.array([len(image.readouts) for image in layout.images])
        usual = np.quantile(readouts, 0.5, method="higher")
        self.incomplete = np.flatnonzero(readouts < FEWER_READOUTS * usual).tolist()
        self.empty: list[int] = []
        self.without_centre: list[int] = []
        self.misfits: dict[int, float] = {}
        self.likenesses: dict[int, float] = {}

    def examine(self, number: int, measured: ImageSamples, solved: SolvedImage) -> None:
        if not measured.samples.any():
            self.empty.append(number)
            return
        if measured.cycles.norm(dim=1).min() > FAR_FROM_CENTRE:
            self.without_centre.append(number)
        of_noise = math.sqrt(max(solved.residual**2 - solved.misfit**2, 0))
        # Gridding leaves the aliasing in, so it rightly differs from an image that unfolds that and fits the samples.
        is_unfolded = solved.has_gaps and solved.misfit < max(USUAL_MISFIT, of_noise)
        if solved.misfit > max(MOST_MISFIT, of_noise):
            self.misfits[number] = solved.misfit
        elif solved.likeness < LEAST_LIKENESS and of_noise < MOSTLY_NOISE and not is_unfolded:
            self.likenesses[number] = solved.likeness

    def _named(self, numbers: list[int]) -> str:
        if len(self.counters) == 1:
            return "the image"
        varying = np.flatnonzero(self.counters.any(0))[::-1]
        names = [", ".join(f"{COUNTERS[column]} {row[column]}" for column in varying) for row in self.counters[numbers]]
        more = "; …" if len(names) > NAMED_IMAGES else ""
        return f"{counted(len(numbers), 'image')} of {len(self.counters)} ({'; '.join(names[:NAMED_IMAGES])}{more})"

    def warn(self) -> None:
        if self.empty:
            warn(f"The samples of {self._named(self.empty)} are all zero.")
        if self.incomplete:
            warn(f"The scan looks incomplete: the others have more readouts than {self._named(self.incomplete)}.")
        if self.without_centre:
            warn(f"The scan looks incomplete: the samples of {self._named(self.without_centre)} never come near k = 0.")
        if self.misfits:
            worst = max(self.misfits.values())
            named = self._named(list(self.misfits))
            warn(f"The residual of {named} is far above the noise, at {worst:.0%} of the samples' norm. {CAUSES}")
        if self.likenesses:
            worst = min(self.likenesses.values())
            warn(f"Gridding contradicts {self._named(list(self.likenesses))}: they correlate at {worst:.2f}. {CAUSES}")
