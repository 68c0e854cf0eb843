"""Builds a spoiled gradient echo around a trajectory. No other module knows its layout.

    [fat saturation, spoiler]  excitation  TE pause  prewinder  readout  rewinder  TR pause

Lengths are in steps of the gradient raster, and areas in 1/m. Axis 0 of the trajectory is x.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from bjork.core.errors import BjorkError
from bjork.core.kspace.clock import SampleClock, ShotTiming, raster_steps, shot_batches
from bjork.core.kspace.trajectory import Trajectory
from bjork.core.orientation import plane_of
from bjork.core.settings import Geometry
from bjork.scanner.limits import ScannerLimits
from bjork.scanner.limits.base import Acquisition
from bjork.scanner.pulseq.adc_rules import Segments, segments_for
from bjork.scanner.pulseq.definitions import NUCLEUS, OVERSAMPLING, OWN_NAME, SAMPLES, SEGMENT_LENGTH, SHOTS
from bjork.scanner.scanner import Scanner
from bjork.scanner.sequence import readout
from bjork.scanner.sequence.block_sequence import BlockList, BlockSequence, Section, rf_spoiling_phases_rad, schedule_of
from bjork.scanner.sequence.blocks import Block, Pause, Readout, Trapezoids, Z
from bjork.scanner.sequence.mprage import Mprage
from bjork.scanner.sequence.pulses import Excitation, FatSaturation, excitation_for
from bjork.scanner.sequence.readout import ReadoutGradient
from bjork.scanner.sequence.settings import SequenceSettings
from bjork.scanner.sequence.view_order import ShotPlaces, Trains
from bjork.scanner.waveform import Waveform

LEAST_FAT_CYCLES = 4  # of the spoiler after the fat saturation
INVERSION_CYCLES = 8  # of the spoiler after an inversion
MPRAGE_SEGMENTS = 2
LONGEST_PART_US = 60e6
MAX_CORNERS = 2**27
SHORTEST_TIMING = ShotTiming(1, 1, 1, 1, 1, 1, 1, te_pause=0, tr_pause=0)
# The parts of the timing that may be lengthened to suit a limit, and how often each stands in a shot.
ADJUSTABLE_PARTS = {
    "select_ramp": 2,
    "prewinder_ramp": 2,
    "prewinder_flat": 1,
    "ramp_up": 1,
    "ramp_down": 1,
    "rewinder_ramp": 2,
    "rewinder_flat": 1,
}


class TooShort(BjorkError):
    """The shot does not fit the TE or the TR that is asked for."""


def acquisition_of(geometry: Geometry, adc: SampleClock) -> Acquisition:
    return Acquisition(tuple(geometry.fov_m.tolist()), geometry.matrix, adc)


@dataclass(frozen=True, eq=False)
class GradientEcho:
    """A gradient echo with a given timing, in raster steps. Training measures it, and ``export`` writes it."""

    trajectory: Trajectory
    scanner: Scanner
    settings: SequenceSettings
    timing: ShotTiming[int]
    adc_oversampling: int = 1
    has_one_dummy: bool = False  # as for an Mprage

    @property
    def adc_clock(self) -> SampleClock:
        """The samples that the scanner takes of the trajectory."""
        return self.trajectory.clock.oversampled(self.adc_oversampling)

    @property
    def adc_segments(self) -> Segments:
        """The whole ADC event. The samples that pad it come after the trajectory's."""
        return segments_for(self.adc_clock, self.scanner)

    @cached_property
    def limits(self) -> ScannerLimits:
        return ScannerLimits(self.scanner, acquisition_of(self.trajectory.geometry, self.adc_clock))

    @property
    def thickness_m(self) -> float:
        """That of a slice, or of the field of view in 3D."""
        geometry = self.trajectory.geometry
        return geometry.fov_m[2] if geometry.dims == 3 else self.settings.slice_mm * 1e-3

    @property
    def slice_positions_m(self) -> np.ndarray:
        slices = self.settings.slices
        spacing_mm = self.settings.slice_mm + self.settings.slice_gap_mm
        return (np.arange(slices) - (slices - 1) / 2) * spacing_mm / 1e3

    def _spoiler_area(self, cycles: float) -> np.ndarray:
        """``(3,)``: twists the phase by so many cycles across the slice, or in 3D across a voxel."""
        geometry = self.trajectory.geometry
        partitions = geometry.matrix[2] if geometry.dims == 3 else 1
        return Z * cycles / self.thickness_m * partitions

    @cached_property
    def readout_gradient(self) -> ReadoutGradient:
        return ReadoutGradient(self.trajectory, self.scanner, self.timing.ramp_up, self.timing.ramp_down)

    @property
    def fat_spoiler(self) -> Trapezoids:
        """It has the rewinder's timing."""
        area = self._spoiler_area(max(self.settings.spoiler_cycles, LEAST_FAT_CYCLES))
        return Trapezoids(self.scanner, area, self.timing.rewinder_ramp, self.timing.rewinder_flat)

    @cached_property
    def excitation(self) -> Excitation:
        return excitation_for(self.trajectory.geometry, self.scanner, self.settings, self.timing.select_ramp)

    @property
    def prewinder(self) -> Trapezoids:
        """It refocuses the slice too."""
        areas = self.readout_gradient.k_before - self.excitation.dephasing_area
        return Trapezoids(self.scanner, areas, self.timing.prewinder_ramp, self.timing.prewinder_flat)

    @cached_property
    def readout(self) -> Readout:
        padded = SampleClock(self.adc_segments.samples, self.adc_clock.dwell_s)
        return Readout(self.scanner, self.readout_gradient, padded)

    @property
    def rewinder(self) -> Trapezoids:
        """Every shot ends with the same twist along z, and none along x and y."""
        areas = self._spoiler_area(self.settings.spoiler_cycles) - self.readout_gradient.k_after
        return Trapezoids(self.scanner, areas, self.timing.rewinder_ramp, self.timing.rewinder_flat)

    @cached_property
    def blocks(self) -> BlockList:
        blocks: list[Block] = []
        if self.settings.fat_saturation:
            blocks += [FatSaturation(self.scanner), self.fat_spoiler]
        blocks += [
            self.excitation,
            Pause(self.scanner, self.timing.te_pause),
            self.prewinder,
            self.readout,
            self.rewinder,
            Pause(self.scanner, self.timing.tr_pause),
        ]
        return BlockList(blocks)

    @property
    def tr_s(self) -> float:
        return self.blocks.duration_s

    @property
    def te_s(self) -> float:
        """From the pulse's centre to the sample nearest to k = 0, as the median over the shots."""
        pulse_centre = self.blocks.start_of(self.excitation) + self.excitation.centre_step
        to_readout_s = (self.blocks.start_of(self.readout) - pulse_centre) * self.scanner.raster_s
        to_adc_s = to_readout_s + self.readout_gradient.adc_delay_s
        return to_adc_s + (self.echo_sample + 0.5) * self.trajectory.dwell_s

    @cached_property
    def echo_sample(self) -> float:
        """The design's sample that is nearest to k = 0, as the median over the shots."""
        k = self.trajectory.k
        nearest = [np.einsum("sta,sta->st", k[shots], k[shots]).argmin(1) for shots in shot_batches(*k.shape[:2])]
        return float(np.median(np.concatenate(nearest)))

    @cached_property
    def section(self) -> Section:
        shots = len(self.trajectory.k)
        schedule = schedule_of(shots, self.settings, self.tr_s)
        return Section(
            variants=[self.blocks],
            variant=np.zeros_like(schedule.shot),
            segment=1 + schedule.shot + schedule.is_dummy * shots,
            shot=schedule.shot,
            is_dummy=schedule.is_dummy,
            rf_phase_rad=rf_spoiling_phases_rad(len(schedule.shot), self.settings.rf_spoiling_deg),
            slice_position_m=self.slice_positions_m[schedule.slice],
            labels={"LIN": schedule.shot, "SLC": schedule.slice, "REP": schedule.repetition},
        )

    @cached_property
    def mprage(self) -> Mprage | None:
        """Its shots in trains, if the settings ask for that."""
        if self.settings.kind != "mprage":
            return None
        pulse_centre = self.blocks.start_of(self.excitation) + self.excitation.centre_step
        places = ShotPlaces.of(self.trajectory.k, round(self.echo_sample), self.trajectory.geometry)
        spoiler_area = self._spoiler_area(INVERSION_CYCLES)
        return Mprage(self.blocks, pulse_centre, places, spoiler_area, self.settings, self.has_one_dummy)

    @property
    def trains(self) -> Trains | None:
        if self.mprage is None:
            return None
        settings = self.settings
        times_s = self.tr_s, settings.ti_ms / 1e3, settings.inversion_tr_ms / 1e3
        return Trains(self.mprage.order, *times_s, settings.flip_deg, round(self.echo_sample))

    @cached_property
    def sections(self) -> list[Section]:
        return self.mprage.sections(self.next_free_segment - MPRAGE_SEGMENTS) if self.mprage else [self.section]

    @property
    def _shot_sections(self) -> list[Section]:
        return [section for section in self.sections if section.variants[0] is self.blocks]

    @property
    def readouts(self) -> int:
        return sum(section.readouts for section in self._shot_sections)

    @property
    def dummy_shots(self) -> int:
        """The number of its shots without one."""
        return sum(map(len, self._shot_sections)) - self.readouts

    @property
    def played_order(self) -> np.ndarray:
        """``(shots,)``: the order in which one image's shots are read out."""
        order = np.concatenate([section.shot[~section.is_dummy] for section in self._shot_sections])
        return order[: len(self.trajectory.k)]

    @property
    def next_free_segment(self) -> int:
        """The first number that its TRs do not use for GE's converter: each shot has two, as itself and as a dummy."""
        return 1 + 2 * len(self.trajectory.k) + (MPRAGE_SEGMENTS if self.mprage else 0)

    @property
    def definitions(self) -> dict[str, Any]:
        geometry = self.trajectory.geometry
        depth_m = float(self.thickness_m + np.ptp(self.slice_positions_m))
        definitions = {
            "Name": OWN_NAME,
            NUCLEUS: self.scanner.nucleus,
            "FOV": [*geometry.fov_m[:2].tolist(), depth_m],
            "Matrix": list(geometry.matrix),
            "TR": float(self.tr_s),
            "FlipAngle": self.settings.flip_deg,
            SHOTS: len(self.trajectory.k),
            SAMPLES: self.adc_clock.samples,
            OVERSAMPLING: self.adc_oversampling,
        }
        # The first name stops Siemens' interpreter of version 1.4.
        definitions["TE" if self.settings.version >= (1, 5) else "EchoTime"] = float(self.te_s)
        if orientation := self.trajectory.orientation:
            definitions |= {"LearnedPlane": plane_of(orientation), "LearnedAxes": orientation}
        if self.adc_segments.number > 1:
            definitions[SEGMENT_LENGTH] = self.adc_segments.length
        if self.settings.slices > 1:
            definitions["SlicePositions"] = self.slice_positions_m.tolist()
            definitions["SliceThickness"] = self.thickness_m
            definitions["SliceGap"] = self.settings.slice_gap_mm / 1e3
        return definitions | (self.mprage.definitions if self.mprage else {})

    @property
    def shots(self) -> Waveform:
        """Each shot alone, as ``(shots, corner, 3)``."""
        return self.blocks.shots

    @property
    def shot_starts(self) -> tuple[np.ndarray, np.ndarray]:
        """For each TR with a shot: the time at which it starts, in s, and that shot."""
        has_shot = np.concatenate([np.full(len(one), one.variants[0] is self.blocks) for one in self.sections])
        shots = np.concatenate([section.shot for section in self._shot_sections])
        return self.sequence.starts_s[:-1][has_shot], shots

    @cached_property
    def sequence(self) -> BlockSequence:
        """All its TRs, with nothing after them."""
        return BlockSequence(self.scanner, self.sections, self.definitions, self.settings.version)

    @cached_property
    def waveform(self) -> Waveform:
        """The gradients of all its TRs at once, as each step of learning measures them."""
        if sum(map(len, self.sections)) * len(self.blocks.corner_times_s) > MAX_CORNERS:
            raise BjorkError("the sequence is too long to learn with; set sequence.repetitions and .slices at export")
        return BlockSequence(self.scanner, self.sections).waveform

    def with_k(self, k: np.ndarray) -> Self:
        """Play other shots with the same timing. ``k`` is ``(shots, samples, dims)`` in 1/m."""
        return replace(self, trajectory=replace(self.trajectory, k=k))

    def retimed(self, **changes: int) -> Self:
        changed = replace(self, timing=self.timing._replace(**changes))
        if "ramp_up" not in changes and "ramp_down" not in changes:
            vars(changed)["readout_gradient"] = self.readout_gradient  # it has not changed, and has a cache
        return changed

    def _what_takes_the_time(self) -> str:
        """Each part of a shot, the longest first, with the keys that shorten it."""
        is_slab = self.trajectory.geometry.dims == 3 and self.settings.selective
        of_pulse = "sequence.selective=false" if is_slab else "sequence.rf_ms" if self.settings.selective else ""
        fat_steps = FatSaturation(self.scanner).steps + self.fat_spoiler.steps if self.settings.fat_saturation else 0
        parts = [
            (self.readout.steps, "the readout", "trajectory.samples, trajectory.dwell_us"),
            (self.excitation.steps, "the pulse", of_pulse),
            (self.rewinder.steps, "the spoiler", "sequence.spoiler_cycles"),
            (self.prewinder.steps, "the prewinder", ""),
            (self.timing.te_pause, "the wait for the TE", "sequence.te_ms"),
            (fat_steps, "the fat saturation", "sequence.fat_saturation=false"),
            (self.scanner.segment_pause_steps, "the interpreter's pause", ""),
        ]
        return ", ".join(
            f"{1e3 * steps * self.scanner.raster_s:.2f} ms for {part}" + (f" ({keys})" if keys else "")
            for steps, part, keys in sorted(parts, reverse=True)
            if steps
        )

    def _pause_for(self, key: str, wanted_ms: float, shortest_s: float) -> int:
        pause = round((wanted_ms * 1e-3 - shortest_s) / self.scanner.raster_s)
        if pause < 0:
            parts = f": {self._what_takes_the_time()}" if key == "tr_ms" else ""
            raise TooShort(f"sequence.{key}={wanted_ms:g} is too short; the shortest is {shortest_s * 1e3:.2f}{parts}")
        return pause

    def with_pauses(self) -> Self:
        """Set the pauses that give the TE and the TR of the settings. Where those ask for none, its own are kept."""
        echo = self
        if self.settings.te_ms is not None:
            shortest_te_s = echo.retimed(te_pause=0).te_s
            echo = echo.retimed(te_pause=self._pause_for("te_ms", self.settings.te_ms, shortest_te_s))
        if self.settings.tr_ms is not None:
            shortest_tr_s = echo.retimed(tr_pause=0).tr_s
            echo = echo.retimed(tr_pause=echo._pause_for("tr_ms", self.settings.tr_ms, shortest_tr_s))
        return echo

    @property
    def timing_us(self) -> ShotTiming[float]:
        """The timing as a trajectory keeps it, which suits any raster."""
        raster_us = self.scanner.gradient_raster_us
        return ShotTiming(*(round(steps * raster_us, 6) for steps in self.timing))


def stored_timing(trajectory: Trajectory, scanner: Scanner) -> ShotTiming[int] | None:
    """Put the timing that a trajectory was made for on a scanner's raster, if it has a usable one."""
    timing_us = trajectory.timing_us
    if not isinstance(timing_us, ShotTiming):
        return None
    if not all(0 <= length_us <= LONGEST_PART_US for length_us in timing_us):
        return None
    lengths = [raster_steps(length_us, scanner.gradient_raster_us) for length_us in timing_us]
    least = SHORTEST_TIMING._replace(ramp_up=readout.adc_dead_steps(scanner))
    return ShotTiming._make(map(max, lengths, least))


def shortest_gradient_echo(
    trajectory: Trajectory,
    scanner: Scanner,
    settings: SequenceSettings,
    least: ShotTiming[int] = SHORTEST_TIMING,
    adc_oversampling: int | None = None,
) -> GradientEcho:
    """Make each part as short as the gradient and slew limits and ``least`` allow. The result has no pauses."""
    if trajectory.geometry.dims == 3 and settings.slices > 1:
        raise BjorkError("sequence.slices is for 2D trajectories; a 3D one excites its whole field of view")
    if trajectory.geometry.dims == 2 and settings.kind == "mprage":
        raise BjorkError("sequence.kind=mprage is for 3D trajectories")
    if settings.fat_saturation and scanner.nucleus != "1H":
        raise BjorkError(f"sequence.fat_saturation is for protons, and scanner.nucleus is {scanner.nucleus}")
    k = trajectory.k
    first_gradient = (k[:, 1] - k[:, 0]) / trajectory.dwell_s
    last_gradient = (k[:, -1] - k[:, -2]) / trajectory.dwell_s
    timing = SHORTEST_TIMING._replace(
        ramp_up=max(least.ramp_up, readout.adc_dead_steps(scanner), readout.shortest_ramp(first_gradient, scanner)),
        ramp_down=max(least.ramp_down, readout.shortest_ramp(last_gradient, scanner)),
    )
    adc_oversampling = adc_oversampling or readout.oversampling_for(trajectory, scanner, settings)
    echo = GradientEcho(trajectory, scanner, settings, timing, adc_oversampling)

    select_amplitude = echo.excitation.amplitude
    if select_amplitude > readout.HEADROOM * scanner.max_gradient_hz_per_m * (1 + 1e-6):
        raise BjorkError("the slice is too thin for the gradient limit; raise sequence.slice_mm or sequence.rf_ms")
    select_ramp = readout.shortest_ramp(select_amplitude * Z, scanner)
    echo = echo.retimed(select_ramp=max(least.select_ramp, select_ramp))

    ramp, flat = readout.shortest_trapezoid(echo.prewinder.areas, scanner, least.prewinder_ramp, least.prewinder_flat)
    echo = echo.retimed(prewinder_ramp=ramp, prewinder_flat=flat)

    areas = echo.rewinder.areas
    if settings.fat_saturation:
        areas = np.vstack([areas, echo.fat_spoiler.areas])
    ramp, flat = readout.shortest_trapezoid(areas, scanner, least.rewinder_ramp, least.rewinder_flat)
    return echo.retimed(rewinder_ramp=ramp, rewinder_flat=flat)
