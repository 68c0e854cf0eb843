"""Writing files safely."""

import csv
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from bjork.errors import BjorkError

MAX_TEXT_BYTES = 2**30


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces ``path`` only if the block succeeds."""
    scratch = path.with_name(f".partial-{uuid.uuid4().hex[:12]}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        raise BjorkError(f"cannot write {path}: {os.strerror(error.errno) if error.errno else error}") from error
    finally:
        if os.path.exists(scratch):
            scratch.unlink()


def write_bytes(path: Path, content: bytes | memoryview) -> None:
    """Write a whole file atomically."""
    with atomic(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically. Bytes of a file name that were no UTF-8 become escapes."""
    write_bytes(path, text.encode(errors="backslashreplace"))


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Stream rows to a CSV file. Text that a spreadsheet would run as a formula gets a leading quote."""
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        for row in rows:
            writer.writerow(f"'{v}" if isinstance(v, str) and re.match(r"\s*[-=+@]|[\t\r]", v) else v for v in row)


def default_cache_dir() -> Path:
    """``$BJORK_CACHE``, or ``bjork`` in the user's cache folder."""
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("BJORK_CACHE") or Path(home) / "bjork")


def decode(raw: bytes) -> str:
    """Text as editors save it: UTF-8 or UTF-16, with any byte-order mark and line ends. Other bytes become U+FFFD."""
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path) -> str:
    try:
        if (size := path.stat().st_size) > MAX_TEXT_BYTES:
            raise BjorkError(f"{path} has {size / 1e9:.1f} GB; the limit for a text file is 1 GiB")
        return decode(path.read_bytes())
    except OSError as error:
        raise BjorkError(f"cannot read {path}: {error.strerror}") from error
