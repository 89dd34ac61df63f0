"""Visit each domain of a frame with the exact matrix of everything around it.

The surrounding of a half is its parent's surrounding joined with the other half. So a depth-first walk that joins the
updated domains on its way back costs a few determinants in all.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from flowgc_mpi.backend.base import Array, Backend
from flowgc_mpi.joins.blocks import leaf_extent, leaf_levels, leaves_of
from flowgc_mpi.joins.join import Piece, join, restrict
from flowgc_mpi.joins.ports import OPEN, boundary
from flowgc_mpi.joins.sites import Scatterers
from flowgc_mpi.joins.tree import bisect, fits, join_levels, region_of
from flowgc_mpi.lattice.geometry import Box, Pair, as_pair


class Frame(NamedTuple):
    """A rectangle whose directions close with the given period, or else have a Dirichlet boundary.

    Its `active` part is made of whole domains with the extents `domain`. The rest is frozen.
    """

    extents: Pair
    period: Pair
    active: Box
    domain: Pair

    def number_of(self, domain: Box) -> int:
        """Domains are counted row by row."""
        (x0, x1), (start0, start1) = domain.origin, self.active.origin
        return (x0 - start0) // self.domain[0] * (self.active.extents[1] // self.domain[1]) + (
            x1 - start1
        ) // self.domain[1]

    @cache  # noqa: B019 (a frame is a small value)
    def origins(self) -> np.ndarray:
        """The origins of the domains, (domains, 2)."""
        counts = [extent // side for extent, side in zip(self.active.extents, self.domain, strict=True)]
        return np.indices(counts).reshape(2, -1).T * self.domain + self.active.origin

    @cache  # noqa: B019
    def link_places(self, extents: Pair) -> np.ndarray:
        """The places among the frame's flattened links of a rectangle at each origin, (domains, 2, *extents)."""
        x0, x1 = ((self.origins()[:, mu, None] + np.arange(extents[mu])) % self.extents[mu] for mu in (0, 1))
        planes = np.arange(2)[:, None, None]
        return (planes * self.extents[0] + x0[:, None, :, None]) * self.extents[1] + x1[:, None, None, :]


def _frame_along(extent: int, tiles: int, margin: int, side: int) -> tuple[int, int, int, int]:
    """The frame's extent and period in one direction, and the start and the length of its active part."""
    if tiles == 1:  # it stays periodic, and what the domains leave over is frozen
        return extent, extent, 0, extent // side * side
    pitch = extent // tiles
    return pitch + margin, OPEN[0], margin, (pitch - margin) // side * side


def frame_of(size: Pair, tiles: Pair, margin: int, domain: int | Pair) -> Frame:
    sides = as_pair(domain)
    along0, along1 = (_frame_along(size[mu], tiles[mu], margin, sides[mu]) for mu in (0, 1))
    extents, period, start, lengths = zip(along0, along1, strict=True)
    return Frame(extents, period, Box(start, lengths), sides)


class Walk:
    """`update(box, piece, surrounding)` is called for each active domain, and returns the domain's new piece.

    A domain that is the whole frame has the surrounding None.
    `links` (..., 2, *extents) carry the fermions' boundary sign. If all of the frame is active, a caller who has the
    pieces of its `domains` (domains, ...) may give them. They are then joined one by one, which suits a few.
    """

    def __init__(
        self,
        backend: Backend,
        frame: Frame,
        links: Array,
        sites: Scatterers,
        update: Callable[[Box, Piece, Piece | None], Piece],
        domains: Piece | None = None,
    ) -> None:
        self._backend, self._frame, self._links, self._sites, self._update = backend, frame, links, sites, update
        self._unit, self._domains = frame.domain, domains
        self._built: dict[Box, tuple[Piece, int]] = {}

    def run(self, backwards: bool) -> None:
        """Visit the domains in a fixed order, or in exactly its reverse."""
        self._visit(Box((0, 0), self._frame.extents), None, backwards, needed=False)
        self._built.clear()

    def _build(self, box: Box) -> None:
        """The piece of a box, and those of all the boxes inside it."""
        period = self._frame.period
        largest = leaf_extent(self._backend, self._sites)
        extents = (min(self._unit[0], largest), min(self._unit[1], largest))
        levels = leaf_levels(region_of(box.extents, self._unit, period), extents, period)
        pieces = join_levels(
            self._backend, levels, leaves_of(self._backend, self._links[(..., *box.slices())], self._sites, box.origin)
        )
        for level in levels:
            for member, (x0, x1) in enumerate((level.origins + box.origin).tolist()):
                self._built[Box((x0, x1), level.region.extents)] = (pieces[level.region], member)

    def _unvisited(self, box: Box) -> Piece:
        """The piece of a box before its update."""
        if self._domains is not None:
            if fits(box.extents, self._unit):
                return self._domains.members(self._frame.number_of(box)).at(box.origin, self._frame.period)
            first, second = map(self._unvisited, bisect(box, self._unit))
            return join(self._backend, first, second)
        if box not in self._built:
            self._build(box)
        pieces, member = self._built[box]
        return pieces.members(member).at(box.origin, self._frame.period)

    def _surround(self, box: Box, outside: Piece | None, sibling: Piece) -> Piece:
        ports = boundary(box, self._frame.period)
        if outside is None:
            return restrict(self._backend, sibling, ports)
        return join(self._backend, sibling, outside, ports)

    def _visit(self, box: Box, outside: Piece | None, backwards: bool, needed: bool) -> Piece | None:
        """Update the domains of a box that meets the active part. Return its new piece, if that is `needed`."""
        if fits(box.extents, self._unit):
            return self._update(box, self._unvisited(box), outside)
        halves = bisect(box, self._unit)
        early, late = halves[::-1] if backwards else halves
        if not early.meets(self._frame.active):
            early, late = late, early
        go_on = late.meets(self._frame.active)
        second: Piece | None = self._unvisited(late)
        assert second is not None
        first = self._visit(early, self._surround(early, outside, second), backwards, needed or go_on)
        if go_on:
            assert first is not None
            second = self._visit(late, self._surround(late, outside, first), backwards, needed)
        if not needed:
            return None
        assert first is not None and second is not None
        # Joining in a fixed order gives each box one order of ports, whatever the direction of the walk.
        return join(self._backend, *((first, second) if early is halves[0] else (second, first)))
