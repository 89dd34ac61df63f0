"""Keep the threads of BLAS and Torch within the cores that a rank has."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

from flowgc_mpi.parallel.communicator import Communicator

_limits: list[tuple[int, ExitStack]] = []  # those in force, each with what undoes it


def cores_per_rank(comm: Communicator) -> float:
    """This rank's share of the cores on which it may run; below 1 on an oversubscribed node. Collective."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    everyone = comm.allgather(cores)
    return len(cores) / sum(1 for rank in comm.node_ranks if everyone[rank] & cores)


@contextmanager
def limited_threads(comm: Communicator, wanted: int = 1) -> Iterator[int]:
    """Use `wanted` threads a rank, or as many as fit, in the libraries that are loaded by now. Collective."""
    count = max(1, min(wanted, int(cores_per_rank(comm))))
    with ExitStack() as undo:
        _limits.append((count, undo))
        undo.callback(_limits.pop)
        limit_torch()
        undo.enter_context(threadpool_limits(count))
        yield count


def limit_torch() -> None:
    """Bring Torch under the limit that is in force, if it has been loaded since."""
    if _limits and (torch := sys.modules.get("torch")):
        count, undo = _limits[-1]
        if torch.get_num_threads() != count:
            undo.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(count)
