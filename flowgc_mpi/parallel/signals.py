"""Signals as requests to stop. This module loads nothing heavy, so a job hears them from its first moment.

The handlers belong to the caller's process. They are borrowed for the length of a job, and given back after it.
"""

from __future__ import annotations

import os
import signal
import sys
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)

_heard: set[str] = set()  # signals belong to the process, so this does too
_borrowed: dict[signal.Signals, Any] = {}  # the handlers that were there before the listening
_forking = threading.local()  # `mask` has the signals that a thread had blocked before it forked


def heard() -> set[str]:
    """The names of the signals that this process got while listening."""
    return set(_heard) if _borrowed else set()


def _hear(number: int, _: Any) -> None:
    if number == signal.SIGINT and "SIGINT" in _heard:
        raise KeyboardInterrupt  # a second Ctrl-C does not wait
    _heard.add(signal.Signals(number).name)


def _is_callers_own(handler: Any) -> bool:
    return callable(handler) and handler not in (signal.default_int_handler, _hear)


def _give_back(number: signal.Signals, handler: Any) -> None:
    if signal.getsignal(number) is _hear:  # or else users' code has set a newer one
        signal.signal(number, handler)


def _is_passed_on(number: signal.Signals) -> bool:
    """Whether the earlier handler gets a signal that was heard. A pool waits for the workers that it terminates."""
    multiprocessing = sys.modules.get("multiprocessing")
    is_worker = multiprocessing is not None and multiprocessing.parent_process() is not None
    return _is_callers_own(signal.getsignal(number)) or (is_worker and number == signal.SIGTERM)


@contextmanager
def listening(then_ignored: Collection[signal.Signals] = ()) -> Iterator[None]:
    """A span in which the signals are recorded. It may be nested, and does nothing outside the main thread.

    At its end, when the checkpoint is safe, the caller's own handlers get the signals that were heard.
    """
    if threading.current_thread() is not threading.main_thread() or _borrowed:
        yield
        return
    _heard.clear()
    _borrowed.update({number: signal.getsignal(number) or signal.SIG_DFL for number in SIGNALS})
    for number in SIGNALS:
        signal.signal(number, _hear)
    try:
        yield
    finally:
        handlers = _borrowed | dict.fromkeys(then_ignored, signal.SIG_IGN)
        _borrowed.clear()
        for number, handler in handlers.items():
            _give_back(number, handler)
        for number in handlers:
            if number.name in _heard and _is_passed_on(number):
                signal.raise_signal(number)


def _before_fork() -> None:
    """A signal waits until the child has its own handlers, since Python forgets those that come before."""
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS) if _borrowed else None


def _after_fork() -> None:
    if (mask := getattr(_forking, "mask", None)) is not None:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _in_forked_child() -> None:
    """SIGTERM must end a child. Ctrl-C and SIGUSR1 reach a job's children too, which must still finish its step."""
    for number, handler in _borrowed.items():
        if number == signal.SIGTERM or _is_callers_own(handler):
            _give_back(number, handler)
    _borrowed.clear()
    _heard.clear()
    _after_fork()


os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_forked_child)
