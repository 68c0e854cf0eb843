"""The signals that stop a run cleanly."""

import signal

STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2") if hasattr(signal, name)]


def shield_worker(_: int) -> None:
    """A terminal or a scheduler signals the loader's workers too. They must last until the run has saved."""
    for number in STOP_SIGNALS:
        if number != signal.SIGTERM:  # by which torch ends a worker
            signal.signal(number, signal.SIG_IGN)
