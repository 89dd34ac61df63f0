"""With more ranks than cores, a wall clock says nothing. So trace CPU times and messages, and replay them."""

from __future__ import annotations

import subprocess
import tempfile
from collections import defaultdict, deque
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.worker import measure

# An assumed network, of the kind that a cluster with InfiniBand has. A rank sends one message at a time.
LATENCY, BANDWIDTH = 2e-6, 10e9


class Traced(NamedTuple):
    """Seconds a step."""

    busiest: float  # the CPU time outside MPI of the rank that has most
    mean: float
    critical: float  # until the last rank is done, if each had a core
    megabytes: float  # sent by the rank that sends most
    results: dict[str, Any]


def critical_path(traces: list[list[list[str]]]) -> float:
    """Each rank runs until it needs a message that has not been sent. A broadcast is taken to be pipelined."""
    waiting = [deque(trace) for trace in traces]
    clocks, ports = [0.0] * len(traces), [0.0] * len(traces)
    arrivals: dict[tuple[int, int, str], deque[float]] = defaultdict(deque)
    while any(waiting):
        before = sum(map(len, waiting))
        for me, events in enumerate(waiting):
            while events:
                seconds, kind, peer, tag, size = events[0]
                tag = (
                    tag if tag.startswith("-2") or kind == "B" else ""
                )  # other messages between two ranks keep their order
                if kind == "R" and not arrivals[int(peer), me, tag]:
                    break
                events.popleft()
                clocks[me] += float(seconds)
                if kind == "R":
                    clocks[me] = max(clocks[me], arrivals[int(peer), me, tag].popleft())
                elif kind == "S":
                    ports[me] = max(ports[me], clocks[me]) + int(size) / BANDWIDTH
                    arrivals[me, int(peer), tag].append(ports[me] + LATENCY)
                elif kind == "B":
                    hops = (len(traces) - 1).bit_length()
                    arrivals[me, int(peer), tag].append(clocks[me] + hops * LATENCY + 2 * int(size) / BANDWIDTH)
        if sum(map(len, waiting)) == before:
            raise SystemExit("the trace has a receive that no send matches")
    return max(clocks)


def traced(steps: int, ranks: int, env: dict[str, str] | None = None, **values: Any) -> Traced:
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "trace.so")
        subprocess.run(
            ["mpicc", "-O2", "-shared", "-fPIC", Path(__file__).with_name("mpi_trace.c"), "-o", library], check=True
        )
        settings = {"LD_PRELOAD": str(library), "MPI_TRACE": f"{folder}/trace", "OMPI_MCA_mpi_yield_when_idle": "1"}
        results = measure(steps, ranks, settings | (env or {}), device="cpu", **values)
        traces = [
            [line.split() for line in Path(f"{folder}/trace.{rank}").read_text().splitlines()] for rank in range(ranks)
        ]
    own = [sum(float(event[0]) for event in trace) / steps for trace in traces]
    sent = max(sum(int(event[4]) for event in trace if event[1] in "SB") for trace in traces) / steps / 1e6
    return Traced(max(own), sum(own) / ranks, critical_path(traces) / steps, sent, results)
