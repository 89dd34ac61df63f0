"""Keep the threads of BLAS and Torch within the cores that a rank has."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

from flowgc_mpi.parallel.communicator import Communicator

_limits: list[int] = []  # those of the calls that are running, in any thread. The last is in force.
_undo = ExitStack()  # restores the caller's settings, once the last of those calls has ended


def cores_per_rank(comm: Communicator) -> float:
    """This rank's share of the cores on which it may run; below 1 on an oversubscribed node. Collective."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    everyone = comm.allgather(cores)
    return len(cores) / sum(1 for rank in comm.node_ranks if everyone[rank] & cores)


@contextmanager
def limited_threads(comm: Communicator, wanted: int = 1) -> Iterator[int]:
    """Use `wanted` threads a rank, or as many as fit, in the libraries that are loaded by now. Collective."""
    count = max(1, min(wanted, int(cores_per_rank(comm))))
    _limits.append(count)
    try:
        _apply_limit()
        yield count
    finally:
        _limits.remove(count)
        if not _limits:
            _undo.pop_all().close()
        elif count not in _limits:
            _apply_limit()


def _apply_limit() -> None:
    limit_torch()
    for count in _limits[-1:]:
        pools = ThreadpoolController()
        if any(pool.num_threads != count for pool in pools.lib_controllers):
            _undo.enter_context(pools.limit(limits=count))


def limit_torch() -> None:
    """Bring Torch under the limit that is in force, if it has been loaded since."""
    torch = sys.modules.get("torch")
    for count in _limits[-1:]:
        if torch and torch.get_num_threads() != count:
            _undo.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(count)
