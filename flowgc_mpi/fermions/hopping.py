"""The Dirac operator from its definition, on a lattice of any extents: applied to spinors, and as a sparse matrix."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.fermions.base import Fermions
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.geometry import Box


def antiperiodic(lattice: Lattice, links: Array, box: Box | None = None) -> Array:
    """The links of the patch, or of `box`, with the fermions' boundary sign on the time links that leave x0 = L0 − 1.

    Putting the sign on another time slice is a gauge transformation, so a shifted field has the same determinant.
    """
    signed = links.copy()
    origin = (box or lattice.patch).origin[0]
    signed[..., 0, (-1 - origin) % lattice.size[0] :: lattice.size[0], :] += math.pi
    return signed


def site_signs(fermions: Fermions, box: Box) -> np.ndarray:
    """The signs of the two links and of Γ on the sites of a box, (3, *extents)."""
    x0, x1 = (np.arange(part.start, part.stop) % 2 for part in box.slices())
    return fermions.signs.real[:, x0[:, None], x1]


def _phases_with_halo(lattice: Lattice, fermions: Fermions, links: Array) -> Array:
    xp = lattice.backend.xp
    phases = xp.exp(1j * lattice.with_halo(links))
    if (fermions.signs[:2] != 1).any():
        phases *= xp.asarray(site_signs(fermions, lattice.patch.grown((1, 1), (1, 1)))[:2])
    return phases


def _summed(xp: Any, matrices: list[np.ndarray], terms: list[Array]) -> Array:
    """Σ matrix·term as a spinor, for terms (n, columns, fields, T0, T1)."""
    row = xp.asarray(np.hstack(matrices))
    total = row @ xp.concatenate(terms).reshape(row.shape[1], -1)
    return total.reshape(terms[0].shape).transpose(2, 0, 3, 4, 1)


def apply_current(lattice: Lattice, fermions: Fermions, links: Array, psi: Array) -> Array:
    """The derivative of D ψ by an angle that is added to all links in direction 1. Otherwise as `apply_dirac`."""
    phases, around = (
        _phases_with_halo(lattice, fermions, links)[:, 1, 1:-1],
        lattice.with_halo(psi.transpose(1, 4, 0, 2, 3)),
    )
    terms = [phases[..., 1:-1] * around[..., 1:-1, 2:], phases[..., :-2].conj() * around[..., 1:-1, :-2]]
    return _summed(lattice.backend.xp, [1j * fermions.forward[1], -1j * fermions.backward[1]], terms)


def apply_dirac(lattice: Lattice, fermions: Fermions, m0: float, links: Array, psi: Array) -> Array:
    """D ψ for signed links (fields, 2, T0, T1) and spinors (fields, n, T0, T1, columns). Collective."""
    xp, inside, ahead, behind = lattice.backend.xp, slice(1, -1), slice(2, None), slice(-2)
    phases = _phases_with_halo(lattice, fermions, links)
    around = lattice.with_halo(psi.transpose(1, 4, 0, 2, 3))
    terms = [
        around[..., inside, inside],
        phases[:, 0, inside, inside] * around[..., ahead, inside],
        phases[:, 1, inside, inside] * around[..., inside, ahead],
        phases[:, 0, behind, inside].conj() * around[..., behind, inside],
        phases[:, 1, inside, behind].conj() * around[..., inside, behind],
    ]
    parts = [fermions.site(m0, 0), *fermions.forward, *fermions.backward]
    if fermions.twist:
        terms.append(xp.asarray(site_signs(fermions, lattice.patch)[2]) * terms[0])
        parts.append(1j * fermions.twist * fermions.gamma)
    return _summed(xp, parts, terms)


def sparse_dirac(fermions: Fermions, m0: float, links: np.ndarray) -> Any:
    """D of links (2, L0, L1) with the boundary's sign, as a SciPy matrix whose index is [component, x0, x1]."""
    from scipy import sparse

    sites = np.arange(links[0].size).reshape(links[0].shape)
    signs = site_signs(fermions, Box((0, 0), sites.shape))
    phases = np.exp(1j * links) * signs[:2]
    matrix = sparse.kron(fermions.site(m0, 0), sparse.identity(sites.size))
    matrix = matrix + sparse.kron(1j * (fermions.twist or 0) * fermions.gamma, sparse.diags(signs[2].ravel()))
    for mu in (0, 1):
        places = (sites.ravel(), np.roll(sites, -1, mu).ravel())
        hop = sparse.coo_matrix((phases[mu].ravel(), places), (sites.size, sites.size))
        matrix = matrix + sparse.kron(fermions.forward[mu], hop) + sparse.kron(fermions.backward[mu], hop.conj().T)
    return matrix.tocsr()
