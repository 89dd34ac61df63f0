"""Time one chain in a process of its own, on any number of ranks. It takes and prints JSON."""

from __future__ import annotations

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
from flowgc_mpi.parameters.parameters import Parameters
from flowgc_mpi.simulation.chain import Chains

PHYSICS = {"size": 128, "beta": 8.45, "m0": 0.0, "thermalize": 1, "algorithm": "flowgc"}


def launch(script: str, argument: Any, ranks: int, env: dict[str, str] | None = None) -> Any:
    """Run a script of this folder that takes and prints JSON."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, Path(__file__).with_name(script), json.dumps(argument)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, env=os.environ | (env or {})).stdout)


def measure(steps: int, ranks: int = 1, env: dict[str, str] | None = None, **values: Any) -> dict[str, Any]:
    """Start a worker. With `sources` among the values, it also measures its last field."""
    return launch("worker.py", [steps, PHYSICS | values], ranks, env)


def in_turn(
    rounds: int, steps: int, ranks: int, values: dict[str, Any], lone: dict[str, Any], env: dict[str, str] | None = None
) -> list[dict[str, float]]:
    """The seconds of a step in each round, on the ranks and on one. `lone` has what differs for that one."""
    values = PHYSICS | {"thermalize": 0, "device": "cpu"} | values
    return launch("pairs.py", [rounds, steps, values, values | lone], ranks, env)


def peak_memory() -> int:
    """In bytes. getrusage would report the peak of the process that started this one, if that was higher."""
    (peak,) = (line.split()[1] for line in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in line)
    return 1024 * int(peak)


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
        for _ in range(steps):
            started = time.perf_counter(), time.thread_time()
            results["rows"] += chains.advance()
            results["seconds"].append(time.perf_counter() - started[0])
            results["cpu_seconds"].append(time.thread_time() - started[1])
            results["resident"].append(psutil.Process().memory_info().rss)
    if "sources" in values:
        flowgc_mpi.measure(chains.state.links[0], parameters.m0, full=True, sources=parameters.sources, device="cpu")
    results["peak"] = max(comm.allgather(peak_memory()))
    if comm.is_root:
        print(json.dumps(results | {"n1": chains.parameters.n1}))


if __name__ == "__main__":
    main()
