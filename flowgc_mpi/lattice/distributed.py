"""The lattice as the ranks share it. A gauge field is this rank's array of link angles, of shape (2, T0, T1)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from flowgc_mpi.backend.base import Array, Backend
from flowgc_mpi.lattice.geometry import NOWHERE, Box, Pair, largest_divisor, partition
from flowgc_mpi.lattice.transfer import Transfer
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.parallel.streams import Purpose, Streams


def natural_cell(size: Pair) -> Pair:
    """Cells for a lattice that has no blocks of its own: up to 16 wide, and even where the extent is."""
    first, second = (largest_divisor(n, min(16, n // 2), 2 - n % 2) for n in size)
    return first, second


class Lattice:
    """A periodic lattice of extents `size`, made of equal cells. Each rank's tile is a rectangle of whole cells.

    Random numbers and partial sums belong to cells, which makes both independent of the rank count.
    """

    def __init__(self, size: Pair, cell: Pair, comm: Communicator, backend: Backend) -> None:
        self.size, self.cell, self.comm, self.backend = size, cell, comm, backend
        self.volume = size[0] * size[1]
        self.grid = (size[0] // cell[0], size[1] // cell[1])
        self.partition = partition(Box((0, 0), self.grid), range(comm.size))
        self.rank_cells = self.partition.boxes()
        self.tiles = [box.scaled(cell) for box in self.rank_cells]
        self.cells, self.tile = self.rank_cells[comm.rank], self.tiles[comm.rank]
        numbers = np.arange(self.grid[0] * self.grid[1]).reshape(self.grid)
        self.cell_numbers: list[int] = numbers[self.cells.slices()].ravel().tolist()
        self._halo = self.transfer(self.tiles, [tile.grown((1, 1), (1, 1)) for tile in self.tiles])

    def transfer(self, held: Sequence[Box], frames: Sequence[Box]) -> Transfer:
        """A transfer of arrays of shape (n, sites, sites)."""
        return Transfer(self.comm, self.backend, self.size, held, frames)

    def shifted(self, field: Array, by: Pair) -> Array:
        """The field that has at x what `field` has at x + by. Collective."""
        return self.transfer(self.tiles, [tile.moved(by) for tile in self.tiles])(field)

    def scatter(self, links: np.ndarray | None) -> Array:
        """The tiles of a field (2, L0, L1) that rank 0 has read from a file. Collective."""
        held = [Box((0, 0), self.size), *[NOWHERE] * (self.comm.size - 1)]
        return self.transfer(held, self.tiles)(self.backend.xp.asarray(np.empty((2, 0, 0)) if links is None else links))

    def with_halo(self, field: Array) -> Array:
        """The tile with one more layer on each side, (n, T0 + 2, T1 + 2). Collective."""
        return self._halo(field)

    def coordinates(self) -> tuple[Array, Array]:
        """x0 (T0, 1) and x1 (1, T1) of the tile's sites."""
        x0, x1 = (self.backend.xp.arange(part.start, part.stop) for part in self.tile.slices())
        return x0[:, None], x1[None, :]

    def sum_cells(self, values: Array) -> float:
        """The sum of one number from each cell, with the same rounding on any rank count. Collective."""
        grid = np.zeros(self.grid)
        grid[self.cells.slices()] = self.backend.to_host(values).reshape(self.cells.extents)
        return float(self.comm.sum(grid).sum())

    def sum(self, field: Array) -> float:
        """The sum of a real field (n, T0, T1), with the same rounding on any rank count. Collective."""
        cells = self.backend.xp.ascontiguousarray(cut(field, self.cell))
        return self.sum_cells(cells.reshape(len(cells), -1).sum(axis=1))

    def noise(self, streams: Streams, purpose: Purpose, components: int, normal: bool = True) -> Array:
        """A field (components, T0, T1) of standard normal numbers, or of uniform ones in [0, 1)."""
        batch = streams.batch(purpose, self.cell_numbers)
        cells = (batch.normal if normal else batch.uniform)(components, *self.cell)
        return paste(self.backend.xp.asarray(cells), self.tile.extents)


def cut(fields: Array, extents: Pair) -> Array:
    """Cut fields (..., n, A0, A1) into rectangles (count, n, *extents), field by field and row by row."""
    n, a0, a1 = fields.shape[-3:]
    grid = fields.reshape(-1, n, a0 // extents[0], extents[0], a1 // extents[1], extents[1])
    return grid.transpose(0, 2, 4, 1, 3, 5).reshape(-1, n, *extents)


def paste_each(rectangles: Array, extents: Pair) -> Array:
    """The inverse of `cut`: fields (count, n, *extents)."""
    _, n, b0, b1 = rectangles.shape
    grid = rectangles.reshape(-1, extents[0] // b0, extents[1] // b1, n, b0, b1)
    return grid.transpose(0, 3, 1, 4, 2, 5).reshape(-1, n, *extents)


def paste(rectangles: Array, extents: Pair) -> Array:
    """The inverse of `cut` for one field."""
    return paste_each(rectangles, extents)[0]
