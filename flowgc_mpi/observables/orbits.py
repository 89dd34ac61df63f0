"""Sums over a field's instanton orbit: the fields U + n·I, where I has the flux 2π/V in every plaquette.

These shifts are a group that keeps the measure, so ⟨O⟩ = ⟨Σ_n w_n O_n / Σ_n w_n⟩ for the theory's weight w and any O.
docs/theta.md has the method. With the share s_n = w_n / Σ|w_n|, each column is a sum over the members with one |Q|:

    orbit_weights  Σ s_n        orbit_plaquette  Σ s_n·plaquette_n        orbit_condensate  Σ s_n·condensate_n

`orbit_left_out` estimates the share of the members beyond the orbit's ends.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flowgc_mpi.algorithms.instanton import instanton_field, quenched_variance
from flowgc_mpi.backend.base import Array
from flowgc_mpi.errors import InputError
from flowgc_mpi.fermions.critical import critical_mass
from flowgc_mpi.fermions.determinant import log_dets
from flowgc_mpi.fermions.hopping import antiperiodic
from flowgc_mpi.fermions.operators import Operators
from flowgc_mpi.fermions.select import has_wilson_mass
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.gauge import plaquette_and_charge
from flowgc_mpi.lattice.geometry import BOUNDARIES
from flowgc_mpi.observables.base import Fields, Observable, Request
from flowgc_mpi.tables import Table, as_table
from flowgc_mpi.theory import Theory

_SITES_AT_ONCE = 1 << 15
_CONDENSATE = 0.16  # of one massless flavour, in units of g


def expected_width(theory: Theory, volume: int) -> float:
    """Roughly √⟨Q²⟩, from 1/χ = 1/χ_quenched + Σ 1/(m·condensate) over the flavours (Leutwyler and Smilga)."""
    critical = critical_mass(theory.beta) if has_wilson_mass(theory.fermions) else 0.0
    inverse = 1 / quenched_variance(theory.beta, volume)
    for m0, count in zip(theory.masses, theory.counts, strict=True):
        mass = math.hypot(m0 - critical, theory.fermions.twist or 0, 1e-9)
        inverse += count * math.sqrt(theory.beta) / (mass * _CONDENSATE * volume)
    return inverse**-0.5


def _stride(wanted: int, theory: Theory, volume: int) -> int:
    """Every k-th member is an orbit too. One whose weights do not die out must close on itself, so k must divide V."""
    stride = wanted or max(math.floor(expected_width(theory, volume) / 1.2), 1)
    return math.gcd(stride, volume) if volume * theory.beta * min(theory.beta, 1) < 60 else min(stride, volume // 3)


class Member(NamedTuple):
    log_weight: float  # of the modulus
    sign: int
    charge: int
    plaquette: float
    condensates: np.ndarray


def _beyond(log_weights: list[float]) -> float:
    """The logarithm of about the weight beyond the last of these members.

    That member may be near a zero of a determinant, so the weight that the two before it predict counts too.
    """
    earlier, before, last = log_weights[-3:]
    return max(last, before + min(before - earlier, 0))


class Orbit:
    """The members of one field that are known, in their order. Member j is the field plus j·stride instantons."""

    def __init__(self, centre: int, reach: int, most: int, digits: int) -> None:
        self.members: dict[int, Member] = {}
        self._most, self._floor = most, -digits * math.log(10)
        count = min(2 * reach + 1, most)
        self.wanted = list(range(centre - count // 2, centre - count // 2 + count))

    def _ends(self) -> tuple[list[float], list[float]]:
        """The logarithms of the shares, towards the upper end and towards the lower one."""
        logs = np.array([self.members[j].log_weight for j in sorted(self.members)])
        rising = (logs - np.logaddexp.reduce(logs)).tolist()
        return rising, rising[::-1]

    def add(self, members: list[Member]) -> None:
        """Take the members that were wanted, and go on outwards at each end whose weight is not yet negligible."""
        self.members.update(zip(self.wanted, members, strict=True))
        self.wanted = []
        if len(self.members) == self._most:
            return
        for logs, last, way in zip(self._ends(), (max(self.members), min(self.members)), (1, -1), strict=True):
            if (excess := _beyond(logs) - self._floor) > 0:
                count = max(int(0.6 * excess / max(logs[-2] - logs[-1], 2.0)), 1)
                self.wanted += [last + way * step for step in range(1, count + 1)]
        del self.wanted[self._most - len(self.members) :]

    @property
    def left_out(self) -> float:
        return 0.0 if len(self.members) == self._most else sum(math.exp(_beyond(logs)) for logs in self._ends())


class Orbits(Observable):
    """The weights are the sea's. The condensate is that of the measured quarks, and is left out without sources."""

    name = "orbits"

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.uses_quarks = bool(self.quarks.masses) and self.options.sources != 0
        self._volume = math.prod(request.size)

    def is_wanted(self) -> bool:
        if self.options.orbits and not self.request.sea:
            raise InputError(
                "orbits need the theory's β and flavours, which this field does not state; import it first"
            )
        return self.options.orbits

    @property
    def _sea(self) -> Theory:
        assert self.request.sea
        return self.request.sea

    def settings(self) -> dict[str, int]:
        return {
            "stride": _stride(self.options.orbit_stride, self._sea, self._volume),
            "digits": self.options.orbit_digits,
        }

    def _around_masses(self, lattice: Lattice, links: Array) -> tuple[np.ndarray, np.ndarray]:
        """ln det D and the condensate, each (members, masses), from determinants on both sides of each mass.

        Two determinants cost less than the diagonal of D⁻¹, and their difference is good to 1e-7.
        """
        masses, boundary, fermions = self.quarks
        links = links if boundary == BOUNDARIES[0] else antiperiodic(lattice, links)  # which undoes the usual sign
        distance = abs(fermions.twist or 0) or (min(masses) if fermions.is_chiral else 0.01)  # from the nearest zero
        step = 3e-4 * min(distance, 0.03)
        if fermions.twist is None:
            sides = [Operators(fermions, tuple(m0 + shift for m0 in masses)) for shift in (-step, step)]
        else:
            sides = [Operators(replace(fermions, twist=fermions.twist + shift), masses) for shift in (-step, step)]
        below, above = (log_dets(lattice, links, operators, self.request.window) for operators in sides)
        difference = (above - below).real
        return below + difference / 2, difference / (2 * step * fermions.tastes * lattice.volume)

    def _members(self, lattice: Lattice, links: Array) -> list[Member]:
        sea, known, condensates = self._sea, np.zeros((len(links), 0)), np.zeros((len(links), 0))
        if self.uses_quarks:
            values, condensates = self._around_masses(lattice, links)
            known = values if self.quarks == sea.quarks else known
        others = Operators(sea.fermions, sea.operators.masses[known.shape[1] :])
        values = np.hstack([known, log_dets(lattice, links, others, self.request.window)])
        plaquettes, charges = plaquette_and_charge(lattice, links)
        signs = sea.sign(values) if sea.has_sign else np.ones(len(links), int)
        return list(
            map(Member, sea.log_weight(plaquettes * lattice.volume, values), signs, charges, plaquettes, condensates)
        )

    def _orbits(self, fields: Fields) -> list[Orbit]:
        """The members that all the fields still want are computed together, round after round."""
        lattice, xp, stride = fields.lattice, fields.lattice.backend.xp, self.settings()["stride"]
        instanton, at_once = instanton_field(lattice), max(_SITES_AT_ONCE // lattice.volume, 1)
        reach = max(math.ceil(5 * expected_width(self._sea, lattice.volume) / stride), 2)
        charges = plaquette_and_charge(lattice, fields.links)[1]
        orbits = [
            Orbit(round(-q / stride), reach, lattice.volume // stride, self.options.orbit_digits) for q in charges
        ]
        while wanted := [(field, j * stride) for field, orbit in enumerate(orbits) for j in orbit.wanted]:
            members: list[Member] = []
            for first in range(0, len(wanted), at_once):
                which, n = (xp.asarray(np.array(part)) for part in zip(*wanted[first : first + at_once], strict=True))
                members += self._members(lattice, fields.links[which] + n[:, None, None, None] * instanton)
            for orbit in (orbit for orbit in orbits if orbit.wanted):
                own, members = members[: len(orbit.wanted)], members[len(orbit.wanted) :]
                orbit.add(own)
        return orbits

    def _row(self, orbit: Orbit) -> Table:
        largest = min(math.ceil(8 * math.sqrt(quenched_variance(self._sea.beta, self._volume))) + 4, self._volume // 2)
        logs, signs, charges, plaquettes, condensates = map(np.array, zip(*orbit.members.values(), strict=True))
        shares = signs * np.exp(logs - np.logaddexp.reduce(logs))
        by_charge = shares[:, None] * (np.abs(charges)[:, None] == np.arange(largest + 1))
        return {
            "orbit_weights": by_charge.sum(axis=0),
            "orbit_plaquette": plaquettes @ by_charge,
            "orbit_condensate": condensates.T @ by_charge,
            "orbit_left_out": np.array(orbit.left_out + np.abs(shares[np.abs(charges) > largest]).sum()),
        }

    def measure(self, fields: Fields) -> Table:
        table = as_table([self._row(orbit) for orbit in self._orbits(fields)])
        condensate = table.pop("orbit_condensate")
        return table | ({"orbit_condensate": fields.by_mass(condensate)} if self.uses_quarks else {})
