"""Writes files safely, and refuses before any work an output that cannot be written or would cost the user a file."""

import csv
import hashlib
import os
import re
import signal
import tempfile
import threading
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout

from bjork.core.errors import BjorkError

ENDING_SIGNALS = [number for number in signal.Signals if number.name in ("SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2")]

MAX_TEXT_BYTES = 2**30

HEAD_BYTES = 4096
BART_SUFFIXES = (".cfl", ".hdr")


class _Terminated(BaseException):
    """Its argument is the signal's number."""


def _unwind(number: int, _: object) -> None:
    raise _Terminated(number)


@contextmanager
def unwinding_if_terminated() -> Iterator[None]:
    """A signal that would end the process at once first leaves the block, as Ctrl-C does. Others' handlers stay."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    unhandled = [number for number in ENDING_SIGNALS if in_main_thread and signal.getsignal(number) == signal.SIG_DFL]
    for number in unhandled:
        signal.signal(number, _unwind)
    try:
        try:
            yield
        finally:
            for number in unhandled:
                signal.signal(number, signal.SIG_DFL)
    except _Terminated as terminated:
        signal.raise_signal(terminated.args[0])
        raise


class _Written(NamedTuple):
    scratch: Path
    path: Path


_waiting: ContextVar[list[_Written] | None] = ContextVar("waiting", default=None)


@contextmanager
def writing_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise BjorkError(f"cannot write {path}: {cause}") from error


def _put_in_place(written: _Written) -> None:
    with writing_errors(written.path):
        written.scratch.replace(written.path)


@contextmanager
def together() -> Iterator[list[_Written]]:
    """The files that a block writes atomically appear only when it has succeeded, so they always match each other."""
    if (waiting := _waiting.get()) is not None:
        yield waiting
        return
    waiting = []
    token = _waiting.set(waiting)
    with unwinding_if_terminated():
        try:
            yield waiting
            with ExitStack() as renames:  # which goes on to the last one, even if it is interrupted
                for written in reversed(waiting):
                    renames.callback(_put_in_place, written)
        finally:
            _waiting.reset(token)
            for written in waiting:
                written.scratch.unlink(missing_ok=True)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces ``path`` only if the block succeeds."""
    scratch = path.with_name(f".partial-{uuid.uuid4().hex[:12]}{path.suffix}")
    with together() as waiting, writing_errors(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            waiting.append(_Written(scratch, path))
        except BaseException:
            if os.path.exists(scratch):
                scratch.unlink()
            raise


def write_bytes(path: Path, content: bytes | memoryview) -> None:
    with atomic(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically. Bytes of a file name that were no UTF-8 become escapes."""
    write_bytes(path, text.encode(errors="backslashreplace"))


def _as_text_in_spreadsheets(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading quote."""
    if isinstance(cell, str) and re.match(r"\s*[-=+@]|[\t\r]", cell):
        return f"'{cell}"
    return cell


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Stream rows to a CSV file, atomically. Text stays text in a spreadsheet, in the header too."""
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_as_text_in_spreadsheets, header))
        for row in rows:
            writer.writerow(map(_as_text_in_spreadsheets, row))


def default_cache_dir() -> Path:
    """``$BJORK_CACHE``, or ``bjork`` in the user's cache folder."""
    if own := os.environ.get("BJORK_CACHE"):  # a container's user may have no home
        return Path(own)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "bjork")


def decode(raw: bytes) -> str:
    """Read text as editors save it: UTF-8 or UTF-16, with any byte-order mark and line ends."""
    is_utf16 = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
    text = raw.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text_bytes(path: Path) -> bytes:
    try:
        if (size := path.stat().st_size) > MAX_TEXT_BYTES:
            raise BjorkError(f"{path} has {size / 1e9:.1f} GB; the limit for a text file is 1 GiB")
        return path.read_bytes()
    except OSError as error:
        raise BjorkError(f"cannot read {path}: {error.strerror}") from error


def read_text(path: Path) -> str:
    return decode(read_text_bytes(path))


def require_writable(path: Path) -> None:
    """Refuse a file that could not be written. Nothing is made."""
    with writing_errors(path):
        if path.is_dir():
            raise BjorkError(f"cannot write {path}: it is a folder")
        nearest = next(folder for folder in path.absolute().parents if os.path.lexists(folder))
        tempfile.TemporaryFile(dir=nearest).close()


def require_own(path: Path, mark: bytes) -> None:
    """Refuse to replace a file that the user has not named, unless Bjork's ``mark`` stands near its start."""
    require_writable(path)
    if not path.exists():
        return
    with writing_errors(path), path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    if head and mark not in head:
        raise BjorkError(f"{path} was not written by this command, and would be lost; move it, or write elsewhere")


def bart_twin(path: Path, suffix: str) -> Path:
    """Name one file of a BART pair, in the case that the other's suffix has."""
    return path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)


def _existing_files(path: Path) -> list[Path]:
    is_pair = path.suffix.lower() in BART_SUFFIXES
    files = [bart_twin(path, suffix) for suffix in BART_SUFFIXES] if is_pair else [path]
    return [file for file in files if os.path.exists(file)]


def require_output(output: Path, inputs: Sequence[object] = ()) -> None:
    """Refuse a file that the user has named, if it cannot be written or is an input under any name."""
    require_writable(output)
    read = [file for given in inputs if isinstance(given, Path) for file in _existing_files(given)]
    if any(written.samefile(file) for written in _existing_files(output) for file in read):
        which = "the input" if len(inputs) == 1 else "one of the inputs"
        raise BjorkError(f"{output} is {which}; choose another output")
    if output.suffix.lower() == ".cfl" and not output.exists():  # Analyze's headers end in .hdr too
        require_own(bart_twin(output, ".hdr"), b"# Dimensions")


def sha256_of(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


@contextmanager
def lock_if_possible(path: Path, wait_s: float = -1) -> Iterator[bool]:
    """Yield whether a lock between jobs is held. Some file systems have none, and jobs there repeat each other's work.

    After ``wait_s`` it raises ``Timeout``.
    """
    # A soft lock would outlast a job that was killed on another node.
    lock = FileLock(path, timeout=wait_s, fallback_to_soft=False)
    with ExitStack() as held:
        try:
            held.enter_context(lock)
        except Timeout:
            raise
        except OSError:
            pass
        yield lock.is_locked
