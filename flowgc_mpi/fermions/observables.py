"""Fermionic observables of one gauge field. Collective."""

from __future__ import annotations

import math

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.fermions.determinant import log_det
from flowgc_mpi.fermions.solver import solve
from flowgc_mpi.fermions.wilson import WilsonOperator
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.parallel.streams import Purpose, Streams


def condensate(lattice: Lattice, links: Array, m0: float) -> float:
    """tr D⁻¹ / V of one flavour, unsubtracted. It is ∂ ln det D / ∂m0, so it needs no noise.

    The difference is taken of det D and not of its logarithm, which stays accurate beside a zero mode. The
    step changes det D by about 1e-4, which balances truncation against rounding.
    """
    step = 1e-4 / lattice.volume
    below, centre, above = (log_det(lattice, links, m0 + k * step) for k in (-1, 0, 1))
    return float((np.exp(above - centre) - np.exp(below - centre)).real / (2 * step * lattice.volume))


def wall_correlators(operator: WilsonOperator, wall: Array, time: int) -> np.ndarray:
    """C_PP(t) and C_AP(t) of the flavour triplet, (2, L0), from a source (T0, T1) of unit phases on one time slice.

    C_PP = Σ_x tr S†S and C_AP = Σ_x tr S†γ0 S per source site, with t counted from the source.
    """
    lattice, xp = operator.lattice, operator.lattice.backend.xp
    densities = xp.zeros((2, *lattice.tile.extents))
    for spin in (0, 1):
        source = xp.zeros((2, *lattice.tile.extents), complex)
        source[spin] = wall
        up, down = solve(operator, source)
        densities += xp.stack([(up.conj() * up + down.conj() * down).real, 2 * (up.conj() * down).real])
    slices = np.zeros((2, lattice.size[0]))
    slices[:, lattice.tile.slices()[0]] = lattice.backend.to_host(densities.sum(axis=2))
    return np.roll(lattice.comm.sum(slices), -time, axis=1) / lattice.size[1]


def correlators(lattice: Lattice, links: Array, m0: float, streams: Streams, sources: int) -> np.ndarray:
    """The mean of `wall_correlators` over evenly spaced walls of U(1) noise, which start at a random time."""
    operator, extent = WilsonOperator(lattice, links, m0), lattice.size[0]
    generator, (x0, _) = streams.generator(Purpose.SOURCE), lattice.coordinates()
    first, total = int(generator.integers(extent)), np.zeros((2, extent))
    for number in range(sources):
        time = (first + number * extent // sources) % extent
        phases = np.exp(2j * math.pi * generator.random(lattice.size[1]))[lattice.tile.slices()[1]]
        total += wall_correlators(operator, (x0 == time) * lattice.backend.xp.asarray(phases), time)
    return total / sources
