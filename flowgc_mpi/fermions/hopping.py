"""The Wilson operator from its definition, on a lattice of any extents: applied to spinors, and as a sparse matrix.

    D = (2 + m0) − ½ Σ_μ [(1 − γ_μ) U_μ(x) δ(x+μ̂, y) + (1 + γ_μ) U_μ*(x−μ̂) δ(x−μ̂, y)]

The links that are passed in already carry the fermions' boundary sign.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.geometry import Box

GAMMA = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])


def antiperiodic(lattice: Lattice, links: Array, box: Box | None = None) -> Array:
    """The links of the patch, or of `box`, with the fermions' boundary sign on the time links that leave x0 = L0 − 1.

    Putting the sign on another time slice is a gauge transformation, so a shifted field has the same determinant.
    """
    signed = links.copy()
    origin = (box or lattice.patch).origin[0]
    signed[..., 0, (-1 - origin) % lattice.size[0] :: lattice.size[0], :] += math.pi
    return signed


def apply_dirac(lattice: Lattice, links: Array, m0: float, psi: Array) -> Array:
    """D ψ for links (fields, 2, T0, T1) and spinors (fields, 2, T0, T1, columns). Collective."""
    xp, inside = lattice.backend.xp, slice(1, -1)
    phases = xp.exp(1j * lattice.with_halo(links))
    around = lattice.with_halo(psi.transpose(4, 1, 0, 2, 3))
    up, down = around[:, 0], around[:, 1]
    here = (..., inside, inside)
    new_up, new_down = (2 + m0) * up[here], (2 + m0) * down[here]
    for mu in (0, 1):
        ahead = (..., slice(2, None), inside) if mu == 0 else (..., inside, slice(2, None))
        behind = (..., slice(-2), inside) if mu == 0 else (..., inside, slice(-2))
        # 1 ∓ γ_μ has rank one: its second row is the first, times ∓γ_μ[1, 0].
        upper, lower = complex(GAMMA[mu, 0, 1]), complex(GAMMA[mu, 1, 0])
        forward = 0.5 * phases[:, mu][here] * (up[ahead] - upper * down[ahead])
        backward = 0.5 * phases[:, mu][behind].conj() * (up[behind] + upper * down[behind])
        new_up = new_up - (forward + backward)
        new_down = new_down + lower * (forward - backward)
    return xp.stack([new_up, new_down]).transpose(2, 0, 3, 4, 1)


def sparse_dirac(links: np.ndarray, m0: float) -> Any:
    """D of the links (2, L0, L1) as a SciPy matrix whose index is [spin, x0, x1]."""
    from scipy import sparse

    sites = np.arange(links[0].size).reshape(links[0].shape)
    matrix = (2 + m0) * sparse.identity(2 * sites.size, complex)
    for mu, gamma in enumerate(GAMMA):
        places = (sites.ravel(), np.roll(sites, -1, mu).ravel())
        hop = sparse.coo_matrix((np.exp(1j * links[mu]).ravel(), places), (sites.size, sites.size))
        matrix = matrix - (sparse.kron(np.eye(2) - gamma, hop) + sparse.kron(np.eye(2) + gamma, hop.conj().T)) / 2
    return matrix.tocsr()
