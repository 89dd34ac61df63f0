"""Time one chain in a process of its own, on any number of ranks. It takes and prints JSON."""

from __future__ import annotations

import json
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path
from typing import Any

import psutil

from flowgc_mpi.backend.base import Backend, Seam
from flowgc_mpi.backend.select import select_backend
from flowgc_mpi.fermions.determinant import log_det
from flowgc_mpi.parallel.communicator import Communicator, world
from flowgc_mpi.parallel.threads import limited_threads
from flowgc_mpi.simulation.chain import Chain
from flowgc_mpi.simulation.parameters import Parameters

PHYSICS = {"size": 128, "beta": 8.45, "m0": 0.0, "thermalize": 2}


def measure(steps: int, ranks: int = 1, counted: bool = False, **values: Any) -> dict[str, Any]:
    """Start a worker. `counted` counts each rank's arithmetic and messages, which spoils the times."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, __file__, json.dumps([steps, counted, PHYSICS | values])]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def join_flops(n: int, p: int, q: int) -> float:
    """Real operations of a join with n shared ports and p and q outer ones, at 8 for each complex multiply-add."""
    if p + q == 0:
        return 8 * 4 / 3 * n**3
    return 8 * (2 * n**3 + 2 * n * n * (p + q) + n * (p + q) ** 2 / 2)


def _seam_flops(seam: Seam) -> float:
    return join_flops(len(seam.inner_a), len(seam.outer_a), len(seam.outer_b))


def _count(backend: Backend, comm: Communicator) -> Counter[str]:
    counts: Counter[str] = Counter()

    def watch(owner: object, name: str, amounts: Any) -> None:
        method = getattr(owner, name)
        setattr(owner, name, lambda *arguments: (counts.update(amounts(*arguments)), method(*arguments))[1])

    def recipe_flops(links: Any, _: Any, recipe: Any) -> dict[str, float]:
        return {"flops": len(links) * sum(_seam_flops(entry) for entry in recipe.entries if isinstance(entry, Seam))}

    watch(backend, "blocks", recipe_flops)
    watch(backend, "join", lambda a, b, seam: {"flops": len(a) * _seam_flops(seam)})
    watch(backend, "seam_rows", lambda a, b, seam, rows: {"flops": 8 * len(rows) * len(seam.inner_a) ** 2})
    watch(backend, "log_det", lambda k: {"flops": 8 / 3 * k.shape[1] ** 3})
    watch(comm, "exchange", lambda sends, _: {"messages": len(sends), "bytes": sum(data.nbytes for _, data in sends)})
    watch(comm, "trade", lambda _, header: {"messages": 1, "bytes": sum(part.nbytes for part in header)})
    for name in ("sum", "broadcast"):
        watch(comm, name, lambda _: {"collectives": 1})
    return counts


def main() -> None:
    steps, counted, values = json.loads(sys.argv[1])
    parameters, comm = Parameters(**values), world()
    backend = select_backend(parameters.device, comm)
    counts = _count(backend, comm) if counted else Counter()
    found: dict[str, Any] = {"seconds": [], "rows": [], "resident": [], "determinant": []}
    with limited_threads(comm):
        chain = Chain(parameters, comm, backend).begin(seed=1)
        while chain.step < 0:
            chain.advance()
        counts.clear()
        for _ in range(steps):
            started = time.perf_counter()
            found["rows"].append(chain.advance())
            found["seconds"].append(time.perf_counter() - started)
            found["resident"].append(psutil.Process().memory_info().rss)
        found["counts"] = comm.allgather({name: total / steps for name, total in counts.items()})
        # getrusage would report the peak of the process that started this one, if that was higher.
        (peak,) = (line.split()[1] for line in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in line)
        found["peak"] = max(comm.allgather(1024 * int(peak)))
        for _ in range(min(steps, 15)):
            counts.clear()
            started = time.perf_counter()
            log_det(chain.lattice, chain.state.links, parameters.m0)
            found["determinant"].append(time.perf_counter() - started)
    if comm.is_root:
        print(json.dumps(found | {"determinant_flops": counts["flops"], "n1": chain.parameters.n1}))


if __name__ == "__main__":
    main()
