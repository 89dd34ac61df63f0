"""The protocol of an observable, and the fields that it is given."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.fermions.factorisation import BOUNDARIES, Factorisation
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.gauge import plaquette_angles
from flowgc_mpi.parallel.streams import Streams
from flowgc_mpi.tables import Table


class Quarks(NamedTuple):
    """The quarks that a measurement uses. They need not be those of the sea."""

    masses: tuple[float, ...]
    boundary: str = BOUNDARIES[0]

    @property
    def settings(self) -> dict[str, Any]:
        return {"m0": list(self.masses), "boundary": self.boundary}


class Fields:
    """A batch of gauge fields, with what several observables need of them. That is computed once, when asked for.

    `links` are this rank's patches (fields, 2, T0, T1). Random numbers come from `streams`, keyed by each field's
    seed and step, so a measurement is the same during a run and after it, and leaves the chain alone.
    """

    def __init__(self, lattice: Lattice, links: Array, streams: Sequence[Streams], quarks: Quarks) -> None:
        self.lattice, self.links, self.streams, self.quarks = lattice, links, streams, quarks

    @cached_property
    def angles(self) -> Array:
        """θ_P, (fields, T0, T1)."""
        return plaquette_angles(self.lattice, self.links)[:, 0]

    @cached_property
    def operators(self) -> list[Factorisation]:
        """D at each mass."""
        return [Factorisation(self.lattice, self.links, m0, self.quarks.boundary) for m0 in self.quarks.masses]

    @cached_property
    def traces(self) -> np.ndarray:
        """Σ_x D⁻¹(x,x)[s, s] on each time slice, as real numbers (fields, masses, s, L0)."""
        diagonals = [operator.locals.diagonal for operator in self.operators]
        sums = [self.lattice.backend.xp.stack([d[:, 0, 0], d[:, 1, 1]], axis=1).real.sum(axis=3) for d in diagonals]
        return np.stack([self.lattice.time_slices(part) for part in sums], axis=1)

    def by_mass(self, column: np.ndarray, axes: int = 1) -> np.ndarray:
        """A column (fields, masses, …) as it is stored: with a single mass, the axes of the masses are left out."""
        return column.reshape(len(column), *column.shape[1 + axes :]) if len(self.quarks.masses) == 1 else column


class Observable(ABC):
    """Values that are stored under `name`, with their own steps. Other `settings` give values that are kept apart."""

    name: str

    @property
    def settings(self) -> dict[str, Any]:
        """JSON values."""
        return {}

    @abstractmethod
    def measure(self, fields: Fields) -> Table:
        """Columns with one row for each field, on rank 0 at least. Collective."""

    def satisfied(self, stored: Table) -> np.ndarray:
        """Which stored rows need not be measured again."""
        return np.ones(len(stored["step"]), bool)


class QuarkObservable(Observable):
    def __init__(self, quarks: Quarks) -> None:
        self.quarks = quarks

    @property
    def settings(self) -> dict[str, Any]:
        return self.quarks.settings
