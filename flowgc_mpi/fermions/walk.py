"""Visit each leaf of a join tree with the exact matrix of everything around it.

The surrounding of a child is its parent's surrounding joined with its sibling. So a depth-first walk that joins the
updated leaves on its way back costs a few determinants in all.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from flowgc_mpi.backend.base import Backend
from flowgc_mpi.fermions.join import Piece, join, restrict
from flowgc_mpi.fermions.ports import boundary
from flowgc_mpi.fermions.tree import JoinTree, bisect
from flowgc_mpi.lattice.geometry import Box, Pair


class Walk:
    """A window of square leaves. Its directions close with the given period, or else have a Dirichlet boundary.

    `leaves` holds the pieces row by row. `update(box, piece, surrounding)` is called for each leaf inside `active`,
    and returns the leaf's new piece.
    """

    def __init__(
        self,
        backend: Backend,
        leaves: Piece,
        leaf: int,
        extents: Pair,
        period: Pair,
        active: Box,
        update: Callable[[Box, Piece, Piece], Piece],
    ) -> None:
        self._backend, self._period, self._active, self._update = backend, period, active, update
        self._window, self._leaf = Box((0, 0), extents), (leaf, leaf)
        self._built: dict[Box, Piece] = {}

        def gather(_: np.ndarray, positions: np.ndarray) -> Piece:
            return leaves.members(backend.constant(positions @ (extents[1] // leaf, 1)))

        self._gather = gather

    def run(self, backwards: bool) -> None:
        """Visit the leaves in a fixed order, or in exactly its reverse."""
        self._visit(self._window, None, backwards, needed=False)
        self._built.clear()

    def _remember(self, extents: Pair, positions: np.ndarray, pieces: Piece) -> None:
        for index, (x0, x1) in enumerate((positions * self._leaf).tolist()):
            self._built[Box((x0, x1), extents)] = pieces.members(slice(index, index + 1))

    def _unvisited(self, box: Box) -> Piece:
        """The piece of a box before its update. Building it also builds all that lies inside it."""
        if box not in self._built:
            JoinTree(self._backend, self._leaf, self._gather, self._period, self._remember).build_box(box)
        return self._built[box].at(box.origin, self._period)

    def _surround(self, box: Box, outside: Piece | None, sibling: Piece) -> Piece:
        ports = boundary(box, self._period)
        return (
            restrict(self._backend, sibling, ports) if outside is None else join(self._backend, sibling, outside, ports)
        )

    def _visit(self, box: Box, outside: Piece | None, backwards: bool, needed: bool) -> Piece | None:
        """Update the leaves of a box that meets the active region. Return its new piece, if that is `needed`."""
        if box.extents == self._leaf:
            assert outside is not None
            return self._update(box, self._unvisited(box), outside)
        halves = bisect(box, self._leaf)
        early, late = halves[::-1] if backwards else halves
        if not early.meets(self._active):
            early, late = late, early
        go_on = late.meets(self._active)
        second: Piece | None = self._unvisited(late)
        first = self._visit(early, self._surround(early, outside, self._unvisited(late)), backwards, needed or go_on)
        if go_on:
            assert first is not None
            second = self._visit(late, self._surround(late, outside, first), backwards, needed)
        if not needed:
            return None
        assert first is not None and second is not None
        # Joining in a fixed order gives each box one order of ports, whatever the direction of the walk.
        return join(self._backend, *((first, second) if early is halves[0] else (second, first)))
