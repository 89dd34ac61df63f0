"""Bring each run to its end, with one run on each core."""

from __future__ import annotations

import multiprocessing
import zlib
from pathlib import Path
from typing import Any

import flowgc_mpi


def _finish(job: tuple[Path, dict[str, Any]]) -> tuple[str, bool]:
    folder, values = job
    parameters = flowgc_mpi.Parameters(**values, out=str(folder), seed=zlib.crc32(folder.name.encode()), device="cpu")
    return folder.name, flowgc_mpi.run(parameters).status == "complete"


def finish_all(runs: dict[str, dict[str, Any]], out: Path, workers: int) -> bool:
    """False if a run was stopped. A run that is complete already costs a moment."""
    with multiprocessing.get_context("spawn").Pool(workers) as pool:
        jobs = [(out / name, values) for name, values in runs.items()]
        for count, (name, complete) in enumerate(pool.imap_unordered(_finish, jobs), 1):
            print(f"{count}/{len(jobs)} {name} {'is complete' if complete else 'was stopped'}", flush=True)
            if not complete:
                return False
        pool.close()
        pool.join()
    return True
