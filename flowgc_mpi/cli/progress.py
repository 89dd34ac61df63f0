"""Progress on standard error: a bar on a terminal, and plain lines in a log."""

from __future__ import annotations

import math
import os
import sys
import time
from collections import defaultdict
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self, TextIO

import psutil
from tqdm import tqdm

from flowgc_mpi.parameters.parameters import Parameters
from flowgc_mpi.records import StepRow

_OPEN_MPI_LAUNCHERS = ("mpiexec", "mpirun", "orterun", "prterun", "mpiexec.openmpi", "mpirun.openmpi")


def _terminal(files: ExitStack) -> TextIO | None:
    """Open MPI's mpiexec passes on whole lines only, which a bar never ends. So a rank writes to its terminal."""
    if "OMPI_COMM_WORLD_RANK" not in os.environ:
        return sys.stderr if sys.stderr.isatty() else None
    with suppress(OSError, psutil.Error):
        launcher = next((p for p in psutil.Process().parents() if p.name() in _OPEN_MPI_LAUNCHERS), None)
        device = Path(f"/proc/{launcher.pid}/fd/2").readlink() if launcher else Path()
        if str(device).startswith(("/dev/pts/", "/dev/tty")):
            return files.enter_context(device.open("w", encoding=sys.stderr.encoding, errors=sys.stderr.errors))
    return None


class Progress:
    """Plain lines come `every` seconds at first, and more rarely as a job gets older."""

    def __init__(self, unit: str, every: float = 5.0) -> None:
        self._unit = unit
        self._every = every
        self._files = ExitStack()
        self._terminal = _terminal(self._files)
        self._bar: tqdm[Any] | None = None
        self._first: tuple[float, int] | None = None
        self._printed = -math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
        with suppress(OSError):  # the terminal may have gone
            self._files.close()

    def show(self, done: int, total: int, detail: str = "", label: str | None = None) -> None:
        now = time.monotonic()
        label = label or f"{self._unit} {done}/{total}"
        self._first = since, start = self._first or (now, done)
        left = f"{tqdm.format_interval((now - since) / (done - start) * (total - done))} left" if done > start else ""
        text = "  ".join(filter(None, (label, detail, left)))
        if self._terminal:
            if self._bar is None:
                layout = "{percentage:3.0f}%|{bar:10}| {desc}"
                # tqdm draws nothing on a terminal that reports no size.
                columns, rows = os.get_terminal_size(self._terminal.fileno())
                shape = {"ncols": (columns or 100) - 1, "nrows": rows or 24}
                self._bar = tqdm(total=total, initial=done, desc=text, bar_format=layout, file=self._terminal, **shape)
            self._bar.set_description_str(text, refresh=False)
            self._bar.update(done - self._bar.n)
        elif done == total or now - self._printed >= min(self._every * (1 + (now - since) / 100), 600):
            print(text, file=sys.stderr, flush=True)
            self._printed = now


class RunProgress(Progress):
    """The acceptances are means over this job's steps, from the innermost test to the outermost."""

    def __init__(self, parameters: Parameters) -> None:
        super().__init__("step")
        self._thermalize, self._steps = parameters.thermalize, parameters.steps
        self._sums: dict[str, list[float]] = defaultdict(lambda: [0.0, 0.0])
        self._replicas, self._producing, self._shown = parameters.replicas, False, -math.inf

    def show_row(self, row: StepRow) -> None:
        """Replicas share one line, with their mean step."""
        step = math.floor(row.get("mean_step", row["step"]))
        before = self._thermalize
        if step > 0 and not self._producing:
            self._producing = True
            self._sums.clear()
        for name, value in row.items():
            if name.startswith("acceptance_") and isinstance(value, float) and not math.isnan(value):
                self._sums[name][0] += value
                self._sums[name][1] += 1
        if step == self._shown:
            return
        self._shown = step
        acceptances = " ".join(f"{total / count:.2f}" for total, count in self._sums.values())
        label = f"step {step}/{self._steps}" if step > 0 else f"thermalising {step + before}/{before}"
        which = f"Q {row['charge']:+3d}" if "replica" not in row else f"{self._replicas or 'all'} replicas"
        self.show(step + before, max(self._steps, step) + before, f"{which}  acceptance {acceptances}", label)
