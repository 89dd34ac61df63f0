"""The determinants that the five-level step needs: of the active blocks, of their 3×3 surroundings, and of all."""

from __future__ import annotations

from functools import cache
from itertools import product

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.fermions.blocks import antiperiodic, block_pieces
from flowgc_mpi.fermions.determinant import reduce_tiles
from flowgc_mpi.fermions.join import Piece, join, restrict
from flowgc_mpi.fermions.ports import OPEN, Ports, placed
from flowgc_mpi.fermions.tree import JoinTree
from flowgc_mpi.lattice.distributed import Lattice, cut
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.lattice.transfer import Transfer

# Four pairs of a corner and a side, in order around the centre.
_RING = (((-1, -1), (-1, 0)), ((-1, 1), (0, 1)), ((1, 1), (1, 0)), ((1, -1), (0, -1)))


@cache
def _inner_links(ports: Ports, block: int) -> Ports:
    """The links between the nine blocks around the origin."""
    links = [placed(ports, (d0 * block, d1 * block), OPEN).links for d0, d1 in product((-1, 0, 1), repeat=2)]
    values, counts = np.unique(np.concatenate(links), return_counts=True)
    return Ports(values[counts == 2].tobytes())


class ColouredBlocks:
    """The tile as blocks of four colours. A cell has one of each, and the one at its origin is the active one."""

    def __init__(self, lattice: Lattice, m0: float) -> None:
        self.lattice, self.m0, self.block = lattice, m0, lattice.cell[0] // 2
        cells = lattice.rank_cells
        self._fetch = {
            by: Transfer(lattice.comm, lattice.backend, lattice.grid, cells, [box.moved(by) for box in cells], axis=0)
            for by in ((-1, 0), (0, -1), (-1, -1))
        }

    def active_links(self, links: Array) -> Array:
        """A view of the active blocks in a contiguous tile, (cells0, cells1, 2, L_b, L_b)."""
        (n0, n1), size = self.lattice.cells.extents, self.block
        return links.reshape(2, n0, 2 * size, n1, 2 * size)[:, :, :size, :, :size].transpose(1, 3, 0, 2, 4)

    def pieces(self, links: Array) -> Piece:
        """All the blocks of the tile, colour by colour."""
        size, (n0, n1) = self.block, self.lattice.cells.extents
        blocks = cut(antiperiodic(self.lattice, links), (size, size)).reshape(n0, 2, n1, 2, 2, size, size)
        by_colour = blocks.transpose(1, 3, 0, 2, 4, 5, 6).reshape(-1, 2, size, size)
        return block_pieces(self.lattice.backend, by_colour, self.m0)

    def of_colour(self, pieces: Piece, colour: int) -> Piece:
        count = self.lattice.cells.volume
        return pieces.members(slice(colour * count, (colour + 1) * count))

    def rings(self, pieces: Piece) -> Piece:
        """The eight neighbours of each active block as one piece, Dirichlet on the outside. Collective."""
        backend, inner = self.lattice.backend, _inner_links(pieces.ports, self.block)

        def neighbour(direction: Pair) -> Piece:
            d0, d1 = direction
            blocks = self.of_colour(pieces, d0 % 2 * 2 + d1 % 2).at((d0 * self.block, d1 * self.block))
            piece = restrict(backend, blocks, inner)
            fetch = self._fetch.get((min(d0, 0), min(d1, 0)))
            if fetch is None:
                return piece
            grid = self.lattice.cells.extents
            matrix, log_det = (fetch(a.reshape(*grid, *a.shape[1:])).reshape(a.shape) for a in piece[1:])
            return Piece(piece.ports, matrix, log_det)

        # All the exchanges come first, so that no rank waits for another's joins.
        pairs = [(neighbour(corner), neighbour(side)) for corner, side in _RING]
        a, b, c, d = (join(backend, *pair) for pair in pairs)
        return join(backend, join(backend, a, b), join(backend, c, d))

    def global_log_det(self, pieces: Piece, active: Piece) -> complex:
        """ln det D after `active` is written over the active blocks in `pieces`. Collective."""
        lattice, count = self.lattice, self.lattice.cells.volume
        pieces.matrix[:count], pieces.log_det[:count] = active.matrix, active.log_det

        def leaves(_: np.ndarray, positions: np.ndarray) -> Piece:
            cell, colour = positions // 2 @ (lattice.cells.extents[1], 1), positions % 2 @ (2, 1)
            return pieces.members(lattice.backend.constant(colour * count + cell))

        tree = JoinTree(lattice.backend, (self.block, self.block), leaves, lattice.size)
        return reduce_tiles(lattice, tree.build(lattice.tile.extents))
