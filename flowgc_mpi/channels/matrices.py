"""The correlator matrix of a channel, in the form in which it is stored."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from flowgc_mpi.channels.flavours import Flavour
from flowgc_mpi.channels.operators import Bilinear, Channel
from flowgc_mpi.channels.slices import Slices
from flowgc_mpi.channels.traces import Sums, equations_of_motion, one_point
from flowgc_mpi.channels.wick import Diagrams, diagrams, is_local


def _folded(values: np.ndarray, sign: int = 1) -> np.ndarray:
    """The mean of the times t and L0 − t, as (fields, L0/2 + 1, …), from (…, L0, fields)."""
    times = np.arange(values.shape[-2] // 2 + 1)
    return (values[..., times, :] + sign * values[..., -times, :]).T / 2


def unfolded(values: np.ndarray, extent: int, sign: int = 1) -> np.ndarray:
    """Values (rows, T, …) from those at t = 0 … T/2."""
    return np.concatenate([values, sign * values[:, (extent - 1) // 2 : 0 : -1]], axis=1)


def unpacked(triangles: np.ndarray) -> np.ndarray:
    """Symmetric matrices, from their upper triangles along the last axis."""
    size = math.isqrt(2 * triangles.shape[-1])
    places = np.zeros((size, size), int)
    places[np.triu_indices(size)] = np.arange(triangles.shape[-1])
    return triangles[..., np.maximum(places, places.T)]


class Matrix:
    """C_ab(t) = O_a(t) O_b(0)†, with the quarks contracted. In the mean it is real, symmetric and even in t."""

    def __init__(self, channel: Channel, flavours: Sequence[Flavour], tastes: int) -> None:
        self.channel, self._flavours, self._tastes = channel, flavours, tastes
        self._own = [diagrams(operator, None, flavours, tastes) for operator in channel.operators]

    @cached_property
    def entries(self) -> list[Diagrams]:
        """The upper triangle of the symmetric part."""
        operators, entries = self.channel.operators, []
        for a, b in combinations_with_replacement(operators, 2):
            first, second = (diagrams(*pair, self._flavours, self._tastes) for pair in ((a, b), (b, a)))
            entries.append({loops: (first.get(loops, 0) + second.get(loops, 0)) / 2 for loops in first | second})
        return entries

    @property
    def has_loops(self) -> bool:
        """Whether its quarks can all annihilate."""
        return any(all(map(is_local, loops)) for entry in self.entries for loops in entry)

    @property
    def has_vacuum(self) -> bool:
        """Whether its operators may have a mean of their own."""
        return any(self._own) and any(term.conjugation > 0 or len(term.bilinears) > 1 for term in self.channel.terms)

    def is_partially_quenched(self, has_sea_quarks: bool) -> bool:
        """Whether quarks that the sea lacks annihilate, or belong to mesons that meet. No theory has such levels."""
        named = {name for one in self.channel.bilinears for name in one.names}
        is_in_sea = has_sea_quarks and all(one.in_sea for one in self._flavours if one.name in named)
        return not is_in_sea and (self.has_loops or self.channel.mesons > 1)

    @property
    def has_alike_mesons(self) -> bool:
        """Whether the mesons of each term have one spin matrix, and quarks of the same masses."""
        masses = {one.name: one.quark.mass for one in self._flavours}

        def particle(one: Bilinear) -> tuple[object, ...]:
            return one.spin, one.derivative, *sorted(masses[name] for name in one.names)

        return all(len(set(map(particle, term.bilinears))) == 1 for term in self.channel.terms)

    @property
    def follows_the_flux(self) -> bool:
        """Whether its loops are nearly linear in the flux, so that the equations of motion can take their noise."""
        return any(self._own) and not self.has_vacuum

    def vacuum(self, slices: Slices) -> np.ndarray:
        """The mean of each operator over the slices, (fields, operators)."""
        return np.array([one_point(slices, own).mean(axis=0) for own in self._own]).T

    def controls(self, slices: Slices, force: np.ndarray) -> np.ndarray:
        """Each operator's equation of motion, as (fields, L0/2 + 1, operators)."""
        return _folded(equations_of_motion(slices, self._own, force), self.channel.terms[0].reflection)


class Matrices:
    """Several matrices, whose diagrams share their loops and products."""

    def __init__(self, matrices: Sequence[Matrix]) -> None:
        entries = [matrix.entries for matrix in matrices]
        self._matrices, self._ends = matrices, np.cumsum([len(own) for own in entries])
        self._sums = Sums([entry for own in entries for entry in own])

    def triangles(self, slices: Slices) -> dict[Matrix, np.ndarray]:
        """The upper triangle of each, as (fields, L0/2 + 1, entries)."""
        parts = np.split(_folded(self._sums.correlators(slices)), self._ends[:-1], axis=2)
        return dict(zip(self._matrices, parts, strict=True))
