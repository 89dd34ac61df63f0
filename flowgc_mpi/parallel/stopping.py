"""The stops and the checkpoints of a job. A signal only sets a flag, and the ranks agree between steps."""

from __future__ import annotations

import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.parallel.signals import heard

# In order of precedence. After the last two, a batch job should be queued again.
_REASONS = ("the stop file", "SIGINT", "SIGTERM", "SIGUSR1", "the time limit")
_FIRST_INTERVAL = 1.0


class Outcome(NamedTuple):
    """The `out`, the last `step` and the `status` of a job. `stopped_by` is None when the job is complete."""

    out: Path
    step: int
    stopped_by: str | None

    @property
    def status(self) -> str:
        """complete; paused, if it ran out of time and should go on; or stopped, if someone asked for that."""
        return "complete" if self.stopped_by is None else "paused" if self.stopped_by in _REASONS[-2:] else "stopped"


def describe_step(step: int, thermalize: int) -> str:
    return f"step {step}" if step >= 0 else f"thermalisation step {step + thermalize} of {thermalize}"


class Watch:
    """The clock of a job. Checkpoints come after 1, 2, 4, … seconds, until they are `interval` apart."""

    def __init__(self, comm: Communicator, stop_file: Path, max_time: float | None, interval: float) -> None:
        self._comm, self._stop_file, self._interval = comm, stop_file, interval
        self._deadline = time.monotonic() + (max_time or np.inf)
        self._gap = min(_FIRST_INTERVAL, interval)
        self._polled: float | None = None
        self._due = np.inf

    def poll(self) -> tuple[str | None, bool]:
        """The reason to stop before the next step, if any, and whether a checkpoint is due. Collective.

        The time limit counts the coming step too. It never stops the first one, so every job makes progress.
        """
        now, reasons = time.monotonic(), heard()
        if self._polled is None:
            self._due = now + self._gap
        elif now + (now - self._polled) > self._deadline:
            reasons.add("the time limit")
        if self._comm.is_root and self._stop_file.exists():
            reasons.add("the stop file")
            with suppress(OSError):
                self._stop_file.unlink()
        self._polled = now
        *votes, due = self._comm.sum(np.array([*(reason in reasons for reason in _REASONS), now >= self._due], float))
        return next((reason for reason, vote in zip(_REASONS, votes, strict=True) if vote), None), bool(due)

    def checkpointed(self) -> None:
        """The early checkpoints of many replicas must not take more than a tenth of the time."""
        now = time.monotonic()
        self._gap = min(max(2 * self._gap, 10 * (now - (self._polled or now))), self._interval)
        self._due, self._polled = now + self._gap, now
