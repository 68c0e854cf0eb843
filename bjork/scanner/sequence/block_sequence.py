"""A sequence as lists of blocks: its waveform for the limits, and its Pulseq events for the scanner.

Nothing here knows the layout of any sequence. A builder, such as ``gradient_echo`` or ``calibration``, gives that.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bjork.core.errors import BjorkError
from bjork.core.kspace.clock import SampleClock, shot_batches
from bjork.scanner.pulseq.file import BLOCK, PulseqFile, numbered_rows
from bjork.scanner.pulseq.played import PlayedSequence
from bjork.scanner.pulseq.rules.ge import block_forms
from bjork.scanner.pulseq.write import FileBuilder
from bjork.scanner.scanner import Scanner
from bjork.scanner.sequence.blocks import Block, Readout, Shots, Trs
from bjork.scanner.sequence.settings import SequenceSettings
from bjork.scanner.timeline import Activity, Timeline
from bjork.scanner.waveform import Waveform

BRAIN_T1_S = 1
LEFT_OVER = 0.01  # of the steady state's signal: what the dummy shots leave of the approach to it
SETTLING_S = 0.3  # RF spoiling has an approach of its own, which lasts a few T2
MAX_SHOTS_PLAYED = 2**21

FIRST_SHOT = slice(0, 1)


class Schedule(NamedTuple):
    """The shot, the slice and the repetition that each TR plays. Each array has an entry for every TR."""

    shot: np.ndarray
    is_dummy: np.ndarray
    slice: np.ndarray
    repetition: np.ndarray


def dummy_count(settings: SequenceSettings, tr_s: float) -> int:
    """Count the dummy shots that bring brain tissue to its steady state, unless the settings give their number.

    With ideal spoiling, ``M − M_steady`` shrinks by ``exp(−TR / T1) · cos α`` with each shot.
    """
    if settings.dummy_shots is not None:
        return settings.dummy_shots
    recovery = math.exp(-tr_s / BRAIN_T1_S)
    shrinking = recovery * math.cos(math.radians(settings.flip_deg))
    steady = (1 - recovery) / (1 - shrinking)
    first_excess = abs(1 - steady) / steady
    if first_excess <= LEFT_OVER:
        return 0
    per_shot = math.log(max(abs(shrinking), 1e-9))
    needed = math.log(LEFT_OVER / first_excess) / per_shot
    return math.ceil(max(needed, SETTLING_S / tr_s))


def schedule_of(shots: int, settings: SequenceSettings, tr_s: float) -> Schedule:
    """Dummy shots come whenever the slice changes. They play the last shots, so that the order runs on unbroken."""
    dummies = dummy_count(settings, tr_s)
    images = settings.repetitions * settings.slices
    images_with_dummies = images if settings.slices > 1 else 1
    total = images * shots + images_with_dummies * dummies
    if total > MAX_SHOTS_PLAYED:
        raise BjorkError(f"the sequence would have {total:,} shots; lower sequence.repetitions or sequence.slices")

    numbers_by_image = []  # those of dummy shots are negative
    for count in range(images):
        first = -dummies if count < images_with_dummies else 0
        numbers_by_image.append(np.arange(first, shots))
    number = np.concatenate(numbers_by_image)
    image = np.repeat(np.arange(images), list(map(len, numbers_by_image)))
    repetition, slice_number = np.divmod(image, settings.slices)
    return Schedule(number % shots, number < 0, slice_number, repetition)


def rf_spoiling_phases_rad(count: int, increment_deg: float) -> np.ndarray:
    """Give the phase of each TR, which grows quadratically."""
    number = np.arange(count)
    increments = number * (number + 1) // 2
    return np.radians(increment_deg * increments % 360)


class BlockList:
    """The blocks of one TR, for all shots at once. Its ``steps`` include any pause that the interpreter adds."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = [block for block in blocks if block.steps]
        self.scanner = blocks[0].scanner
        self._starts: dict[Block, int] = {}
        self.steps = 0
        for block in self.blocks:
            self._starts[block] = self.steps
            self.steps += block.steps
        self.steps += self.scanner.segment_pause_steps

    @property
    def duration_s(self) -> float:
        return self.steps * self.scanner.raster_s

    def start_of(self, block: Block) -> int:
        return self._starts[block]

    def waveform_of(self, shots: Shots) -> Waveform:
        """Give shots alone, as ``(shots, corner, 3)``, from the start of their TR until they rest."""
        steps = [np.zeros(1)]
        gradients = [np.zeros((1, 1, 3))]
        for block in self.blocks:
            if (corners := block.corners(shots)) is not None:
                steps.append(self.start_of(block) + corners.steps)
                gradients.append(corners.gradient_hz_per_m)
        count = max(map(len, gradients))
        for_all_shots = [np.broadcast_to(gradient, (count, *gradient.shape[1:])) for gradient in gradients]

        # Where two blocks meet, both have a corner, and both are at rest.
        distinct_steps, kept = np.unique(np.concatenate(steps), return_index=True)
        gradient = np.concatenate(for_all_shots, 1)[:, kept]
        return Waveform(distinct_steps * self.scanner.raster_s, gradient)

    @cached_property
    def shots(self) -> Waveform:
        """``waveform_of`` all shots."""
        return self.waveform_of(slice(None))

    @cached_property
    def corner_times_s(self) -> np.ndarray:
        """Those of every shot."""
        return self.waveform_of(FIRST_SHOT).times_s

    @property
    def joints(self) -> np.ndarray:
        """The numbers of the blocks' joints among a shot's corners."""
        steps = [self.start_of(block) + joint for block in self.blocks for joint in block.joints]
        just_before_s = (np.array(steps) - 0.25) * self.scanner.raster_s
        return np.searchsorted(self.corner_times_s, just_before_s)


@dataclass(frozen=True, eq=False)
class Section:
    """TRs that are played one after another. Each array has an entry for every TR, and ``Trs`` explains most."""

    # The lists of blocks that its TRs choose from. They have one length, and as many blocks and corners.
    variants: Sequence[BlockList]
    variant: np.ndarray  # the one that each TR plays
    segment: np.ndarray  # its TRID. TRs with the same one have the same events and shapes.
    shot: np.ndarray
    is_dummy: np.ndarray
    rf_phase_rad: np.ndarray
    slice_position_m: np.ndarray
    labels: dict[str, np.ndarray]

    @classmethod
    def once(cls, blocks: BlockList, segment: int) -> "Section":
        """One TR without an ADC."""
        zero, is_dummy = np.zeros(1, int), np.ones(1, bool)
        return cls([blocks], zero, np.array([segment]), zero, is_dummy, zero, zero, labels={})

    def __len__(self) -> int:
        return len(self.shot)

    @property
    def readouts(self) -> int:
        return int((~self.is_dummy).sum())

    def corners(self, trs: np.ndarray, starts_s: np.ndarray) -> Waveform:
        """Lay out the gradients of some TRs, but for the corner at their end."""
        first = self.variants[0]
        # A TR's last corner may be the next one's first.
        own = np.searchsorted(first.corner_times_s, first.duration_s - first.scanner.raster_s / 4)
        shots, of_tr = np.unique(self.shot[trs], return_inverse=True)
        waveforms = [blocks.waveform_of(shots) for blocks in self.variants]
        times_s = np.stack([waveform.times_s[:own] for waveform in waveforms])
        gradients = np.stack([waveform.gradient_hz_per_m[:, :own] for waveform in waveforms])

        variant = self.variant[trs]
        all_times_s = starts_s[:, None] + times_s[variant]
        return Waveform(all_times_s.ravel(), gradients[variant, of_tr].reshape(-1, 3))

    def _trs(self, numbers: np.ndarray) -> Trs:
        labels = {name: values[numbers] for name, values in self.labels.items()}
        columns = self.shot, self.is_dummy, self.rf_phase_rad, self.slice_position_m
        return Trs._make([*(column[numbers] for column in columns), labels])

    def events(self, builder: FileBuilder, trs: np.ndarray) -> np.ndarray:
        """Add the events of some TRs to a file, and give their ``(TR, block)`` rows of its table of blocks."""
        rows = np.zeros((len(trs), len(self.variants[0].blocks)), BLOCK)
        for variant in np.unique(self.variant[trs]):
            plays_it = self.variant[trs] == variant
            chosen = self._trs(trs[plays_it])
            for column, block in enumerate(self.variants[variant].blocks):
                rows[plays_it, column] = block.events(builder, chosen)
        return rows


@dataclass(frozen=True, eq=False)
class BlockSequence(Timeline):
    """A whole sequence, with the definitions and the version of its Pulseq file. Its pieces are its TRs."""

    scanner: Scanner
    sections: Sequence[Section]
    definitions: dict[str, Any] = field(default_factory=dict)
    version: tuple[int, int] = (1, 5)

    def _for_each_tr(self, of_section: Sequence[int]) -> np.ndarray:
        return np.repeat(of_section, list(map(len, self.sections)))

    @cached_property
    def starts_s(self) -> np.ndarray:
        steps = self._for_each_tr([section.variants[0].steps for section in self.sections])
        return np.concatenate([[0], steps.cumsum()]) * self.scanner.raster_s

    @cached_property
    def kinds(self) -> np.ndarray:
        in_section = [section.shot * len(section.variants) + section.variant for section in self.sections]
        return np.concatenate(in_section) * len(self.sections) + self._for_each_tr(range(len(self.sections)))

    @cached_property
    def corner_counts(self) -> np.ndarray:
        return self._for_each_tr([len(section.variants[0].corner_times_s) for section in self.sections])

    def _by_section(self, trs: np.ndarray) -> Iterator[tuple[Section, np.ndarray, np.ndarray]]:
        """Each section that has some of these TRs, with their numbers in it and in the whole."""
        first = 0
        for section in self.sections:
            own = trs[(first <= trs) & (trs < first + len(section))]
            if len(own):
                yield section, own - first, own
            first += len(section)

    def waveform_of(self, first: int, end: int) -> Waveform:
        parts = self._by_section(np.arange(first, end))
        waveforms = [section.corners(trs, self.starts_s[in_whole]) for section, trs, in_whole in parts]
        waveforms.append(Waveform(self.starts_s[end : end + 1], np.zeros((1, 3))))
        times_s = np.concatenate([waveform.times_s for waveform in waveforms])
        return Waveform(times_s, np.concatenate([waveform.gradient_hz_per_m for waveform in waveforms]))

    def readouts(self) -> Iterator[tuple[Waveform, SampleClock]]:
        for section in self.sections:
            shots = np.unique(section.shot)
            blocks = [block for variant in section.variants for block in variant.blocks]
            for readout in (block for block in blocks if isinstance(block, Readout)):
                for batch in shot_batches(len(shots), readout.steps):
                    yield readout.while_sampling(shots[batch]), readout.adc

    def activity(self, first_s: float, last_s: float) -> Activity:
        first, end = self.pieces_between(first_s, last_s)
        offset_s = self.starts_s[first]
        excerpt = PlayedSequence(self.to_file(np.arange(first, end)), self.scanner)
        pulses, windows_s = excerpt.activity(first_s - offset_s, last_s - offset_s)
        return Activity(
            pulses=[(offset_s + times_s, b1_hz) for times_s, b1_hz in pulses],
            adc_windows_s=[(offset_s + opening_s, offset_s + closing_s) for opening_s, closing_s in windows_s],
        )

    @property
    def last_trs(self) -> np.ndarray:
        """The number of each section's last TR. The others have the same pulses and timing."""
        return np.cumsum(list(map(len, self.sections))) - 1

    def _fewest_segments(self, builder: FileBuilder, tables: list[np.ndarray]) -> list[np.ndarray]:
        """Each takes up memory on GE, so all TRs whose blocks differ only in amplitude and phase share one."""
        all_forms = block_forms(builder.finished(np.concatenate([rows.ravel() for rows in tables]), {}))
        by_table = np.split(all_forms, np.cumsum([rows.size for rows in tables])[:-1])
        known: dict[bytes, int] = {}
        segments = []
        for rows, flat in zip(tables, by_table):
            forms = flat.reshape(rows.shape)
            numbers, distinct = numbered_rows(forms.T)
            of_distinct = [known.setdefault(forms[tr].tobytes(), len(known) + 1) for tr in distinct]
            segments.append(np.array(of_distinct)[numbers])
        return segments

    def to_file(self, trs: np.ndarray | None = None) -> PulseqFile:
        """Make the tables of its Pulseq file. ``trs`` has the numbers of the TRs to put in. The default is all."""
        builder = FileBuilder(self.scanner, self.version)
        parts = list(self._by_section(np.arange(len(self.kinds)) if trs is None else trs))
        tables = [section.events(builder, numbers) for section, numbers, _ in parts]
        if self.scanner.vendor == "ge":
            segments = self._fewest_segments(builder, tables)
        else:
            segments = [section.segment[numbers] for section, numbers, _ in parts]

        for rows, segment in zip(tables, segments):
            rows["extensions"][:, 0] = builder.labelled(rows["extensions"][:, 0], {"TRID": segment})

        # Siemens' interpreter 1.5.0 aborts on a counter that the first block does not set.
        counters = {name: np.zeros(1, int) for section in self.sections for name in section.labels}
        first_block = tables[0]["extensions"][0, :1]
        first_block[:] = builder.labelled(first_block, counters)
        return builder.finished(np.concatenate([rows.ravel() for rows in tables]), self.definitions)
