"""Bring each run of a campaign to its end and measure its saved fields, with one run on each core."""

from __future__ import annotations

import multiprocessing
import zlib
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from pathlib import Path
from typing import Any

import flowgc_mpi


def _finish(job: tuple[Path, dict[str, Any]]) -> tuple[str, bool]:
    folder, values = job
    parameters = flowgc_mpi.Parameters(**values, out=str(folder), seed=zlib.crc32(folder.name.encode()), device="cpu")
    complete = flowgc_mpi.run(parameters).status == "complete"
    if complete and parameters.save_every:
        flowgc_mpi.measure_run(folder, device="cpu")
    return folder.name, complete


def finish_all(runs: dict[str, dict[str, Any]], out: Path, workers: int) -> bool:
    """False if a run was stopped; no further one is started then. A run that is complete already costs a moment."""
    waiting, stopped, done = [(out / name, values) for name, values in runs.items()], False, 0
    running: set[Future[tuple[str, bool]]] = set()
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        while running or (waiting and not stopped):
            while waiting and not stopped and len(running) < workers:
                running.add(pool.submit(_finish, waiting.pop(0)))
            finished, running = wait(running, return_when=FIRST_COMPLETED)
            for name, complete in (future.result() for future in finished):
                done, stopped = done + complete, stopped or not complete
                print(f"{done}/{len(runs)} {name} {'is complete' if complete else 'was stopped'}", flush=True)
    return not stopped
