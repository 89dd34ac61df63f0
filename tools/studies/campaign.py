"""Bring each run of a campaign to its end and measure its saved fields, with one run on each core."""

from __future__ import annotations

import argparse
import multiprocessing
import os
import zlib
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from pathlib import Path
from typing import Any

import flowgc_mpi


def parse_options(description: str, folder: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="small lattices and few steps, to try the machinery")
    parser.add_argument("--out", type=Path, help=f"by default {folder}, or {folder}-quick")
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="runs at a time; by default one a core")
    options = parser.parse_args()
    options.out = options.out or Path(f"{folder}-quick" if options.quick else folder)
    return options


def _finish(job: tuple[Path, dict[str, Any]]) -> tuple[str, bool]:
    folder, values = job
    values = {"gaps": True} | values  # the manual has the results of these chains
    parameters = flowgc_mpi.Parameters(**values, out=str(folder), seed=zlib.crc32(folder.name.encode()), device="cpu")
    complete = flowgc_mpi.run(parameters).status == "complete"
    if complete and parameters.save_every:
        flowgc_mpi.measure_run(folder, device="cpu")
    return folder.name, complete


def finish_all(runs: dict[str, dict[str, Any]], out: Path, workers: int) -> bool:
    """False if a run was stopped; no further one is started then. A run that is complete already costs a moment."""
    waiting = [(out / name, values) for name, values in runs.items()]
    stopped = False
    done = 0
    running: set[Future[tuple[str, bool]]] = set()
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        while running or (waiting and not stopped):
            while waiting and not stopped and len(running) < workers:
                running.add(pool.submit(_finish, waiting.pop(0)))
            finished, running = wait(running, return_when=FIRST_COMPLETED)
            for name, complete in (future.result() for future in finished):
                done, stopped = done + complete, stopped or not complete
                print(f"{done}/{len(runs)} {name} {'is complete' if complete else 'was stopped'}", flush=True)
    if stopped:
        print("Stopped. The same command continues.")
    return not stopped
