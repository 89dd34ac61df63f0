"""Join a rectangle of equal leaves by recursive bisection, with all the joins of one shape in one batch."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from flowgc_mpi.backend.base import Backend
from flowgc_mpi.fermions.join import Piece, join
from flowgc_mpi.fermions.ports import OPEN, Ports
from flowgc_mpi.lattice.geometry import Box, Pair


@cache
def bisect(box: Box, leaf: Pair) -> tuple[Box, Box]:
    """Halve a box of several leaves across its longer side."""
    counts = [box.extents[axis] // leaf[axis] for axis in (0, 1)]
    axis = 0 if counts[1] == 1 or (counts[0] > 1 and box.extents[0] >= box.extents[1]) else 1
    return box.cut(axis, counts[axis] // 2 * leaf[axis])


class JoinTree(NamedTuple):
    """Rectangles of `leaf`-sized regions, whose pieces the function `leaves` supplies.

    `leaves` takes the members (B,) of the batch and the positions (B, 2) in them, counted in leaves. `observe`, if
    given, sees each batch of pieces with its extents and positions. A leaf must be smaller than the period.
    """

    backend: Backend
    leaf: Pair
    leaves: Callable[[np.ndarray, np.ndarray], Piece]
    period: Pair = OPEN
    observe: Callable[[Pair, np.ndarray, Piece], None] | None = None

    def build(self, extents: Pair, count: int = 1, keep: Ports | None = None) -> Piece:
        """`count` rectangles with the given extents in sites, with the ports `keep` if there is more than one leaf."""
        return self._build(extents, np.arange(count), np.zeros((count, 2), int), keep)

    def build_box(self, box: Box) -> Piece:
        """One rectangle of member 0, in its own frame."""
        return self._build(box.extents, np.zeros(1, int), np.array([box.origin]) // self.leaf)

    def _halves(self, extents: Pair, members: np.ndarray, positions: np.ndarray) -> tuple[Piece, Piece]:
        """The two halves of rectangles at the given positions, in the rectangles' frame."""
        first, second = bisect(Box((0, 0), extents), self.leaf)
        further = positions + np.array(second.origin) // self.leaf
        if first.extents == second.extents:
            both = self._build(first.extents, np.tile(members, 2), np.concatenate([positions, further]))
            a, b = both.members(slice(len(members))), both.members(slice(len(members), None))
        else:
            a, b = self._build(first.extents, members, positions), self._build(second.extents, members, further)
        return a.at((0, 0), self.period), b.at(second.origin, self.period)

    def _build(self, extents: Pair, members: np.ndarray, positions: np.ndarray, keep: Ports | None = None) -> Piece:
        if extents == self.leaf:
            piece = self.leaves(members, positions)
        else:
            piece = join(self.backend, *self._halves(extents, members, positions), keep)
        if self.observe:
            self.observe(extents, positions, piece)
        return piece
