"""Heads that fill the field of view, which the fewest coils then see.

They need denser sampling than small heads do. Without them, the spiral's tuning and the choice of the best step favour
trajectories that alias on a large head.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from bjork.data.augment import vary_image
from bjork.data.dataset import Source
from bjork.data.preprocess import Prepared
from bjork.data.settings import Augmentation
from bjork.simulation.coils import object_support

MOST_ZOOM = 1.4
OVERFILL = 1.1  # the support has a margin around the head


def enlarged(image: Tensor) -> Tensor:
    """Zoomed until the head reaches the edges on its narrowest axis."""
    inside = torch.nonzero(object_support(image))
    if not len(inside):
        return image
    narrowest = float(((inside.amax(0) - inside.amin(0) + 1) / torch.tensor(image.shape)).min())
    zoom = min(OVERFILL / narrowest, MOST_ZOOM)
    return vary_image(image, Augmentation(zoom=(zoom, zoom)), np.random.default_rng(0))


@dataclass(frozen=True)
class WithFullHeads:
    """A source, and after its slices those in ``repeated`` once more, marked to be enlarged."""

    source: Source
    repeated: Sequence[int]

    def __len__(self) -> int:
        return len(self.source) + len(self.repeated)

    def _original(self, index: int) -> int:
        return index if index < len(self.source) else self.repeated[index - len(self.source)]

    @property
    def notices(self) -> Sequence[str]:
        return self.source.notices

    def label(self, index: int) -> tuple[str, int]:
        name, number = self.source.label(self._original(index))
        return name if index < len(self.source) else f"{name}, enlarged", number

    def load(self, index: int) -> Prepared:
        return replace(self.source.load(self._original(index)), is_enlarged=index >= len(self.source))

    def seed(self, index: int) -> tuple[int, ...]:
        return self.source.seed(self._original(index))

    def companion(self, index: int, given: Path, suffix: str) -> Path:
        return self.source.companion(self._original(index), given, suffix)

    def relative_peak(self, index: int) -> float:
        return self.source.relative_peak(self._original(index))

    def fingerprint(self) -> str:
        return self.source.fingerprint()
