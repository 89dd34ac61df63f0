"""Free quarks, for which D is a small matrix at each momentum. Nothing here is collective."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from flowgc_mpi.fermions.base import Fermions
from flowgc_mpi.fermions.hopping import site_signs, sparse_dirac
from flowgc_mpi.lattice.geometry import BOUNDARIES, Box, Pair

_SINGULAR = 1e13  # an entry of D⁻¹ beyond this is a zero mode


@lru_cache(64)
def free_condensate(fermions: Fermions, m0: float, size: Pair, boundary: str = BOUNDARIES[0]) -> float:
    """The condensate of a flavour on this lattice with all links 1, or NaN if D has a zero mode there.

    A quark of momentum k sees one period of the lattice, with the angle k_μ on its links.
    """
    cell = (fermions.period, fermions.period)

    def dirac(k0: float, k1: float) -> np.ndarray:
        return sparse_dirac(fermions, m0, np.multiply.outer((k0, k1), np.ones(cell))).toarray()

    if fermions.twist is None:
        insertion = np.kron(fermions.mass / fermions.tastes, np.eye(math.prod(cell)))
    else:
        insertion = np.kron(1j * fermions.gamma, np.diag(site_signs(fermions, Box((0, 0), cell))[2].ravel()))
    offsets = (0.5 * (boundary == BOUNDARIES[0]), 0.0)
    k0, k1 = (
        (np.arange(n // fermions.period) + offset) * 2 * math.pi / n for n, offset in zip(size, offsets, strict=True)
    )
    # D is a sum of one term for each direction.
    space = np.array([dirac(0, k) for k in k1]) - dirac(0, 0)
    total = 0.0
    for k in k0:
        try:
            inverses = np.linalg.inv(dirac(k, 0) + space)
        except np.linalg.LinAlgError:
            return math.nan
        if not np.abs(inverses).max() < _SINGULAR:
            return math.nan
        total += np.trace(insertion @ inverses.sum(axis=0)).real
    return total / math.prod(size)
