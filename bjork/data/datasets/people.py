"""Tells which scans are of one person. What a file states of that is never stored or shown, not even as a hash."""

import functools
import hashlib
import os
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from bjork.core.errors import counted
from bjork.core.notes import warn
from bjork.data.datasets.folders import Files
from bjork.data.datasets.record import listed
from bjork.data.datasets.scanfile import reader_of

BIDS_SUBJECT = re.compile(r"(?:^|[/_])(sub-[A-Za-z0-9]+)(?=[/_.])")
BLANKED = re.compile(r"x*|anon|anonym(ous|i[sz]ed)|unknown|none|n/a", re.IGNORECASE)
NOT_UNSEEN = "The {split} scores are not those of unseen"  # in each note of a leak, and the verdict looks for it


def hashed(text: str) -> float:
    """Give a number from 0 to 1, which is the same on every system."""
    normal = unicodedata.normalize("NFC", text)
    digest = hashlib.sha256(os.fsencode(normal)).digest()
    return int.from_bytes(digest[:8]) / 2**64


@functools.lru_cache(maxsize=2**16)
def _stated_in(path: Path, version: tuple[int, int]) -> float | None:
    """``version`` only tells a file that has changed."""
    reader = reader_of(path)
    texts = reader.person_in(path) if hasattr(reader, "person_in") else []
    return next((hashed(text.strip()) for text in texts if not BLANKED.fullmatch(text.strip())), None)


def stated_person(path: Path) -> float | None:
    """Give a number from 0 to 1 that all scans of a person share, if a file's BIDS name or its content tells."""
    path = path.absolute()
    if subjects := BIDS_SUBJECT.findall(path.as_posix()):
        return hashed(subjects[-1])
    with suppress(Exception):  # h5py raises almost any type on a damaged file, which is named when it is prepared
        stat = path.stat()
        return _stated_in(path, (stat.st_size, stat.st_ctime_ns))
    return None


def person_of(path: Path, name: str) -> float:
    """Likewise, but a file that does not tell is a person of its own, by its ``name`` in its split."""
    stated = stated_person(path)
    return hashed(name) if stated is None else stated


def warn_of_shared_people(files: Files, split: str, others: Iterable[Path], other_split: str) -> None:
    """Name the files of a split whose people have other scans in another split."""
    own_paths = {os.path.realpath(path) for path in files.values()}
    people = {name: person for name, path in files.items() if (person := stated_person(path)) is not None}
    if not people:
        return
    seen = {stated_person(path): path.name for path in others if os.path.realpath(path) not in own_paths}
    pairs = {person: f"{name} (and {seen[person]})" for name, person in people.items() if person in seen}
    if pairs:
        who = counted(len(pairs), "person", "people")
        message = f"Scans of {who} are in both {other_split} and {split}: {listed(list(pairs.values()))}."
        warn(f"{message} {NOT_UNSEEN.format(split=split)} people.", about="scores")
