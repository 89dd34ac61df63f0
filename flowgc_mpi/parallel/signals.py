"""Take signals as requests to stop. This module loads nothing heavy, so a job hears them from its first moment."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)

_heard: set[str] = set()  # signals belong to the process, so this does too


def heard() -> set[str]:
    """The names of the signals that this process got while listening."""
    return set(_heard)


def _hear(number: int, _: Any) -> None:
    if number == signal.SIGINT and "SIGINT" in _heard:
        raise KeyboardInterrupt  # a second Ctrl-C does not wait
    _heard.add(signal.Signals(number).name)


@contextmanager
def listening() -> Iterator[None]:
    """Record the signals for a while. It may be nested, and does nothing outside the main thread."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGUSR1) is _hear:
        yield
        return
    before = [signal.signal(number, _hear) for number in SIGNALS]
    try:
        yield
    finally:
        for number, handler in zip(SIGNALS, before, strict=True):
            signal.signal(number, handler or signal.SIG_DFL)
        _heard.clear()
