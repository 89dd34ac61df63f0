"""Progress in the log for long work outside the steps, such as the start of a large lattice. Nothing is collective."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from time import monotonic
from typing import TypeVar

Item = TypeVar("Item")

_QUIET = 5.0  # seconds before a stage's first line, and between its lines


@dataclass
class _Stage:
    name: str
    last_line: float


_stage: ContextVar[_Stage | None] = ContextVar("stage", default=None)


@contextmanager
def stage(name: str, speaks: bool) -> Iterator[None]:
    """A part of a job within which `counted` loops report, on the rank that speaks."""
    token = _stage.set(_Stage(name, monotonic()) if speaks else None)
    try:
        yield
    finally:
        _stage.reset(token)


def counted(items: Sequence[Item], what: str) -> Iterator[Item]:
    """The items, with a line now and then that says how far the loop is. A quick stage prints nothing."""
    for number, item in enumerate(items, 1):
        if (now := _stage.get()) and monotonic() - now.last_line >= _QUIET:
            logging.getLogger("flowgc").info("%s: %s %d/%d", now.name, what, number, len(items))
            now.last_line = monotonic()
        yield item
