"""Time one chain in a process of its own, on any number of ranks. It takes and prints JSON."""

from __future__ import annotations

import ctypes
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import psutil

import flowgc_mpi
from flowgc_mpi.backend.allocator import keep_freed_memory
from flowgc_mpi.backend.select import prepare_kernels, select_backend
from flowgc_mpi.parallel.communicator import world
from flowgc_mpi.parallel.threads import limited_threads
from flowgc_mpi.simulation.chain import Chains
from flowgc_mpi.simulation.parameters import Parameters

PHYSICS = {"size": 128, "beta": 8.45, "m0": 0.0, "thermalize": 1}


def measure(steps: int, ranks: int = 1, env: dict[str, str] | None = None, **values: Any) -> dict[str, Any]:
    """Start a worker. With `sources` among the values, it also measures its last field."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, __file__, json.dumps([steps, PHYSICS | values])]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, env=os.environ | (env or {})).stdout)


def _trace(on: int) -> None:
    if "MPI_TRACE" in os.environ:
        ctypes.CDLL(None).trace_switch(on)


def main() -> None:
    steps, values = json.loads(sys.argv[1])
    parameters, comm = Parameters(**values), world()
    backend = select_backend(parameters.device, comm)
    keep_freed_memory()
    results: dict[str, Any] = {"seconds": [], "cpu_seconds": [], "rows": [], "resident": []}
    with limited_threads(comm):
        prepare_kernels(backend, comm, dirac=False)
        chains = Chains.begin(parameters, comm, backend, [1])
        while chains.steps[0] < 0:
            chains.advance()
        comm.allgather(None)
        _trace(1)
        for _ in range(steps):
            started = time.perf_counter(), time.thread_time()
            results["rows"] += chains.advance()
            results["seconds"].append(time.perf_counter() - started[0])
            results["cpu_seconds"].append(time.thread_time() - started[1])
            results["resident"].append(psutil.Process().memory_info().rss)
        _trace(0)
    if "sources" in values:
        flowgc_mpi.measure(chains.state.links[0], parameters.m0, full=True, sources=parameters.sources, device="cpu")
    # getrusage would report the peak of the process that started this one, if that was higher.
    (peak,) = (line.split()[1] for line in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in line)
    results["peak"] = max(comm.allgather(1024 * int(peak)))
    if comm.is_root:
        print(json.dumps(results | {"n1": chains.parameters.n1}))


if __name__ == "__main__":
    main()
