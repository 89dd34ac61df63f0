"""Step a chain on many ranks and a chain on one in turn, in one job, so that a drift of the machine cancels."""

from __future__ import annotations

import ctypes
import json
import os
import sys
import time
from typing import Any

from flowgc_mpi.backend.allocator import keep_freed_memory
from flowgc_mpi.backend.select import prepare_kernels, select_backend
from flowgc_mpi.parallel.communicator import Communicator, world
from flowgc_mpi.parallel.threads import limited_threads
from flowgc_mpi.parameters.parameters import Parameters
from flowgc_mpi.simulation.chain import Chains


def _trace(number: int) -> None:
    """Start the trace of a round, counted from 1, or end it with 0."""
    if "MPI_TRACE" in os.environ:
        ctypes.CDLL(None).trace_switch(number)


def _rest(comm: Communicator) -> None:
    """Wait for the others without taking a core."""
    barrier = comm.mpi.Ibarrier()
    while not barrier.Test():
        time.sleep(0.001 * comm.size)


def _seconds(chains: Chains, steps: int) -> tuple[float, float]:
    """Of one step, by the wall clock and by the CPU's."""
    wall, cpu = time.perf_counter(), time.thread_time()
    for _ in range(steps):
        chains.advance()
    return (time.perf_counter() - wall) / steps, (time.thread_time() - cpu) / steps


def main() -> None:
    rounds, steps, shared_values, lone_values = json.loads(sys.argv[1])
    comm, results = world(), list[dict[str, Any]]()
    independent: dict[str, float] = {}
    backend = select_backend(shared_values["device"], comm)
    keep_freed_memory()
    with limited_threads(comm):
        prepare_kernels(backend, comm, dirac=False)
        shared = Chains.begin(Parameters(**shared_values), comm, backend, [1])
        # Cores can differ in speed, so two ranks take turns with the lone chain.
        lone = Chains.begin(Parameters(**lone_values), Communicator(), backend, [1]) if comm.rank < 2 else None
        if lone:
            lone.advance()  # the first step records the programs
        for number in range(1, rounds + 1):
            alone = _seconds(lone, steps) if comm.rank == number % 2 else None
            _rest(comm)
            alone_wall, alone_cpu = comm.allgather(alone)[number % 2]
            if lone and comm.size == 2:
                lone.advance()
                pace = sum(1 / wall for wall, _ in comm.allgather(_seconds(lone, steps)))  # of two independent chains
                independent = {"independent_wall": 1 / pace}
            if number == 1 or steps > 1:  # short steps would feel that the ranks have slept
                shared.advance()
            _trace(number)
            wall, _ = _seconds(shared, steps)
            _trace(0)
            results.append({"alone_wall": alone_wall, "alone_cpu": alone_cpu, "wall": wall} | independent)
    if comm.is_root:
        print(json.dumps(results))


if __name__ == "__main__":
    main()
