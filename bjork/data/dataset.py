"""What a source of slices offers."""

from typing import Protocol

from bjork.data.preprocess import Prepared


class Source(Protocol):
    """Numbered slices, from the cache or from the demo volume."""

    def __len__(self) -> int: ...
    def label(self, index: int) -> tuple[str, int]: ...
    def load(self, index: int) -> Prepared: ...
    def fingerprint(self) -> str: ...
    def relative_peak(self, index: int) -> float:
        """The peak of the slice over that of its volume, before both were scaled."""
