"""With more ranks than cores, a wall clock says nothing. So trace CPU times and messages, and replay them."""

from __future__ import annotations

import subprocess
import tempfile
from collections import defaultdict, deque
from collections.abc import Iterable
from pathlib import Path
from statistics import quantiles
from typing import Any, NamedTuple

from benchmarks.worker import in_turn

# An assumed network, of the kind that a cluster with InfiniBand has. A rank sends one message at a time.
LATENCY, BANDWIDTH = 2e-6, 10e9


class Round(NamedTuple):
    """Seconds a step."""

    alone: float  # the CPU time of the chain on one rank
    outside: list[float]  # each rank's CPU time outside MPI
    critical: float  # until the last rank is done, if each had a core
    wall: float
    megabytes: float  # sent by the rank that sends most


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
                if not tag.startswith("-2"):  # all but broadcasts keep their order between two ranks
                    tag = ""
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


def _replayed(times: dict[str, float], files: list[Path], steps: int) -> Round:
    traces = [[line.split() for line in file.read_text().splitlines()] for file in files]
    outside = [sum(float(event[0]) for event in trace) / steps for trace in traces]
    sent = max(sum(int(event[4]) for event in trace if event[1] in "SB") for trace in traces)
    return Round(times["alone_cpu"], outside, critical_path(traces) / steps, times["wall"], sent / steps / 1e6)


def traced(
    rounds: int,
    steps: int,
    ranks: int,
    values: dict[str, Any],
    lone: dict[str, Any] | None = None,
    env: dict[str, str] | None = None,
) -> list[Round]:
    """`in_turn`, with a trace of each round."""
    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).with_name("mpi_trace.c")
        library = Path(folder, "trace.so")
        subprocess.run(["mpicc", "-O2", "-shared", "-fPIC", source, "-o", library], check=True)
        settings = {"LD_PRELOAD": str(library), "MPI_TRACE": f"{folder}/trace", "OMPI_MCA_mpi_yield_when_idle": "1"}
        timed = in_turn(rounds, steps, ranks, values, lone or {}, settings | (env or {}))
        return [
            _replayed(times, [Path(folder, f"trace.{number}.{rank}") for rank in range(ranks)], steps)
            for number, times in enumerate(timed, 1)
        ]


def gain_by_busiest(rounds: list[Round]) -> float:
    """Over all the rounds. The busiest rank of a single one is often just that which met a slow moment."""
    totals = map(sum, zip(*(one.outside for one in rounds), strict=True))
    return sum(one.alone for one in rounds) / max(totals)


def spread(values: Iterable[float], digits: int = 1) -> str:
    """The median, and the range of the middle half."""
    low, middle, high = (f"{value:.{digits}f}" for value in quantiles(values, method="inclusive"))
    return f"{middle} ({low} to {high})"
