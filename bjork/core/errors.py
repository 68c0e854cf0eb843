"""The errors that end a command without a traceback, and helpers for wording messages."""

import difflib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager


class BjorkError(ValueError):
    """A mistake in the input. Its message names the cause, and the commands print it without a traceback.

    Examples:
        >>> import bjork
        >>> try:
        ...     bjork.named_trajectory("spirral")
        ... except bjork.BjorkError as error:
        ...     print(error)
        spirral is no named trajectory. Did you mean spiral?
    """


class Interrupted(Exception):
    """A signal stopped a run, which has saved its state."""

    def __init__(self, signal: int, message: str) -> None:
        super().__init__(message)
        self.signal = signal


@contextmanager
def naming(name: object) -> Iterator[None]:
    """Start the errors of a block with the name of their file."""
    try:
        yield
    except BjorkError as error:
        raise BjorkError(f"{name}: {error}") from error


def counted(count: int, noun: str, plural: str = "") -> str:
    """Put a number before a noun. Its plural ends in s, unless it is given."""
    return f"{count} {noun if count == 1 else plural or noun + 's'}"


def suggest(word: str, options: Iterable[str]) -> str:
    """Give a sentence that names the option nearest to a mistyped word, or else all of them."""
    options = sorted(options)
    if nearest := difflib.get_close_matches(word, options, 1, 0.5):
        return f"Did you mean {nearest[0]}?"
    return f"Choose from {', '.join(options)}."


def require_known(kind: str, name: object, options: Collection[str]) -> None:
    if name not in options:
        raise BjorkError(f"unknown {kind} {name}. {suggest(str(name), options)}")
