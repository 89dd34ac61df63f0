"""The joins above the ranks' patches. The ranks under a node of the tree share its join. Everything is collective."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from flowgc_mpi.backend.algebra import Formula
from flowgc_mpi.backend.base import Array
from flowgc_mpi.backend.shared import evaluate_shared
from flowgc_mpi.backend.slabs import Mover, Slabs, evenly
from flowgc_mpi.joins.ports import Form, Ports, Seam, in_form, placed, seam_between
from flowgc_mpi.joins.tree import SITE, region_of
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.geometry import Pair, Partition

# A rank is worth its messages only if it gets this many complex multiplications, and this many rows of K.
LEAST_WORK, FEWEST_ROWS = 8e6, 16


def join_work(inner: int, outer: int) -> float:
    """About how many complex multiplications a join takes."""
    return 4 / 3 * inner**3 if outer == 0 else 2.5 * inner**3 + 1.5 * inner**2 * outer + inner * outer**2 / 2


@dataclass(frozen=True, eq=False)
class Node:
    """A rank's patch, or the join of two nodes. The `workers` make its matrix, and hold it."""

    ranks: range
    workers: range
    ports: Ports
    seam: Seam | None = None
    halves: tuple[Node, ...] = ()


@cache
def node_of(partition: Partition, cell: Pair, unit: Pair, size: Pair, form: Form) -> Node:
    """The tree of a lattice of the given size, whose patches are cut between units first."""
    if not partition.halves:
        patch = partition.box.scaled(cell)
        ports = placed(region_of(patch.extents, unit, size).ports, patch.origin, size)
        return Node(partition.ranks, partition.ranks, ports)
    first, second = (node_of(half, cell, unit, size, form) for half in partition.halves)
    seam, ports = seam_between(first.ports, second.ports)
    seam, ranks = in_form(seam, form), partition.ranks
    inner, outer = len(seam.inner_a), len(seam.outer_a) + len(seam.outer_b)
    count = max(1, min(len(ranks), inner // FEWEST_ROWS, int(join_work(inner, outer) / LEAST_WORK)))
    # Workers from the middle of the ranks are others on each level, so no rank gets all the small joins.
    start = (len(ranks) - count + 1) // 2
    return Node(ranks, ranks[start : start + count], ports, seam, (first, second))


class Reduction:
    """This rank's way from its patch to the root. Matrices of the patch are (..., rows, columns)."""

    def __init__(self, lattice: Lattice, form: Form, unit: Pair = SITE) -> None:
        self._comm, self._channels = lattice.comm, form.channels
        self._mover = Mover(lattice.comm, lattice.backend)
        node = node_of(lattice.partition, lattice.cell, unit, lattice.size, form)
        self.path: list[Node] = []
        while node.halves:
            self.path.insert(0, node)
            node = node.halves[self._side(node)]
        self._patch = node

    def _side(self, node: Node) -> int:
        return int(self._comm.rank in node.halves[1].ranks)

    def up(
        self, formula: Formula, patch: Array, square: bool, given: list[list[Slabs]] | None = None
    ) -> tuple[list[list[Slabs]], Array]:
        """Apply a formula to the matrices of each node's halves, and to what is `given` for the node.

        Its first result is the node's matrix, which is `square` or as wide as the patch's. Returns the other results at
        each node, and this rank's part of the joins' ln det.
        """
        (*batch, rows, columns), kept = patch.shape, []
        own = Slabs(evenly(self._patch.workers, rows), patch.reshape(math.prod(batch), rows, columns).swapaxes(0, 1))
        log_det = self._mover.backend.xp.zeros(math.prod(batch), complex)
        for node, more in zip(self.path, given or [[]] * len(self.path), strict=True):
            sibling = node.halves[1 - self._side(node)]
            ports = len(sibling.ports.links) * self._channels
            other = self._mover.empty(evenly(sibling.workers, ports), math.prod(batch), ports if square else columns)
            pair = (other, own) if self._side(node) else (own, other)
            (own, *rest), part = evaluate_shared(self._mover, node.workers, formula, node.seam, *pair, *more)
            kept.append(rest)
            log_det = log_det + part
        return kept, log_det.reshape(batch)

    def down(self, formula: Formula, batch: tuple[int, ...], columns: int, given: list[list[Slabs]]) -> Array:
        """Apply a formula that gives the matrices of a node's halves from its own. Returns that of the patch.

        The root has no ports, so its matrix has no rows.
        """
        root = self.path[-1] if self.path else self._patch
        own = self._mover.empty(evenly(root.workers, 0), math.prod(batch), columns)
        for node, more in zip(reversed(self.path), reversed(given), strict=True):
            both, _ = evaluate_shared(self._mover, node.workers, formula, node.seam, own, *more)
            handed = [self._mover.move(matrix, half.workers) for matrix, half in zip(both, node.halves, strict=True)]
            own = handed[self._side(node)]
        return own.local.swapaxes(0, 1).reshape(*batch, own.rows, own.columns)

    def total(self, part: Array) -> np.ndarray:
        """The sum of the ranks' parts, with the same bits on each."""
        parts = np.zeros((self._comm.size, *part.shape), complex)
        parts[self._comm.rank] = self._mover.backend.to_host(part)
        return self._comm.sum(parts).sum(axis=0)
