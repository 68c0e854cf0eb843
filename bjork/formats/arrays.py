"""What the readers of bare arrays share."""

from collections.abc import Iterator
from contextlib import contextmanager

from bjork.errors import BjorkError


@contextmanager
def readable_errors() -> Iterator[None]:
    """NumPy's and SciPy's readers raise almost any type on a damaged file."""
    try:
        yield
    except BjorkError:
        raise
    except Exception as error:
        cause = "it is no plain array, and pickles are never loaded" if "pickle" in str(error) else error
        raise BjorkError(f"it cannot be read: {cause}") from error
