"""The gauge action, its force, and the observables of the links. Functions that take a lattice are collective."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np
import scipy  # it loads its slow parts when they are used

from flowgc_mpi.backend.base import Array
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.geometry import is_short


def wrap(angles: Array) -> Array:
    """Angles in [−π, π], of an array or a tensor."""
    return angles - 2 * math.pi * (angles / (2 * math.pi)).round()


def inner_plaquettes(links: Array) -> Array:
    """θ_P(x) = θ_0(x) + θ_1(x+0̂) − θ_0(x+1̂) − θ_1(x) inside an open region: (..., 2, a, b) → (..., a − 1, b − 1)."""
    return links[..., 0, :-1, :-1] + links[..., 1, 1:, :-1] - links[..., 0, :-1, 1:] - links[..., 1, :-1, :-1]


def mean_plaquette(links: np.ndarray) -> np.ndarray:
    """⟨cos θ_P⟩ of whole fields (..., 2, L0, L1) on the host."""
    wrapped = np.pad(links, [(0, 0)] * (links.ndim - 2) + [(0, 1)] * 2, "wrap")
    return np.cos(inner_plaquettes(wrapped)).mean(axis=(-2, -1))


def pure_gauge_plaquette(beta: Any) -> Any:
    """⟨cos θ_P⟩ = I1(β)/I0(β) without quarks in an infinite volume, for a number or an array."""
    return scipy.special.i1e(beta) / scipy.special.i0e(beta)


def plaquette_angles(lattice: Lattice, links: Array) -> Array:
    """θ_P on patches (..., 2, T0, T1), as (..., 1, T0, T1)."""
    return inner_plaquettes(lattice.with_halo(links)[..., None, :, 1:, 1:])


def plaquette_sum(lattice: Lattice, links: Array) -> np.ndarray:
    """g = Σ cos θ_P. The gauge weight is exp(β g)."""
    return lattice.sum(lattice.backend.xp.cos(plaquette_angles(lattice, links)))


def _plaquette_and_charge(lattice: Lattice, angles: Array, flux: Array) -> tuple[np.ndarray, np.ndarray]:
    g, total = lattice.sum(lattice.backend.xp.stack([lattice.backend.xp.cos(angles), flux]))
    return g / lattice.volume, np.rint(total / (2 * math.pi)).astype(int)


def plaquette_and_charge(lattice: Lattice, links: Array) -> tuple[np.ndarray, np.ndarray]:
    """⟨cos θ_P⟩ and Q = Σ wrap(θ_P) / 2π."""
    angles = plaquette_angles(lattice, links)
    return _plaquette_and_charge(lattice, angles, wrap(angles))


@cache
def _longest_waves(start: int, stop: int, extent: int) -> np.ndarray:
    phases = np.arange(start, stop) * (2 * math.pi / extent)
    return np.array([np.cos(phases), np.sin(phases)])


def polyakov_loop(lattice: Lattice, links: Array) -> np.ndarray:
    """The mean over x1 of exp(i Σ_x0 θ_0), for fields (R, 2, T0, T1). It lacks the fermions' boundary sign."""
    phases = np.zeros((len(links), lattice.size[1]))
    phases[:, lattice.patch.slices()[1]] = lattice.backend.to_host(links[:, 0].sum(axis=1))
    return np.exp(1j * lattice.comm.sum(phases)).mean(axis=1)


def gauge_columns(lattice: Lattice, links: Array) -> dict[str, np.ndarray]:
    """What the history has of fields (R, 2, T0, T1): the plaquette, the charge, and the longest waves of the flux.

    `flux_modes` (R, 2, 2) is Σ wrap(θ_P)·(cos, sin)(2π x_μ/L_μ) / 2π for μ = 0, 1. An instanton hit leaves it alone.
    A short lattice also has `polyakov`, the real part of the Polyakov loop.
    """
    angles = plaquette_angles(lattice, links)
    flux = wrap(angles)
    plaquette, charge = _plaquette_and_charge(lattice, angles, flux)
    modes = np.empty((len(links), 2, 2))
    for mu, own in enumerate(lattice.patch.slices()):
        slices = lattice.backend.to_host(flux[:, 0].sum(axis=2 - mu))
        modes[:, mu] = (slices[:, None] * _longest_waves(own.start, own.stop, lattice.size[mu])).sum(axis=2)
    columns = {"plaquette": plaquette, "charge": charge, "flux_modes": lattice.comm.sum(modes) / (2 * math.pi)}
    return columns | ({"polyakov": polyakov_loop(lattice, links).real} if is_short(lattice.size) else {})


def gauge_force(lattice: Lattice, links: Array, beta: float) -> Array:
    """∂(β g)/∂θ, (2, T0, T1)."""
    return lattice.backend.gauge_force(lattice.with_halo(links), beta)
