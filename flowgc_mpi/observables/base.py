"""The protocol of an observable, and the fields that it is given."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.fermions.factorisation import Factorisation
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.gauge import plaquette_angles
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.observables.flavours import Flavours
from flowgc_mpi.parallel.streams import Streams
from flowgc_mpi.parameters.declared import ObservableOptions
from flowgc_mpi.tables import SeriesKind, Table
from flowgc_mpi.theory import Quarks, Theory


class Request(NamedTuple):
    """What is to be measured, and on the fields of which theory, if they state one."""

    size: Pair
    quarks: Quarks
    options: ObservableOptions
    window: int = 0  # the side of the cores in which a large field is measured, or else 0
    sea: Theory | None = None
    ranks_on_node: int = 1  # that share its memory

    @property
    def pion_quark(self) -> int:
        """The place of the pion's quarks among the masses."""
        return Flavours.of(self.quarks, self.sea).up if self.sea else 0

    @property
    def has_sea_quarks(self) -> bool:
        """Whether the quarks that are measured are those of the weight."""
        return self.sea is not None and self.quarks == self.sea.quarks

    @property
    def has_propagators(self) -> bool:
        """Whether quarks are propagated through the whole lattice."""
        return bool(self.quarks.masses) and self.options.sources != 0 and not self.window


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
        masses, boundary, fermions = self.quarks
        return [Factorisation(self.lattice, self.links, m0, boundary, fermions) for m0 in masses]

    def time_slices(self, density: Callable[[Factorisation], Array]) -> np.ndarray:
        """The sums of what each operator gives on the sites, (fields, masses, L0)."""
        sums = [density(operator).sum(axis=2) for operator in self.operators]
        return np.stack([self.lattice.time_slices(part) for part in sums], axis=1)

    def propagate(self, operator: Factorisation, sources: Array) -> Array:
        """The quark's propagator, applied to sources (fields, spins, T0, T1, columns)."""
        fermions, xp = self.quarks.fermions, self.lattice.backend.xp

        def times(matrix: np.ndarray, spinors: Array) -> Array:
            if np.array_equal(matrix, np.eye(len(matrix))):
                return spinors
            product = xp.asarray(matrix.copy()) @ spinors.reshape(*spinors.shape[:2], -1)
            return product.reshape(len(spinors), len(matrix), *spinors.shape[2:])

        return times(fermions.quark, operator.solve(times(fermions.antiquark, sources)))

    def by_mass(self, column: np.ndarray, axes: int = 1) -> np.ndarray:
        """A column (fields, masses, …) as it is stored: with a single mass, the axes of the masses are left out."""
        return column.reshape(len(column), *column.shape[1 + axes :]) if len(self.quarks.masses) == 1 else column


class Observable(ABC):
    """Values that are stored under `name`, with their own steps. A new one joins the list in select.py."""

    name: str
    uses_quarks = True  # values of other quarks are then kept apart

    def __init__(self, request: Request) -> None:
        self.request, self.quarks, self.options = request, request.quarks, request.options

    def is_wanted(self) -> bool:
        """Whether the request includes it. A request that it cannot meet is refused here."""
        return True

    def settings(self) -> dict[str, int]:
        """What its values depend on, beside the quarks. Other settings keep values apart. A 0 is not stored."""
        return {}

    @property
    def kind(self) -> SeriesKind:
        return SeriesKind(
            self.name,
            self.quarks if self.uses_quarks else None,
            frozenset(item for item in self.settings().items() if item[1]),
        )

    @property
    def chosen(self) -> float:
        """The time at which it was asked for, if the analysis is to take the version that was asked for last, or 0."""
        return 0.0

    @abstractmethod
    def measure(self, fields: Fields) -> Table:
        """Columns with one row for each field, on rank 0 at least. Collective."""

    def satisfied(self, stored: Table) -> np.ndarray:
        """The stored rows that need not be measured again."""
        return np.ones(len(stored["step"]), bool)
