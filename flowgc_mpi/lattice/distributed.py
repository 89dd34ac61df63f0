"""The lattice as the ranks share it. A gauge field is this rank's array of link angles, of shape (2, T0, T1).

Leading axes, such as that of the replicas, are passed through.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from flowgc_mpi.backend.base import Array, Backend
from flowgc_mpi.lattice.geometry import NOWHERE, Box, Pair, largest_divisor, partition
from flowgc_mpi.lattice.transfer import Transfer, touch, transfer_together
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.parallel.streams import Purpose, StreamBatch, Streams

_LARGEST_GATHERED = 64 * 64  # up to here, one gather is faster on a CPU than the nine copies of a halo


def natural_cell(size: Pair) -> Pair:
    """Cells for a lattice that has no blocks of its own: up to 16 wide, and even where the extent is."""
    first, second = (largest_divisor(n, min(16, n // 2), 2 - n % 2) for n in size)
    return first, second


def most_ranks(size: Pair, cell: Pair) -> int:
    """Each rank needs a cell."""
    return size[0] // cell[0] * (size[1] // cell[1])


class Lattice:
    """A periodic lattice of extents `size`, made of equal cells. Each rank's patch is a rectangle of whole cells.

    Random numbers and partial sums belong to cells, which makes both independent of the rank count.
    """

    def __init__(self, size: Pair, cell: Pair, comm: Communicator, backend: Backend) -> None:
        self.size, self.cell, self.comm, self.backend = size, cell, comm, backend
        self.volume = size[0] * size[1]
        self.grid = (size[0] // cell[0], size[1] // cell[1])
        self.partition = partition(Box((0, 0), self.grid), range(comm.size))
        self.rank_cells = self.partition.boxes()
        self.patches = [box.scaled(cell) for box in self.rank_cells]
        self.cells, self.patch = self.rank_cells[comm.rank], self.patches[comm.rank]
        numbers = np.arange(self.grid[0] * self.grid[1]).reshape(self.grid)
        self.cell_numbers: list[int] = numbers[self.cells.slices()].ravel().tolist()
        self._partners: dict[Pair, list[int]] = {}
        self._halo = self.transfer(self.patches, [patch.grown((1, 1), (1, 1)) for patch in self.patches])

    def transfer(self, held: Sequence[Box], frames: Sequence[Box] | Mapping[int, Box]) -> Transfer:
        """A transfer of arrays of shape (..., sites, sites)."""
        return Transfer(self.comm, self.backend, self.size, held, frames)

    def _shift(self, by: Pair) -> Transfer:
        """Each step has a new shift. The ranks that it concerns are remembered, so that its plan is quickly made."""
        whole_cells = (by[0] // self.cell[0], by[1] // self.cell[1])
        if whole_cells not in self._partners:
            reach = [cells.moved(whole_cells).grown((0, 0), (1, 1)) for cells in self.rank_cells]
            self._partners[whole_cells] = [
                rank
                for rank, cells in enumerate(self.rank_cells)
                if touch(cells, reach[self.comm.rank], self.grid) or touch(self.cells, reach[rank], self.grid)
            ]
        ranks = [self.comm.rank, *self._partners[whole_cells]]
        return self.transfer(self.patches, {rank: self.patches[rank].moved(by) for rank in ranks})

    def shifted(self, fields: Array, shifts: np.ndarray) -> Array:
        """The fields (R, n, T0, T1) that have at x what `fields` have at x + shift, for shifts (R, 2). Collective."""
        xp = self.backend.xp
        if self.comm.size > 1:
            jobs = [(self._shift((by0, by1)), fields[r]) for r, (by0, by1) in enumerate(shifts.tolist())]
            return xp.stack(transfer_together(jobs))
        x0, x1 = ((np.arange(self.size[mu]) + shifts[:, mu, None]) % self.size[mu] for mu in (0, 1))
        planes = np.arange(len(fields) * fields.shape[1]).reshape(len(fields), -1, 1, 1)
        places = (planes * self.size[0] + x0[:, None, :, None]) * self.size[1] + x1[:, None, None, :]
        return fields.take(xp.asarray(places))

    def _on_root(self) -> list[Box]:
        return [Box((0, 0), self.size), *[NOWHERE] * (self.comm.size - 1)]

    def scatter(self, links: np.ndarray | None) -> Array:
        """The patches of fields (..., 2, L0, L1) that rank 0 has. The others give None or empty ones. Collective."""
        whole = self.backend.xp.asarray(np.empty((2, 0, 0)) if links is None else links)
        return self.transfer(self._on_root(), self.patches)(whole)

    def gather(self, field: Array) -> np.ndarray:
        """The whole field on the host of rank 0, and an empty one elsewhere. Collective."""
        return self.backend.to_host(self.transfer(self.patches, self._on_root())(field))

    def with_halo(self, field: Array) -> Array:
        """The patch with one more layer on each side, (..., T0 + 2, T1 + 2). Collective."""
        if self.comm.size > 1 or (self.volume > _LARGEST_GATHERED and self.backend.name == "cpu"):
            return self._halo(field)
        return field.reshape(*field.shape[:-2], -1).take(self._halo_places, axis=-1)

    @cached_property
    def _halo_places(self) -> Array:
        return self.backend.xp.asarray(np.pad(np.arange(self.volume).reshape(self.size), 1, "wrap"))

    def coordinates(self) -> tuple[Array, Array]:
        """x0 (T0, 1) and x1 (1, T1) of the patch's sites."""
        x0, x1 = (self.backend.xp.arange(part.start, part.stop) for part in self.patch.slices())
        return x0[:, None], x1[None, :]

    def all_cells(self, values: np.ndarray) -> np.ndarray:
        """The values of all cells (..., cells), from those of this rank's. Collective."""
        if self.comm.size == 1:
            return np.ascontiguousarray(values)
        batch = values.shape[:-1]
        grid = np.zeros((*batch, *self.grid))
        grid[(..., *self.cells.slices())] = values.reshape(*batch, *self.cells.extents)
        return self.comm.sum(grid).reshape(*batch, -1)

    def sum_cells(self, values: Array) -> np.ndarray:
        """The sum of values (..., cells) over all cells, with the same rounding on any rank count. Collective."""
        return self.all_cells(self.backend.to_host(values)).sum(axis=-1)

    def sum(self, field: Array) -> np.ndarray:
        """The sum of a real field (..., n, T0, T1) over n and all sites, likewise. Collective."""
        cells = self.backend.xp.ascontiguousarray(cut(field, self.cell))
        return self.sum_cells(cells.reshape(*field.shape[:-3], self.cells.volume, -1).sum(axis=-1))

    def time_slices(self, sums: Array) -> np.ndarray:
        """Sums over each whole time slice (..., L0), from those over the patch's part of it (..., T0). Collective."""
        own = self.backend.to_host(sums)
        slices = np.zeros((*own.shape[:-1], self.size[0]), own.dtype)
        slices[..., self.patch.slices()[0]] = own
        return self.comm.sum(slices)

    def noise(self, streams: Streams, purpose: Purpose, components: int, normal: bool = True) -> Array:
        """A field (components, T0, T1) of standard normal numbers, or of uniform ones in [0, 1)."""
        batch = StreamBatch.of([streams], purpose, self.cell_numbers)
        cells = (batch.normal if normal else batch.uniform)(components, *self.cell)[0]
        return paste(self.backend.xp.asarray(cells), self.patch.extents)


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
