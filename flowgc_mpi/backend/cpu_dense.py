"""Gathers and factorisations of batches of dense matrices on the CPU."""

from __future__ import annotations

import numpy as np
from numba import njit
from scipy.linalg import lapack


@njit(cache=True)
def take(matrices: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    out = np.empty((len(matrices), len(rows), len(columns)), np.complex128)
    for m in range(len(matrices)):
        for i in range(len(rows)):
            row = matrices[m, rows[i]]
            for j in range(len(columns)):
                out[m, i, j] = row[np.uintp(columns[j])]
    return out


@njit(cache=True)
def assemble(
    a: np.ndarray,
    b: np.ndarray,
    outer_a: np.ndarray,
    outer_b: np.ndarray,
    aa: np.ndarray,
    ba: np.ndarray,
    bb: np.ndarray,
) -> np.ndarray:
    p, q = len(outer_a), len(outer_b)
    out = np.empty((len(a), p + q, p + q), np.complex128)
    for m in range(len(a)):
        for i in range(p):
            row, left = a[m, outer_a[i]], out[m, i]
            for j in range(p):
                left[j] = row[np.uintp(outer_a[j])] + aa[m, i, j]
        for first in range(0, q, 8):  # a strip of rows at a time keeps the transposition in the cache
            last = min(first + 8, q)
            for i in range(first, last):
                row, left, right = b[m, outer_b[i]], out[m, p + i], out[m, p + i, p:]
                for j in range(p):
                    left[j] = ba[m, i, j]
                for j in range(q):
                    right[j] = row[np.uintp(outer_b[j])] + bb[m, i, j]
            for j in range(p):
                for i in range(first, last):
                    out[m, j, p + i] = ba[m, i, j].conjugate()
    return out


@njit(cache=True)
def _log_det_of_factors(factors: np.ndarray, pivots: np.ndarray) -> complex:
    total = 0j
    for i in range(len(pivots)):
        total += np.log(factors[i, i] if pivots[i] == i else -factors[i, i])
    return total


def factorise(matrices: np.ndarray, invert: bool) -> np.ndarray:
    """The complex ln det of each matrix. With `invert`, each is replaced by its inverse; without, by its factors."""
    log_dets = np.zeros(len(matrices), complex)
    if matrices.size == 0:
        return log_dets
    for index, matrix in enumerate(matrices):
        # LAPACK sees the transpose in place. That has the same determinant, and the transposed inverse.
        factors, pivots, _ = lapack.zgetrf(matrix.T, overwrite_a=True)
        log_dets[index] = _log_det_of_factors(factors, pivots)
        if invert:
            lapack.zgetri(factors, pivots, lwork=64 * len(matrix), overwrite_lu=True)
    return log_dets
