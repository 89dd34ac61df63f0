"""One chain on many ranks: measured on up to 16, and predicted beyond."""

from __future__ import annotations

import math
from statistics import fmean, median

from tabulation import table

from benchmarks.replay import BANDWIDTH, LATENCY, traced
from benchmarks.worker import measure
from flowgc_mpi.fermions.reduction import Node, join_work, node_of
from flowgc_mpi.lattice.geometry import Box, partition

ROUNDS = 3
_NO_SCALAPACK = {"FLOWGC_SCALAPACK": "none"}


def ranks(device: str) -> None:
    """The five-level step on 2 and 16 ranks, by each rank's CPU time and by the critical path (5 minutes)."""
    cases = [(128, 2, {}), (128, 16, {}), (512, 16, {}), (512, 16, _NO_SCALAPACK)]
    rows, walls = [], []
    for size, count, env in cases:
        steps, gains = 20 if size == 128 else 2, []
        for _ in range(ROUNDS if count == 2 else 1):  # in turn, so that a drift of the machine cancels
            one, many = fmean(measure(steps, size=size)["cpu_seconds"]), traced(steps, count, env, size=size)
            gains.append((one / many.busiest, one / many.critical, many.megabytes))
            if count == 2:
                walls.append(many.critical / fmean(many.results["seconds"]))
        busiest, critical, sent = map(median, zip(*gains, strict=True))
        rows.append(
            [f"{size}²", f"{count}" + ", no ScaLAPACK" * bool(env), f"{busiest:.1f}", f"{critical:.1f}", f"{sent:.0f}"]
        )
    print(
        table(
            ["Lattice", "Ranks", "Gain by the busiest rank", "Gain by the critical path", "MB that a rank sends"], rows
        )
    )
    print(f"on two ranks the critical path is {median(walls):.2f} of the wall clock")


def memory(device: str) -> None:
    """Two five-level steps at 1024² on 1, 4 and 16 ranks (4 minutes)."""
    rows = []
    for count in (1, 4, 16):
        results = measure(2, count, {"OMPI_MCA_mpi_yield_when_idle": "1"}, size=1024, thermalize=0, device="cpu")
        rows.append([count, f"{results['peak'] / 1e9:.2f}", f"{results['rows'][-1]['log_det']:.6f}"])
    print(table(["Ranks", "Peak GB of a rank", "ln det D after two steps"], rows))


def _path(node: Node) -> list[Node]:
    return [node, *_path(node.halves[0])] if node.halves else []


def _parts(size: int, count: int) -> tuple[float, float, float, float]:
    """On one rank's way: its cells, the multiplications in its patch and in shared joins, and the messages' time."""
    cells = size // 32
    every = _path(
        node_of(partition(Box((0, 0), (cells, cells)), range(cells * cells)), (32, 32), (16, 16), (size, size))
    )
    shared = _path(node_of(partition(Box((0, 0), (cells, cells)), range(count)), (32, 32), (16, 16), (size, size)))

    def work(node: Node) -> float:
        return join_work(len(node.seam.inner_a), len(node.ports.links))

    in_patch = sum(2**level * work(node) for level, node in enumerate(every[len(shared) :]))
    network = 0.0
    for node in shared:  # each worker gets the second factor of every product, from all the others
        inner, outer = len(node.seam.inner_a), len(node.ports.links)
        entries = 3 * inner**2 + 3 * inner * outer if outer else 2 * inner**2
        network += 16 * entries / BANDWIDTH + (24 if outer else 6) * len(node.workers) * (LATENCY + 1.5e-5)
    return cells * cells / count, in_patch, sum(work(node) / len(node.workers) for node in shared), network


def prediction(device: str) -> None:
    """A prediction for 64 to 1024 ranks, from the times on one and on 16 (2 minutes)."""
    fixed = median(measure(30, size=8, domain=4, block=4)["cpu_seconds"])
    small, large = (median(measure(steps, size=size)["cpu_seconds"]) - fixed for size, steps in ((128, 20), (512, 3)))
    rate = (large - 16 * small) / (_parts(512, 1)[1] - 16 * _parts(128, 1)[1])
    per_cell = (small - rate * _parts(128, 1)[1]) / 16

    def seconds(size: int, count: int, shared_rate: float) -> float:
        cells, in_patch, shared, network = _parts(size, count)
        return (
            fixed + per_cell * cells + rate * in_patch + shared_rate * shared + network + 8 * LATENCY * math.log2(count)
        )

    shared_rate = (traced(2, 16, size=512).critical - seconds(512, 16, 0.0)) / _parts(512, 16)[2]
    print(
        f"{fixed * 1e3:.1f} ms fixed, {per_cell * 1e3:.2f} ms a cell, "
        f"{8e-9 / rate:.0f} GFlop/s in a patch's joins, and ",
        end="",
    )
    print(f"{8e-9 / shared_rate:.0f} GFlop/s for each worker of a shared join, waits included\n")
    counts = (16, 64, 256, 1024)
    rows = [
        [
            f"{size}²",
            *(
                f"{seconds(size, 1, 0) / seconds(size, n, shared_rate):.0f}" if n <= (size // 32) ** 2 else ""
                for n in counts
            ),
        ]
        for size in (512, 1024, 2048)
    ]
    print(table(["Predicted gain", *(f"{count} ranks" for count in counts)], rows))
