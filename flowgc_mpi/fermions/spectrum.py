"""The spectrum of H = ΓD: its eigenvalues nearest to zero, and its signature. Nothing here is collective."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any

import numpy as np

from flowgc_mpi.backend.algebra import Formula
from flowgc_mpi.backend.arrays import ArrayAlgebra
from flowgc_mpi.backend.cpu import CpuBackend
from flowgc_mpi.errors import NumericalError
from flowgc_mpi.fermions.hopping import antiperiodic, site_signs, sparse_dirac
from flowgc_mpi.fermions.operators import Operators
from flowgc_mpi.fermions.plain import PlainDirac
from flowgc_mpi.fermions.wilson import WILSON
from flowgc_mpi.joins.blocks import block_pieces
from flowgc_mpi.lattice.distributed import Lattice

_LARGEST_DENSE = 300  # rows of H, up to which LAPACK is faster than an iteration
_LARGEST_IN_NEED = 5000  # rows, up to which LAPACK takes over from an iteration that stalls in a cluster
_TIE = 1e-9  # moduli that differ by less than this share count as equal
OVERLAP_MASS = -1.0


class _Stalled(Exception):
    """The iteration has taken more solves than H has rows."""


def _nearest(values: np.ndarray, count: int) -> np.ndarray:
    """The values nearest to zero, in ascending order. Where only some of a tie fit, +λ and −λ take turns."""
    edge = np.sort(abs(values))[count - 1]
    inside, tied = values[abs(values) < edge * (1 - _TIE)], values[abs(abs(values) - edge) <= edge * _TIE]
    turns = np.where(tied >= 0, np.cumsum(tied >= 0), np.cumsum(tied < 0) + 0.5)
    return np.sort(np.concatenate([inside, tied[np.argsort(turns)]])[:count])


def _by_shift_invert(hermitian: Any, inverse: Callable[[np.ndarray], np.ndarray], count: int) -> np.ndarray:
    """The lowest eigenvalues: at least `count`, with all that are as near to zero as any of the first `count`.

    A Krylov space has one vector of each eigenvalue, so it misses copies. They are looked for in what is left of the
    space, until nothing there is near enough.
    """
    from scipy.sparse.linalg import LinearOperator, eigs

    size, generator = hermitian.shape[0], np.random.default_rng(0)
    basis, values = np.zeros((size, 0), complex), np.zeros(0)

    def outside(vector: np.ndarray) -> np.ndarray:
        return vector - basis @ (basis.conj().T @ vector)

    while True:
        rest = LinearOperator((size, size), lambda v: outside(inverse(outside(v.ravel()))), dtype=complex)
        start = outside(generator.normal(size=size) + 0j)
        _, vectors = eigs(rest, 2 if len(values) else count + 1, v0=start, tol=1e-11)
        left, weights, _ = np.linalg.svd(outside(vectors), full_matrices=False)
        new = left[:, weights > 1e-3]
        found = np.linalg.eigvalsh(new.conj().T @ (hermitian @ new))
        if len(values) >= count and abs(found).min() > np.sort(abs(values))[count - 1] * (1 + _TIE):
            return values
        basis, values = np.hstack([basis, new]), np.concatenate([values, found])


def eigenvalues(dirac: PlainDirac, count: int) -> np.ndarray:
    """The real parts of the eigenvalues of H nearest to zero. Only a twist gives them an imaginary part, μ."""
    from scipy import sparse

    own, backend = dirac.factorisation, dirac.adapter.backend
    with backend.active():
        signs = sparse.diags(site_signs(own.fermions, own.lattice.patch)[2].ravel())
        gamma = sparse.kron(own.fermions.gamma, signs).tocsr()
        matrix = gamma @ sparse_dirac(own.fermions, own.m0, backend.to_host(own.signed_links)[0])
        hermitian, size = (matrix + matrix.conj().T) / 2, matrix.shape[0]
        solves = itertools.count()

        def inverse(vector: np.ndarray) -> np.ndarray:
            if size <= min(next(solves), _LARGEST_IN_NEED):
                raise _Stalled
            source = backend.xp.asarray((gamma @ vector).reshape(1, *dirac.spinor, 1))
            return backend.to_host(own.solve(source)).ravel()

        if size > max(_LARGEST_DENSE, 8 * count):
            with suppress(_Stalled):
                return _nearest(_by_shift_invert(hermitian, inverse, count), count)
        return _nearest(np.linalg.eigvalsh(hermitian.toarray()), count)


def _unwound_phase(matrices: np.ndarray) -> np.ndarray:
    """The sum of the phases of the pivots, for matrices whose pivots all lie in the right half-plane."""
    half = matrices.shape[-1] // 2
    if not half:
        return np.angle(matrices[..., 0, 0])
    first, right = matrices[..., :half, :half], matrices[..., :half, half:]
    rest = matrices[..., half:, half:] - matrices[..., half:, :half] @ np.linalg.solve(first, right)
    return _unwound_phase(first) + _unwound_phase(rest)


class _PhaseCounter(CpuBackend):
    """An algebra whose ln det K is the phase alone, with all its multiples of 2π."""

    leaf_extent = 1

    def evaluate(
        self, formula: Formula, geometry: Hashable, *matrices: np.ndarray, sites: bool = False
    ) -> tuple[list[np.ndarray], np.ndarray]:
        if sites:
            return super().evaluate(formula, geometry, *matrices, sites=True)
        ops = ArrayAlgebra(self, matrices[0].shape[:-2])
        return list(formula(ops, geometry, *matrices)), ops.log_det

    def lu(self, matrices: np.ndarray) -> tuple[Any, np.ndarray]:
        return matrices, 1j * _unwound_phase(matrices)

    def inverse_rows(self, factors: Any, rows: range) -> np.ndarray:
        return np.linalg.inv(factors)


def overlap_indices(lattice: Lattice, links: np.ndarray) -> np.ndarray:
    """Half the signature of Wilson's H at m0 = −1, for whole fields (..., 2, L0, L1). docs/joins.md has the method."""
    sites = Operators(WILSON, (OVERLAP_MASS,)).absorbing
    try:
        piece = block_pieces(_PhaseCounter(), antiperiodic(lattice, links), sites, period=lattice.size)
        turns = (piece.log_det[..., 0].imag - lattice.volume * sites.log_dets.imag.item()) / math.pi
    except np.linalg.LinAlgError:
        turns = np.array(math.nan)
    if not (abs(turns - np.rint(turns)) < 1e-3).all():
        raise NumericalError("this field has no overlap index, since Wilson's operator is singular at m0 = -1")
    return np.rint(turns).astype(int)
