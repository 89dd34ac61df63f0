"""One chain on many ranks: measured on up to 16, and predicted beyond."""

from __future__ import annotations

import math
from statistics import median

from tabulation import table

from benchmarks.replay import BANDWIDTH, LATENCY, spread, traced
from benchmarks.worker import in_turn, measure
from flowgc_mpi.fermions.reduction import Node, join_work, node_of
from flowgc_mpi.lattice.geometry import Box, partition

_NO_SCALAPACK = {"FLOWGC_SCALAPACK": "none"}


def two_ranks(device: str) -> None:
    """The five-level step at 128² on two ranks by the wall clock, and the same by a trace (2 minutes)."""
    rounds = in_turn(150, 3, 2, {"device": device}, {})
    print(f"two ranks are {spread((one['alone_wall'] / one['wall'] for one in rounds), 2)} times as fast as one")
    shares = [one.critical / one.wall for one in traced(50, 3, 2, {})]
    print(f"their critical path is {spread(shares, 2)} of the wall clock")


def ranks(device: str) -> None:
    """The five-level step on 16 ranks, by each rank's CPU time and by the critical path (6 minutes)."""
    rows = []
    for size, count, steps, env in [(128, 24, 4, {}), (512, 9, 1, {}), (512, 5, 1, _NO_SCALAPACK)]:
        rounds = traced(count, steps, 16, {"size": size}, env=env)
        by_busiest = spread(one.alone / one.busiest for one in rounds)
        by_path = spread(one.alone / one.critical for one in rounds)
        rows.append(
            [f"{size}², no ScaLAPACK" if env else f"{size}²", by_busiest, by_path, f"{rounds[0].megabytes:.0f}"]
        )
    print(table(["16 ranks", "Gain by the busiest rank", "Gain by the critical path", "MB that a rank sends"], rows))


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

    shared_rate = (median(one.critical for one in traced(5, 1, 16, {"size": 512})) - seconds(512, 16, 0.0)) / _parts(
        512, 16
    )[2]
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
