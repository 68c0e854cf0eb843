"""The people behind a set of scores, and the statistics of a paired gain over them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import stats

from bjork.data.datasets.catalogue import SliceSource
from bjork.learning.evaluation.metrics import ENERGY, per_volume
from bjork.learning.evaluation.settings import Convention

FEWEST_PEOPLE = 5  # for an interval


def finite_or_none(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


class PairedTest(NamedTuple):
    """Student's 95% interval of a mean gain, and the two-sided p-value against a gain of nothing."""

    ci95: list[float] | None = None
    p: float | None = None


def paired_test(gains: np.ndarray, people: np.ndarray) -> PairedTest:
    """One person's slices are not independent, so the standard error comes from how the people's sums scatter.

    ``people`` has the number of each gain's person. With as many gains for each, this is the t-test of their means.
    """
    _, people = np.unique(people, return_inverse=True)
    counts = np.bincount(people)
    if len(counts) < FEWEST_PEOPLE or not np.isfinite(gains).all():
        return PairedTest()
    mean = float(gains.mean())
    degrees = len(counts) - 1
    scatter = np.square(np.bincount(people, gains) - mean * counts).sum() * len(counts) / degrees
    standard_error = math.sqrt(scatter) / len(gains)
    half_width = float(stats.t.ppf(0.975, degrees)) * standard_error
    p = 2 * float(stats.t.sf(abs(mean) / standard_error, degrees)) if standard_error else float(mean == 0)
    return PairedTest([mean - half_width, mean + half_width], p)


@dataclass(frozen=True)
class Cohort:
    """Where the scored slices are from. A *case* is one value in the statistics: a slice, or by convention a file.

    Each slice has its file's number. Each case has its person's, and its contrast if that is stated.
    """

    convention: Convention
    files: np.ndarray
    people: np.ndarray
    contrasts: np.ndarray

    @classmethod
    def of(cls, source: SliceSource, indices: Sequence[int], convention: Convention = "slice") -> Self:
        names = [source.label(index)[0] for index in indices]
        _, first_of_file, files = np.unique(names, return_index=True, return_inverse=True)
        origins = [source.origin(indices[first]) for first in first_of_file]
        # They are numbered in the order of their files, which tells nothing of who they are.
        numbers = {person: number for number, person in enumerate(dict.fromkeys(one.person for one in origins))}
        people = np.array([numbers[origin.person] for origin in origins])
        contrasts = np.array([origin.contrast for origin in origins])
        cases = files if convention == "slice" else np.arange(len(origins))
        return cls(convention, files, people[cases], contrasts[cases])

    @property
    def size(self) -> int:
        return int(self.people.max()) + 1

    def by_case(self, scores: np.ndarray) -> np.ndarray:
        """Turn the ``(slice, score)`` scores of one pair into ``(case, metric)``."""
        return per_volume(scores, self.files) if self.convention == "volume" else np.delete(scores, ENERGY, axis=1)

    def by_person(self, values: np.ndarray) -> np.ndarray:
        """Give each person's mean of ``(case,)`` values."""
        return np.bincount(self.people, values) / np.bincount(self.people)
