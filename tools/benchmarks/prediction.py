"""A model of the five-level step on more ranks than can be traced, from parts that are measured."""

from __future__ import annotations

import math
from statistics import median
from typing import NamedTuple

from tabulation import table

from benchmarks.replay import BANDWIDTH, LATENCY, traced
from benchmarks.unit import chains_of, in_lu, lu_seconds
from flowgc_mpi.backend.shared import CYCLE, SMALLEST_DISTRIBUTED_LU
from flowgc_mpi.joins.ports import Form
from flowgc_mpi.joins.reduction import Node, join_work, node_of
from flowgc_mpi.lattice.geometry import Box, partition

_CELL, _BLOCK = 32, 16
_MESSAGE = LATENCY + 1.5e-5  # seconds, with Python's part in it


class Way(NamedTuple):
    """What lies on the way from a rank's cells to the root. Work is counted in complex multiplications."""

    cells: float
    work: float
    entries: float  # of the matrices that a worker gets from the others; more workers do not make them fewer
    network: float  # seconds


def _nodes(size: int, parts: int) -> list[Node]:
    """From the root down to one of so many parts."""
    grid = Box((0, 0), (size // _CELL,) * 2)
    node, nodes = node_of(partition(grid, range(parts)), (_CELL, _CELL), (_BLOCK, _BLOCK), (size, size), Form()), []
    while node.halves:
        nodes.append(node)
        node = node.halves[0]
    return nodes


def _sizes(node: Node) -> tuple[int, int]:
    return len(node.seam.inner_a), len(node.ports.links)


def way_of(size: int, ranks: int) -> Way:
    cells, above = (size // _CELL) ** 2, _nodes(size, ranks)
    in_patch = _nodes(size, cells)[len(above) :]
    work = sum(2**depth * join_work(*_sizes(node)) for depth, node in enumerate(in_patch))
    entries, network = 0, 8 * LATENCY * math.log2(ranks)  # the sums over all ranks
    for node in above:
        inner, outer = _sizes(node)
        workers = len(node.workers)
        # One worker factorises K, or under ScaLAPACK each panel of it, and again each panel of its inverse.
        serial = inner**3 / 3 if inner < SMALLEST_DISTRIBUTED_LU else (2 if outer else 1) * CYCLE * inner**2 / 2
        work += serial + (join_work(inner, outer) - serial) / workers
        if workers > 1:  # each gets the second factor of every product, and the panels
            entries += 3 * inner**2 + 3 * inner * outer if outer else 2 * inner**2
            network += (24 if outer else 6) * workers * _MESSAGE
    return Way(cells / ranks, work, entries, network + 16 * entries / BANDWIDTH)


class Model(NamedTuple):
    """Seconds for a step, a cell, a multiplication, and the copying and waiting that a shared entry brings."""

    fixed: float
    cell: float
    work: float
    entry: float = 0.0

    def seconds(self, size: int, ranks: int) -> float:
        way = way_of(size, ranks)
        return self.fixed + self.cell * way.cells + self.work * way.work + self.entry * way.entries + way.network

    def gain(self, size: int, ranks: int) -> float:
        return self.seconds(size, 1) / self.seconds(size, ranks)


def _one_rank() -> Model:
    """From a step on 8², which is all overhead, and steps on 128² and 512²."""
    chains = {
        "8": chains_of(size=8, domain=4, block=4),
        "128": chains_of(),
        "512": chains_of(size=512, determinant="whole", thermalize=0),
    }
    unit = median(lu_seconds() for _ in range(5))
    fixed, small, large = (unit * lu for lu in in_lu({name: one.advance for name, one in chains.items()}, 5).values())
    first, second = way_of(128, 1), way_of(512, 1)
    growth = second.cells / first.cells
    work = (large - fixed - growth * (small - fixed)) / (second.work - growth * first.work)
    return Model(fixed, (small - fixed - work * first.work) / first.cells, work)


def _traced_gain(size: int, ranks: int) -> float:
    return median(one.alone / one.critical for one in traced(7, 1, ranks, {"size": size, "determinant": "whole"}))


def prediction(device: str) -> None:
    """A prediction for 64 to 1024 ranks, from the times on one and on 16, and checks of it (6 minutes)."""
    model = _one_rank()
    on_sixteen = model.seconds(512, 1) / _traced_gain(512, 16)
    model = model._replace(entry=(on_sixteen - model.seconds(512, 16)) / way_of(512, 16).entries)
    print(f"{model.fixed * 1e3:.1f} ms a step, {model.cell * 1e3:.2f} ms a cell, ", end="")
    print(f"{8e-9 / model.work:.0f} GFlop/s in the joins, and {model.entry * 1e9:.0f} ns for a shared entry")
    for size, ranks in ((256, 16), (512, 32)):
        print(f"{size}² on {ranks} ranks: predicted {model.gain(size, ranks):.1f}, ", end="")
        print(f"traced {_traced_gain(size, ranks):.1f}", flush=True)
    counts, rows = (16, 64, 256, 1024), []
    for size in (512, 1024, 2048):
        gains = (f"{model.gain(size, ranks):.0f}" if ranks <= (size // _CELL) ** 2 else "" for ranks in counts)
        rows.append([f"{size}²", *gains])
    print(table(["Predicted gain", *(f"{ranks} ranks" for ranks in counts)], rows))
