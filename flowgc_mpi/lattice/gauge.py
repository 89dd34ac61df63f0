"""The gauge action, its force, and the observables of the links. Functions that take a lattice are collective."""

from __future__ import annotations

import math

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.lattice.distributed import Lattice


def wrap(angles: Array) -> Array:
    """Angles in [−π, π], of an array or a tensor."""
    return angles - 2 * math.pi * (angles / (2 * math.pi)).round()


def inner_plaquettes(links: Array) -> Array:
    """θ_P(x) = θ_0(x) + θ_1(x+0̂) − θ_0(x+1̂) − θ_1(x) inside an open patch: (..., 2, a, b) → (..., a − 1, b − 1)."""
    return links[..., 0, :-1, :-1] + links[..., 1, 1:, :-1] - links[..., 0, :-1, 1:] - links[..., 1, :-1, :-1]


def plaquette_angles(lattice: Lattice, links: Array) -> Array:
    """θ_P on the tile, (1, T0, T1)."""
    return inner_plaquettes(lattice.with_halo(links)[None, :, 1:, 1:])


def plaquette_sum(lattice: Lattice, links: Array) -> float:
    """g = Σ cos θ_P. The gauge weight is exp(β g)."""
    return lattice.sum(lattice.backend.xp.cos(plaquette_angles(lattice, links)))


def plaquette_and_charge(lattice: Lattice, links: Array) -> tuple[float, int]:
    """⟨cos θ_P⟩ and Q = Σ wrap(θ_P) / 2π."""
    angles = plaquette_angles(lattice, links)
    plaquette = lattice.sum(lattice.backend.xp.cos(angles)) / lattice.volume
    return plaquette, round(lattice.sum(wrap(angles)) / (2 * math.pi))


def gauge_force(lattice: Lattice, links: Array, beta: float) -> Array:
    """∂(β g)/∂θ, (2, T0, T1)."""
    xp = lattice.backend.xp
    sines = beta * xp.sin(inner_plaquettes(lattice.with_halo(links)))
    return xp.stack([sines[1:, :-1] - sines[1:, 1:], sines[1:, 1:] - sines[:-1, 1:]])


def wilson_loops(lattice: Lattice, links: Array, extent: int) -> np.ndarray:
    """⟨cos of the flux⟩ through loops of t × r plaquettes, at [t − 1, r − 1], up to `extent` in both directions."""
    xp, (n0, n1) = lattice.backend.xp, lattice.tile.extents
    reach = [tile.grown((0, 0), (extent, extent)) for tile in lattice.tiles]
    angles = inner_plaquettes(lattice.transfer(lattice.tiles, reach)(links))
    loops = np.empty((extent, extent))
    strips = xp.zeros((n0, n1 + extent - 1))
    for t in range(extent):
        strips += angles[t : t + n0]
        flux = xp.zeros((1, n0, n1))
        for r in range(extent):
            flux += strips[:, r : r + n1]
            loops[t, r] = lattice.sum(xp.cos(flux)) / lattice.volume
    return loops
