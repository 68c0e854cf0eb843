"""Locks between jobs. Every file is written atomically, so without one the jobs only repeat each other's work."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout


@contextmanager
def lock_if_possible(path: Path, wait_s: float = -1) -> Iterator[bool]:
    """Hold a lock for the length of a block, and yield whether there is one. Some file systems of clusters have none.

    Raises:
        Timeout: another job has held it for ``wait_s``. The default is to wait for ever.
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
