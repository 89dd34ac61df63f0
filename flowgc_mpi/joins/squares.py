"""ln det D in O(V), from squares and their 2×2 groups. docs/large.md derives it. Everything here is collective.

With d the Dirichlet ln det of a group that starts at a square, each square adds d(2×2) − d(2×1) − d(1×2) + d(1×1).
Summed over the torus that is, for each square: its own ln det, ln det K of its right edge, and ln det K between the two
rows of its group less that of its lower edge.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace
from functools import cache, lru_cache
from itertools import product

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.backend.slabs import Mover
from flowgc_mpi.joins.blocks import block_pieces
from flowgc_mpi.joins.join import Piece, closed_log_det, join
from flowgc_mpi.joins.ports import OPEN, Ports, boundary
from flowgc_mpi.joins.sites import Scatterers
from flowgc_mpi.joins.tree import region_of
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.geometry import NOWHERE, Box, Pair, partition


class Squares:
    """The lattice as a grid of squares whose sides are at least `side`, and differ by `unit` at most.

    Each rank has a rectangle of them, which may be empty. A square is named by its place in the grid.
    """

    def __init__(self, lattice: Lattice, side: int, unit: int = 1) -> None:
        self.lattice = lattice
        self.grid = (lattice.size[0] // side, lattice.size[1] // side)
        self._cuts = [
            [unit * (k * extent // unit // count) for k in range(count + 1)]
            for extent, count in zip(lattice.size, self.grid, strict=True)
        ]
        busy = min(lattice.comm.size, math.prod(self.grid))
        self.shares = partition(Box((0, 0), self.grid), range(busy)).boxes() + [NOWHERE] * (lattice.comm.size - busy)
        self.share = self.shares[lattice.comm.rank]
        self._owners = np.empty(self.grid, int)
        for rank, share in enumerate(self.shares):
            self._owners[share.slices()] = rank

    def sites(self, squares: Box) -> Box:
        (first, last), (left, right) = (
            (cuts[part.start], cuts[part.stop]) for cuts, part in zip(self._cuts, squares.slices(), strict=True)
        )
        return Box((first, left), (last - first, right - left))

    def box(self, place: Pair) -> Box:
        return self.sites(Box(place, (1, 1)))

    def owner(self, place: Pair) -> int:
        return int(self._owners[place])

    def wrapped(self, row: int, column: int) -> Pair:
        return row % self.grid[0], column % self.grid[1]


def places_in(box: Box) -> list[Pair]:
    rows, columns = (range(part.start, part.stop) for part in box.slices())
    return list(product(rows, columns))


@cache
def _time_ports(extents: Pair, last: bool) -> Ports:
    """The ports through the first or the last time slice of a box at the origin."""
    links = boundary(Box((0, 0), extents), OPEN).links
    return Ports(links[extents[1] * last :][: extents[1]].tobytes())


@lru_cache(64)
def _without_precision_check(sites: Scatterers) -> Scatterers:
    """The sites, with every join trusted.

    The tolerance here is far above what a large K costs, and other squares check the result.
    """
    return replace(sites, form=sites.form._replace(trusted=12))


class _Sum:
    """A rank's part, for the patches (..., 2, T0, T1) of signed links. It holds two rows of squares, and its rim."""

    def __init__(self, squares: Squares, links: Array, sites: Scatterers) -> None:
        self._squares, self._sites, self._backend = squares, _without_precision_check(sites), squares.lattice.backend
        lattice, frames = squares.lattice, [squares.sites(share) for share in squares.shares]
        self._links, self._frame = lattice.transfer(lattice.patches, frames)(links), frames[lattice.comm.rank]
        self.batch = (*links.shape[:-3], sites.matrices.shape[2])
        self._rim: dict[Pair, Piece] = {}
        self._exchange_rims()

    def _piece(self, row: int, column: int) -> Piece:
        place = self._squares.wrapped(row, column)
        if place in self._rim:
            return self._rim[place]
        box = self._squares.box(place)
        inside = box.moved((-self._frame.origin[0], -self._frame.origin[1]))
        return block_pieces(self._backend, self._links[(..., *inside.slices())], self._sites, origins=box.origin)

    def _beyond(self, share: Box) -> list[Pair]:
        """The squares of the row and the column after a share."""
        (row, column), (rows, columns) = share
        places = [(row + rows, column + k) for k in range(columns + 1)] + [
            (row + k, column + columns) for k in range(rows)
        ]
        return sorted({self._squares.wrapped(*place) for place in places}) if share.volume else []

    def _exchange_rims(self) -> None:
        """Build the squares that a rank before this one needs, or this one around the torus, and send them."""
        squares, xp, me = self._squares, self._backend.xp, self._squares.lattice.comm.rank
        (row, column), (rows, columns) = squares.share
        before = [(row - 1, column + k) for k in range(-1, columns)] + [(row + k, column - 1) for k in range(rows)]
        parcels = {}
        for rank in sorted({squares.owner(squares.wrapped(*place)) for place in before} if rows else ()):
            ours = [place for place in self._beyond(squares.shares[rank]) if squares.owner(place) == me]
            self._rim |= {place: self._piece(*place) for place in ours}
            if rank != me:
                parcels[rank] = xp.concatenate([self._rim[place].matrix.ravel() for place in ours])
        expected: dict[int, dict[Pair, Ports]] = defaultdict(dict)
        for place in self._beyond(squares.share):
            if squares.owner(place) != me:
                expected[squares.owner(place)][place] = region_of(squares.box(place).extents).ports
        shapes = {
            rank: (sum(math.prod(self._shape(ports)) for ports in wanted.values()),)
            for rank, wanted in expected.items()
        }
        for rank, values in Mover(squares.lattice.comm, self._backend).deliver(parcels, shapes).items():
            for place, ports in expected[rank].items():
                count = math.prod(self._shape(ports))
                matrix, values = values[:count].reshape(self._shape(ports)), values[count:]
                self._rim[place] = Piece(ports, self._sites.form, matrix, xp.zeros(self.batch, complex))

    def _shape(self, ports: Ports) -> tuple[int, ...]:
        rows = len(ports.links) * self._sites.form.channels
        return (*self.batch, rows, rows)

    def _row(self, row: int) -> tuple[list[Piece], list[Array]]:
        """A row's squares, with one more on the right, as if their own ln det were 0. And those ln det."""
        pieces = [
            self._piece(row, column)
            for column in range(self._squares.share.origin[1], self._squares.share.slices()[1].stop + 1)
        ]
        nothing = self._backend.xp.zeros(self.batch, complex)
        return [piece._replace(log_det=nothing) for piece in pieces], [piece.log_det for piece in pieces]

    def _pair(self, left: Piece, right: Piece, place: Pair, last: bool) -> Piece:
        """The square at a place with its right neighbour, as one of the two rows of a group sees them."""
        squares = self._squares
        height, width = squares.box(squares.wrapped(*place)).extents
        both = (height, width + squares.box(squares.wrapped(place[0], place[1] + 1)).extents[1])
        return join(self._backend, left, right.at((0, width)), _time_ports(both, last))

    def terms(self) -> np.ndarray:
        """What each square adds, as (*grid, ..., masses), with zeros for those of other ranks."""
        backend, squares = self._backend, self._squares
        terms = np.zeros((*squares.grid, *self.batch), complex)
        rows, columns = (range(part.start, part.stop) for part in squares.share.slices())
        below, own_below = self._row(rows.start) if rows else ([], [])
        for row in rows:
            (above, own), (below, own_below) = (below, own_below), self._row(row + 1)
            down, values = (squares.box((row, columns.start)).extents[0], 0), []
            for k, column in enumerate(columns):
                upper = self._pair(above[k], above[k + 1], (row, column), last=True)
                lower = self._pair(below[k], below[k + 1], (row + 1, column), last=False)
                group = closed_log_det(backend, upper, lower._replace(log_det=below[k].log_det).at(down))
                values.append(own[k] + group - closed_log_det(backend, above[k], below[k].at(down)))
            terms[row, columns.start : columns.stop] = backend.to_host(backend.xp.stack(values))
        return terms


def log_det_by_squares(squares: Squares, links: Array, sites: Scatterers) -> np.ndarray:
    """ln det D (..., masses) of the patches (..., 2, T0, T1) of signed links, with the same bits on any rank count."""
    terms = squares.lattice.comm.sum(_Sum(squares, links, sites).terms())
    return np.ascontiguousarray(np.moveaxis(terms.reshape(-1, *terms.shape[2:]), 0, -1)).sum(axis=-1)
