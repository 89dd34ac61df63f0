"""Which of several masses make the pions and the kaon. The order in which they were typed plays no part."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from flowgc_mpi.fermions.critical import critical_mass
from flowgc_mpi.fermions.select import has_wilson_mass
from flowgc_mpi.theory import Quarks, Theory


def heaviness(quarks: Quarks, beta: float) -> list[float]:
    """Each mass, counted from the critical one or else from the least. Below the critical mass it grows again."""
    critical = critical_mass(beta) if has_wilson_mass(quarks.fermions) else min(quarks.masses, default=0)
    return [abs(m0 - critical) for m0 in quarks.masses]


class Flavours(NamedTuple):
    """Places in the list of masses.

    `up` and `down` are both the lightest mass that has two flavours or more. If none has, they are the two lightest.
    `strange` is the lightest of the other masses, if there is one.
    """

    up: int
    down: int
    strange: int | None

    @classmethod
    def of(cls, quarks: Quarks, sea: Theory) -> Flavours:
        order = np.argsort(heaviness(quarks, sea.beta)).tolist() or [0]
        counts = sea.counts if quarks.masses == sea.masses else ()
        doublets = [place for place in order if counts and counts[place] >= 2]
        up, down = (doublets[0], doublets[0]) if doublets else (order[0], order[:2][-1])
        return cls(up, down, next((place for place in order if place not in (up, down)), None))


def of_masses(column: np.ndarray, dimensions: int, *places: int) -> np.ndarray:
    """The part of a column that belongs to those masses. With one mass, a column has just so many dimensions."""
    return column if column.ndim == dimensions else np.moveaxis(column, 0, len(places))[places]
