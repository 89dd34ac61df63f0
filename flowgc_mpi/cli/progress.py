"""Progress on standard error: a bar on a terminal, and plain lines in a log."""

from __future__ import annotations

import math
import os
import shutil
import sys
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from tqdm import tqdm

from flowgc_mpi.simulation.parameters import Parameters


def _on_terminal() -> bool:
    if "OMPI_COMM_WORLD_RANK" in os.environ:  # mpiexec pipes standard error through to its own
        with suppress(OSError):
            return str(Path(f"/proc/{os.getppid()}/fd/2").readlink()).startswith(("/dev/pts/", "/dev/tty"))
    return sys.stderr.isatty()


class Progress:
    """Plain lines come `every` seconds at first, and more rarely as a job gets older."""

    def __init__(self, unit: str, every: float = 5.0) -> None:
        self._unit, self._every, self._terminal = unit, every, _on_terminal()
        self._bar: tqdm[Any] | None = None
        self._first: tuple[float, int] | None = None
        self._printed = -math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def show(self, done: int, total: int, detail: str = "", label: str | None = None) -> None:
        now, label = time.monotonic(), label or f"{self._unit} {done}/{total}"
        self._first = since, start = self._first or (now, done)
        left = f"{tqdm.format_interval((now - since) / (done - start) * (total - done))} left" if done > start else ""
        text = "  ".join(filter(None, (label, detail, left)))
        if self._terminal:
            if self._bar is None:
                layout = "{percentage:3.0f}%|{bar:10}| {desc}"
                # tqdm draws nothing on a terminal that reports no size.
                columns, rows = shutil.get_terminal_size((100, 24))
                self._bar = tqdm(total=total, initial=done, desc=text, bar_format=layout, ncols=columns - 1, nrows=rows)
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

    def show_row(self, row: dict[str, Any]) -> None:
        step, before = row["step"], self._thermalize
        if step == 1:
            self._sums.clear()
        for name, value in row.items():
            if name.startswith("acceptance_") and not math.isnan(value):
                self._sums[name][0] += value
                self._sums[name][1] += 1
        acceptances = " ".join(f"{total / count:.2f}" for total, count in self._sums.values())
        label = f"step {step}/{self._steps}" if step > 0 else f"thermalising {step + before}/{before}"
        self.show(step + before, self._steps + before, f"Q {row['charge']:+3d}  acceptance {acceptances}", label)
