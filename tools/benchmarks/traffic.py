"""Count the work and the messages of a five-level step, and predict its scaling from them."""

from __future__ import annotations

import math
from statistics import median

from tabulation import table

from benchmarks.worker import join_flops, measure
from flowgc_mpi.lattice.geometry import Box, Pair, Partition, partition

# An assumed network, of the kind that a cluster with InfiniBand has.
LATENCY, BANDWIDTH = 2e-6, 10e9
CELL = 32


def _ports(cells: Pair, size: int) -> int:
    """A direction that a box spans is closed, and has no ports."""
    n0, n1 = (CELL * count for count in cells)
    return 2 * n1 * (n0 < size) + 2 * n0 * (n1 < size)


def _reduction(node: Partition, size: int) -> tuple[float, float]:
    """The operations of the joins above the tiles, and the bytes received, along the path of rank 0."""
    if not node.halves:
        return 0.0, 0.0
    a, b, whole = (_ports(part.box.extents, size) for part in (*node.halves, node))
    n, (flops, received) = (a + b - whole) // 2, _reduction(node.halves[0], size)
    if whole == 0:  # the partner makes half of K, and sends it
        return flops + join_flops(n, 0, 0) - 4 * n**3, received + 24 * n * n
    return flops + join_flops(n, a - n, b - n), received + 16 * b * b


def _tree(size: int, ranks: int) -> Partition:
    return partition(Box((0, 0), (size // CELL,) * 2), range(ranks))


def _tile_flops(cells: Pair, size: int) -> float:
    """The joins from cells up to a tile."""
    if cells == (1, 1):
        return 0.0
    half = partition(Box((0, 0), cells), range(2)).halves[0].box.extents
    a, whole = _ports(half, size), _ports(cells, size)
    return 2 * _tile_flops(half, size) + join_flops(a - whole // 2, whole // 2, whole // 2)


def traffic(device: str) -> None:
    """Bytes, messages and arithmetic on 4 and 16 ranks, and a prediction up to 256 (2 minutes)."""
    counts = {ranks: measure(8, ranks, counted=True, device="cpu")["counts"] for ranks in (1, 4, 16)}
    cell_flops = (counts[1][0]["flops"] - _tile_flops((4, 4), 128)) / 16

    def flops_of_rank_0(size: int, ranks: int) -> tuple[float, float]:
        """In its cells, and in the joins above them."""
        tile = _tree(size, ranks).boxes()[0]
        return tile.volume * cell_flops, _tile_flops(tile.extents, size) + _reduction(_tree(size, ranks), size)[0]

    def span(ranks: int, name: str, unit: float) -> str:
        values = [rank.get(name, 0) / unit for rank in counts[ranks]]
        return f"{min(values):.3g} to {max(values):.3g}"

    rows = [
        [ranks, span(ranks, "flops", 1e9), f"{sum(flops_of_rank_0(128, ranks)) / 1e9:.3g}"]
        + [span(ranks, name, unit) for name, unit in (("messages", 1), ("bytes", 1e6))]
        + [f"{counts[ranks][0]['collectives']:.0f}"]
        for ranks in (4, 16)
    ]
    print("Counted for each rank, in one step at 128²:\n")
    print(table(["Ranks", "GFlop", "Model's GFlop on rank 0", "Messages sent", "MB sent", "Collectives"], rows))

    # One rank's times on three lattices give the fixed cost, the cost of a cell, and the rate of the large joins.
    fixed = median(measure(50, size=8, domain=4, block=4)["seconds"])
    small, large = (median(measure(steps, size=size)["seconds"]) - fixed for size, steps in ((128, 30), (512, 3)))
    (_, top_small), (_, top_large) = flops_of_rank_0(128, 1), flops_of_rank_0(512, 1)
    per_flop = (large - 16 * small) / (top_large - 16 * top_small)
    per_cell, quietest = (small - per_flop * top_small) / 16, min(counts[16], key=lambda rank: rank["bytes"])

    def predicted(size: int, ranks: int) -> tuple[float, float, float]:
        """The seconds of a step, and those of them that are spent in the reduction's joins and in messages."""
        tree = _tree(size, ranks)
        tile, (flops, received) = tree.boxes()[0], _reduction(tree, size)
        messages = quietest["messages"] + (2 + quietest["collectives"]) * math.log2(ranks)
        network = (ranks > 1) * (messages * LATENCY + (received + quietest["bytes"] * max(tile.extents)) / BANDWIDTH)
        local = fixed + per_cell * tile.volume + per_flop * _tile_flops(tile.extents, size)
        return local + per_flop * flops + network, per_flop * flops, network

    print(
        f"Predicted from {fixed * 1e3:.1f} ms fixed, {per_cell * 1e3:.2f} ms a cell, {1e-9 / per_flop:.0f} GFlop/s:\n"
    )
    rows = []
    for kind, size, ranks in [("strong", 512, 4**k) for k in range(5)] + [("weak", 64 * 2**k, 4**k) for k in range(5)]:
        seconds, joins, network = predicted(size, ranks)
        speed_up = f"{predicted(size, 1)[0] / seconds:.1f}"
        rows.append(
            [kind, size, ranks, f"{seconds:.3g}", speed_up, f"{joins / seconds:.0%}", f"{network / seconds:.1%}"]
        )
    print(
        table(["Scaling", "L", "Ranks", "Seconds a step", "Speed-up", "In the reduction's joins", "In messages"], rows)
    )
