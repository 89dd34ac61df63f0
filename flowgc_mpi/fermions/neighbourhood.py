"""The determinants that the five-level step needs: of the active blocks, of their 3×3 surroundings, and of all."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache
from itertools import product

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.fermions.determinant import reduce_patches
from flowgc_mpi.fermions.hopping import antiperiodic
from flowgc_mpi.joins.blocks import block_pieces, leaf_extent
from flowgc_mpi.joins.join import Piece, closed_log_det, join, restrict
from flowgc_mpi.joins.known_blocks import KnownBlocks
from flowgc_mpi.joins.ports import NO_PORTS, OPEN, Ports, placed
from flowgc_mpi.joins.sites import Scatterers
from flowgc_mpi.joins.tree import Level, join_to_root, levels_of, region_of
from flowgc_mpi.lattice.distributed import Lattice, cut
from flowgc_mpi.lattice.geometry import Box
from flowgc_mpi.lattice.transfer import Transfer, transfer_together

# Each corner and then a side, in order around the centre.
_RING = ((-1, -1), (-1, 0), (-1, 1), (0, 1), (1, 1), (1, 0), (1, -1), (0, -1))
_COLOURS = np.array(list(product((0, 1), repeat=2)))[:, None, None]  # where each lies in its cell, in blocks
_LARGEST_PART = 512  # sites in each direction
_FEW_BLOCKS = 4  # of all replicas and masses on a rank; more make a good batch in each test


@cache
def _inner_links(ports: Ports, block: int) -> Ports:
    """The links between the nine blocks around the origin."""
    links = [placed(ports, (d0 * block, d1 * block), OPEN).links for d0, d1 in product((-1, 0, 1), repeat=2)]
    values, counts = np.unique(np.concatenate(links), return_counts=True)
    return Ports(values[counts == 2].tobytes())


class Colouring:
    """The patch as blocks of four colours. A cell has one of each, and the one at its origin is the active one."""

    def __init__(self, lattice: Lattice) -> None:
        self.lattice, self.block = lattice, lattice.cell[0] // 2
        cells = lattice.rank_cells
        self.fetch = {
            by: Transfer(
                lattice.comm, lattice.backend, lattice.grid, cells, [box.moved(by) for box in cells], leading=True
            )
            for by in ((-1, 0), (0, -1), (-1, -1))
        }

    def parts(self) -> Iterator[Box]:
        """Rectangles of the patch's cells, counted from its corner, whose matrices take a bounded memory."""
        (n0, n1), step = self.lattice.cells.extents, max(_LARGEST_PART // self.lattice.cell[0], 1)
        for x0, x1 in product(range(0, n0, step), range(0, n1, step)):
            yield Box((x0, x1), (min(step, n0 - x0), min(step, n1 - x1)))

    def with_rim(self, links: Array) -> Array:
        """The signed links of the patches, and of one more block before them in both directions. Collective."""
        lattice = self.lattice
        frames = [patch.grown((self.block, self.block), (0, 0)) for patch in lattice.patches]
        return antiperiodic(lattice, lattice.transfer(lattice.patches, frames)(links), frames[lattice.comm.rank])

    def active_links(self, links: Array) -> Array:
        """A view of the active blocks in contiguous patches (R, 2, T0, T1), as (R, cells0, cells1, 2, L_b, L_b)."""
        (n0, n1), size = self.lattice.cells.extents, self.block
        cells = links.reshape(len(links), 2, n0, 2 * size, n1, 2 * size)
        return cells[:, :, :, :size, :, :size].transpose(0, 2, 4, 1, 3, 5)

    def by_colour(self, links: Array) -> Array:
        """All the blocks, (colours, R, cells, 2, L_b, L_b)."""
        (n0, n1), size = self.lattice.cells.extents, self.block
        blocks = cut(links, (size, size)).reshape(len(links), n0, 2, n1, 2, 2, size, size)
        return blocks.transpose(2, 4, 0, 1, 3, 5, 6, 7).reshape(4, len(links), n0 * n1, 2, size, size)


class Neighbourhoods:
    """The frozen surroundings of the active blocks in one step. Pieces are (R, cells, masses). Collective."""

    def __init__(self, colouring: Colouring, links: Array, sites: Scatterers) -> None:
        self._colouring, self._lattice, self._sites = colouring, colouring.lattice, sites
        self._backend, self._block = colouring.lattice.backend, colouring.block
        self._known: KnownBlocks | None = None
        blocks = colouring.by_colour(antiperiodic(self._lattice, links))
        self._blocks = block_pieces(self._backend, blocks, sites, origins=self._block * _COLOURS)
        self._inner = _inner_links(self._blocks.ports, self._block)
        self._surround(self._blocks.members(0), self._neighbours())

    def _surround(self, active: Piece, arcs: list[Piece]) -> None:
        """`arcs` are the eight neighbours of each active block, in the order of the ring."""
        self.active = active
        # Whether `expect` pays. A large block is a batch of leaves in itself, and a GPU would have to read the links.
        is_small = self._backend.name == "cpu" and self._block <= leaf_extent(self._backend, self._sites)
        self.has_few_blocks = is_small and self.active.log_det.size <= _FEW_BLOCKS
        # Neighbours are joined in pairs until one ring is left. It has a Dirichlet boundary on its outside.
        while len(arcs) > 1:
            arcs = [join(self._backend, *pair, self._inner) for pair in zip(arcs[::2], arcs[1::2], strict=True)]
        self._rings = arcs[0]

    def _neighbours(self) -> list[Piece]:
        """The eight neighbours of each active block. Those in the direction −0 or −1 belong to the cell before."""
        pieces, fetched = {}, {}
        for d0, d1 in _RING:
            pieces[d0, d1] = self._blocks.members(d0 % 2 * 2 + d1 % 2).at((d0 * self._block, d1 * self._block))
            if fetch := self._colouring.fetch.get((min(d0, 0), min(d1, 0))):
                fetched[d0, d1] = fetch, restrict(self._backend, pieces[d0, d1], self._inner)  # for shorter messages

        grid = self._lattice.cells.extents
        jobs = [
            (fetch, values.swapaxes(0, 1).reshape(*grid, len(values), *values.shape[2:]))
            for fetch, piece in fetched.values()
            for values in (piece.matrix, piece.log_det)
        ]
        arrived = (by_cell.reshape(-1, *by_cell.shape[2:]).swapaxes(0, 1) for by_cell in transfer_together(jobs))
        for direction, (_, piece) in fetched.items():
            pieces[direction] = Piece(piece.ports, piece.form, next(arrived), next(arrived))
        return list(pieces.values())

    def expect(self, links: Array) -> None:
        """Hear of blocks (..., 2, L_b, L_b) that are likely to be asked about next."""
        self._known = KnownBlocks(self._backend, self._sites, links)

    def block_log_det(self, links: Array) -> Array:
        """ln det D_b of active blocks with the links (R, cells, 2, L_b, L_b). It needs no matrix."""
        if self._known:
            return self._known.log_det(links)
        return block_pieces(self._backend, links, self._sites, NO_PORTS).log_det

    def pieces(self, links: Array) -> Piece:
        return self._known.pieces(links) if self._known else block_pieces(self._backend, links, self._sites)

    def extended_log_det(self, active: Piece) -> Array:
        """ln det D_3b."""
        return closed_log_det(self._backend, active, self._rings)

    def whole_log_det(self, active: Piece) -> np.ndarray:
        """ln det D (R, masses) with these active blocks, which are written over the old ones. It may be imprecise."""
        lattice, blocks, unit = self._lattice, self._blocks, (self._block, self._block)
        blocks.matrix[0], blocks.log_det[0] = active.matrix, active.log_det

        def leaves(level: Level) -> Piece:
            cell, colour = np.divmod(level.origins // self._block, 2)
            colours, cells = map(self._backend.constant, (colour @ (2, 1), cell @ (lattice.cells.extents[1], 1)))
            return Piece(blocks.ports, blocks.form, blocks.matrix[colours, :, cells], blocks.log_det[colours, :, cells])

        root = region_of(lattice.patch.extents, unit, lattice.size)
        return reduce_patches(lattice, join_to_root(self._backend, levels_of(root, unit), leaves), unit)


class PartNeighbourhoods(Neighbourhoods):
    """The neighbourhoods in a rectangle of cells, without the whole determinant. Not collective.

    `links` (R, 2, W0, W1) carry the boundary's sign, and begin one block before the cells in both directions.
    """

    def __init__(self, colouring: Colouring, links: Array, sites: Scatterers) -> None:
        self._backend, self._block, self._sites, self._known = colouring.lattice.backend, colouring.block, sites, None
        side = self._block
        grid = (links.shape[2] // side, links.shape[3] // side)
        origins = side * (np.moveaxis(np.indices(grid), 0, -1) - 1)
        blocks = cut(links, (side, side)).reshape(len(links), *grid, 2, side, side)
        ports, form, matrices, log_dets = block_pieces(self._backend, blocks, sites, origins=origins)
        self._inner = _inner_links(ports, side)

        def beside_active(d0: int, d1: int) -> Piece:
            parts = (
                values[:, 1 + d0 : grid[0] - 1 + d0 : 2, 1 + d1 : grid[1] - 1 + d1 : 2]
                for values in (matrices, log_dets)
            )
            matrix, log_det = (part.reshape(len(links), -1, *part.shape[3:]) for part in parts)
            return Piece(ports, form, matrix, log_det).at((d0 * side, d1 * side))

        self._surround(beside_active(0, 0), [beside_active(*direction) for direction in _RING])


class NoNeighbourhoods(Neighbourhoods):
    """The neighbourhoods without flavours: all their arrays are empty, and nothing is computed."""

    has_few_blocks = False

    def __init__(self, colouring: Colouring, links: Array, sites: Scatterers) -> None:
        cells = math.prod(extent // (2 * colouring.block) for extent in links.shape[2:])
        nothing = colouring.lattice.backend.xp.zeros((len(links), cells, 0), complex)
        self.active = Piece(NO_PORTS, sites.form, nothing, nothing)

    def block_log_det(self, links: Array) -> Array:
        return self.active.log_det

    def pieces(self, links: Array) -> Piece:
        return self.active

    def extended_log_det(self, active: Piece) -> Array:
        return active.log_det
