"""Wall sources: U(1) noise on one time slice, once for each spin. Collective."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.fermions.factorisation import SOURCES_AT_ONCE
from flowgc_mpi.observables.base import Fields, Observable
from flowgc_mpi.parallel.streams import Purpose
from flowgc_mpi.tables import Table

DEFAULT_WALLS = 4


class Walls(NamedTuple):
    times: np.ndarray  # (fields, walls)
    phases: np.ndarray  # (fields, walls, L1)

    def sources(self, fields: Fields, momentum: float = 0.0) -> Array:
        """(fields, spins, T0, T1, columns), with the columns of all walls for one spin after the other."""
        lattice, xp, (count, walls) = fields.lattice, fields.lattice.backend.xp, self.times.shape
        phases = (self.phases * np.exp(1j * momentum * np.arange(lattice.size[1])))[..., lattice.patch.slices()[1]]
        rows = self.times - lattice.patch.origin[0]
        field, wall = np.nonzero((rows >= 0) & (rows < lattice.patch.extents[0]))
        spins = fields.quarks.fermions.spins
        sources = xp.zeros((count, spins, *lattice.patch.extents, spins * walls), complex)
        for spin in range(spins):
            f, x0, column = map(xp.asarray, (field, rows[field, wall], spin * walls + wall))
            sources[:, spin][f, x0, :, column] = xp.asarray(phases[field, wall])
        return sources

    def correlator(self, fields: Fields, sums: Array) -> np.ndarray:
        """The sum over the walls for each source site, with t from the wall, given sums over x1 (fields, T0, walls)."""
        slices = fields.lattice.time_slices(sums.swapaxes(1, 2))
        later = (self.times[..., None] + np.arange(slices.shape[2])) % slices.shape[2]
        return np.take_along_axis(slices, later, axis=2).sum(axis=1) / fields.lattice.size[1]


def overlap(xp: Any, a: Array, b: Array, turned: bool = False) -> Array:
    """Re a†b summed over x1 and all spins, for solutions (fields, spins, T0, T1, columns): (fields, T0, walls).

    With `turned`, the spins of b at the sink are taken in the reverse order.
    """
    spins = a.shape[1]
    products: Array = sum(
        xp.einsum("fxyk,fxyk->fxk", a[:, spin].view(float), b[:, -1 - spin if turned else spin].view(float))
        for spin in range(spins)
    )
    return products.reshape(*products.shape[:2], spins, -1, 2).sum(axis=(2, 4))


class WallObservable(Observable):
    """Each row records its number of walls. If none was asked for, rows with any number will do."""

    @property
    def walls(self) -> int:
        return self.options.sources or DEFAULT_WALLS

    def batches(self, fields: Fields) -> Iterator[Walls]:
        """Evenly spaced walls, which start at a random time."""
        extent, width = fields.lattice.size
        generators = [streams.generator(Purpose.SOURCE) for streams in fields.streams]
        first = np.array([generator.integers(extent) for generator in generators])
        for start in range(0, self.walls, SOURCES_AT_ONCE // 2):
            numbers = np.arange(start, min(start + SOURCES_AT_ONCE // 2, self.walls))
            noise = np.array([generator.random((len(numbers), width)) for generator in generators])
            yield Walls((first[:, None] + numbers * extent // self.walls) % extent, np.exp(2j * math.pi * noise))

    def with_sources(self, columns: Table) -> Table:
        """The mean over the walls, from the sum."""
        rows = len(next(iter(columns.values())))
        return {name: column / self.walls for name, column in columns.items()} | {"sources": np.full(rows, self.walls)}

    def satisfied(self, stored: Table) -> np.ndarray:
        return stored.get("sources", np.zeros(len(stored["step"]))) >= (self.options.sources or 0)
