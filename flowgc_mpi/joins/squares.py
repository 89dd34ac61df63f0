"""ln det D in O(V), from squares and their 2×2 groups. docs/large.md derives it. Everything here is collective.

With d the Dirichlet ln det of a group that starts at a square, each square adds d(2×2) − d(2×1) − d(1×2) + d(1×1).
Summed over the torus that is, for each square: its own ln det, ln det K of its right edge, and ln det K between the two
rows of its group less that of its lower edge.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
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
from flowgc_mpi.parallel.stages import counted


class Squares:
    """The lattice as a grid of squares whose sides are at least `side`, and differ by `unit` at most.

    Each rank has a rectangle of them, which may be empty. A square is named by its place in the grid.
    """

    def __init__(self, lattice: Lattice, side: int, unit: int = 1) -> None:
        self.lattice, self.side = lattice, side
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
    """A rank's part, for the patches (..., 2, T0, T1) of signed links. It holds a band of rows, and its rim.

    Squares of one shape go in batches, as large as the back end likes. A place may lie beyond the grid's end.
    """

    def __init__(self, squares: Squares, links: Array, sites: Scatterers) -> None:
        self._squares, self._sites, self._backend = squares, _without_precision_check(sites), squares.lattice.backend
        lattice, frames = squares.lattice, [squares.sites(share) for share in squares.shares]
        self._links, self._frame = lattice.transfer(lattice.patches, frames)(links), frames[lattice.comm.rank]
        self.batch = (*links.shape[:-3], sites.matrices.shape[2])
        square = math.prod((*squares.box((0, 0)).extents, *self.batch))
        self._at_once = max(self._backend.sites_at_once // square, 1)
        self._rim: dict[Pair, Piece] = {}
        self._exchange_rims()

    def _extents(self, place: Pair) -> Pair:
        return self._squares.box(self._squares.wrapped(*place)).extents

    def _batches(self, places: Iterable[Pair], shape: Callable[[Pair], Hashable]) -> Iterator[list[Pair]]:
        by_shape = defaultdict(list)
        for place in places:
            by_shape[shape(place)].append(place)
        for alike in by_shape.values():
            yield from (alike[first : first + self._at_once] for first in range(0, len(alike), self._at_once))

    def _stacked(self, arrays: list[Array]) -> Array:
        return arrays[0][None] if len(arrays) == 1 else self._backend.xp.stack(arrays)

    def _pieces(self, places: list[Pair]) -> dict[Pair, Piece]:
        """The squares at these places, from the rim or newly built."""
        squares, corner = self._squares, (-self._frame.origin[0], -self._frame.origin[1])
        pieces = dict(self._rim)
        for batch in self._batches(sorted({squares.wrapped(*place) for place in places} - set(pieces)), self._extents):
            boxes = [squares.box(place) for place in batch]
            links = self._stacked([self._links[(..., *box.moved(corner).slices())] for box in boxes])
            origins = np.reshape([box.origin for box in boxes], (-1, *[1] * (links.ndim - 4), 2))
            built = block_pieces(self._backend, links, self._sites, origins=origins)
            pieces |= {place: built.members(member) for member, place in enumerate(batch)}
        return {place: pieces[squares.wrapped(*place)] for place in places}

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
            self._rim |= self._pieces(ours)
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

    def _group_extents(self, place: Pair) -> tuple[Pair, Pair]:
        return self._extents(place), self._extents((place[0] + 1, place[1] + 1))

    def _group_terms(self, pieces: dict[Pair, Piece], places: list[Pair]) -> Array:
        """What the squares at these places add, (places, ..., masses). Their groups have one shape."""
        backend, nothing = self._backend, self._backend.xp.zeros((len(places), *self.batch), complex)
        (height, width), (lower_height, right_width) = self._group_extents(places[0])

        def beside(down: int, right: int) -> Piece:
            """The squares at an offset from the places, as if their own ln det were 0."""
            members = [pieces[row + down, column + right] for row, column in places]
            return members[0]._replace(matrix=self._stacked([piece.matrix for piece in members]), log_det=nothing)

        above, below, both = beside(0, 0), beside(1, 0), width + right_width
        upper = join(backend, above, beside(0, 1).at((0, width)), _time_ports((height, both), last=True))
        lower = join(backend, below, beside(1, 1).at((0, width)), _time_ports((lower_height, both), last=False))
        group = closed_log_det(backend, upper, lower._replace(log_det=nothing).at((height, 0)))
        own = self._stacked([pieces[place].log_det for place in places])
        return own + group - closed_log_det(backend, above, below.at((height, 0)))

    def terms(self) -> np.ndarray:
        """What each square adds, as (*grid, ..., masses), with zeros for those of other ranks."""
        squares, pieces = self._squares, dict[Pair, Piece]()
        terms = np.zeros((*squares.grid, *self.batch), complex)
        (top, left), (rows, columns) = squares.share
        height = max(self._at_once // max(columns, 1), 1)
        for first in counted(range(top, top + rows, height), f"ln det D by squares of {squares.side}, part"):
            band = Box((first, left), (min(height, top + rows - first), columns))
            pieces = {place: piece for place, piece in pieces.items() if place[0] == first}
            pieces |= self._pieces([place for place in places_in(band.grown((0, 0), (1, 1))) if place not in pieces])
            batches = list(self._batches(places_in(band), self._group_extents))
            values = self._backend.xp.concatenate([self._group_terms(pieces, batch) for batch in batches])
            terms[tuple(np.concatenate(batches).T)] = self._backend.to_host(values)
        return terms


def log_det_by_squares(squares: Squares, links: Array, sites: Scatterers) -> np.ndarray:
    """ln det D (..., masses) of the patches (..., 2, T0, T1) of signed links, with the same bits on any rank count."""
    terms = squares.lattice.comm.sum(_Sum(squares, links, sites).terms())
    return np.ascontiguousarray(np.moveaxis(terms.reshape(-1, *terms.shape[2:]), 0, -1)).sum(axis=-1)
