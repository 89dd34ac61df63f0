"""`Backend.join` on the CPU, compiled. It takes one pair of matrices at a time, so its temporaries stay in the cache.

Only the lower triangle of a Hermitian matrix is read or written.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from flowgc_mpi.backend import blas
from flowgc_mpi.backend.lanes import LANES, add_conjugated, load, load_run, multiply, splat, store, store_run

_LARGEST_ELIMINATED = 96  # LAPACK is faster only beyond this size
_STRIP = 24  # the fewest rows of a Hermitian product that are worth a call of their own
_PAD = 4  # keeps the rows of a temporary from falling into the same cache sets


@njit(cache=True, error_model="numpy")
def _eliminate(matrix: np.ndarray, invert: bool, w: np.ndarray, swaps: np.ndarray) -> complex:
    """`blas.factorise` for a small matrix: Gauss–Jordan with partial pivoting, on rows held as vectors in `w`."""
    n, runs = len(matrix), -(-len(matrix) // LANES)
    for i in range(n):
        for r in range(runs):
            store(w, i * runs + r, load_run(matrix[i], r * LANES, n - r * LANES))
    det, log_det = 1 + 0j, 0j
    for k in range(n):
        run, lane, best, largest = k // LANES, k % LANES, k, -1.0
        for i in range(k, n):
            size = abs(w[i * runs + run, 0, lane]) + abs(w[i * runs + run, 1, lane])
            if size > largest:
                best, largest = i, size
        swaps[k] = best
        pivot, first = complex(w[best * runs + run, 0, lane], w[best * runs + run, 1, lane]), 0 if invert else run
        det *= pivot if best == k else -pivot
        if k % 8 == 7:  # a longer product could overflow
            det, log_det = 1 + 0j, log_det + np.log(det)
        norm = 1 / (pivot.real**2 + pivot.imag**2)
        scale = splat(pivot.real * norm, -pivot.imag * norm)
        w[best * runs + run, 0, lane], w[best * runs + run, 1, lane] = 1.0, 0.0
        for r in range(first, runs):
            chosen = load(w, best * runs + r)
            store(w, best * runs + r, load(w, k * runs + r))
            store(w, k * runs + r, multiply(chosen, scale))
        # With 1 more in the pivot's place, the same update also clears the column for the inverse.
        w[k * runs + run, 0, lane] += 1.0
        for i in range(0 if invert else k + 1, n):
            if i != k:
                factor = splat(-w[i * runs + run, 0, lane], w[i * runs + run, 1, lane])
                for r in range(first, runs):
                    store(w, i * runs + r, add_conjugated(load(w, i * runs + r), load(w, k * runs + r), factor))
        w[k * runs + run, 0, lane] = pivot.real * norm
    if invert:
        for i in range(n):
            for r in range(runs):
                store_run(matrix[i], r * LANES, n - r * LANES, load(w, i * runs + r))
        for k in range(n - 1, -1, -1):
            if swaps[k] != k:
                for i in range(n):
                    matrix[i, k], matrix[i, swaps[k]] = matrix[i, swaps[k]], matrix[i, k]
    return log_det + np.log(det)


@njit(cache=True, _nrt=False)
def _gather(out: np.ndarray, first: int, matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
    """out[:, first:] = the given rows and columns of a Hermitian matrix. Both passes read along rows."""
    for i in range(len(rows)):
        row, target = matrix[rows[i]], out[i, first:]
        for j in range(len(columns)):
            if columns[j] <= rows[i]:
                target[j] = row[np.uintp(columns[j])]
    for j in range(len(columns)):
        row, column = matrix[columns[j]], np.uintp(first + j)
        for i in range(len(rows)):
            if rows[i] < columns[j]:
                out[i, column] = row[np.uintp(rows[i])].conjugate()


@njit(cache=True, _nrt=False)
def _gather_lower(out: np.ndarray, first: int, matrix: np.ndarray, rows: np.ndarray, low: int, high: int) -> None:
    """The rows `low` to `high` of the submatrix on ascending `rows`, put at (first, first), with zeros up to `high`."""
    for i in range(low, high):
        row, target = matrix[rows[i]], out[first + i, first:]
        for j in range(i + 1):
            target[j] = row[np.uintp(rows[j])]
        for j in range(i + 1, high):
            target[j] = 0


@njit(cache=True)
def restrict(matrices: np.ndarray, rows: np.ndarray) -> np.ndarray:
    out = np.empty((len(matrices), len(rows), len(rows)), np.complex128)
    for m in range(len(matrices)):
        _gather_lower(out[m], 0, matrices[m], rows, 0, len(rows))
    return out


@njit(cache=True, _nrt=False)
def _subtract_from_one(product: np.ndarray, columns: int, first_row: int) -> None:
    for i in range(len(product)):
        for j in range(columns):
            product[i, j] = -product[i, j]
        product[i, first_row + i] += 1


@njit(cache=True)
def seam_rows(
    a: np.ndarray, b: np.ndarray, inner_a: np.ndarray, inner_b: np.ndarray, low: int, high: int
) -> np.ndarray:
    n, frame = len(inner_a), blas.new_frame()
    a_ii, b_ii = np.empty((high - low, n + _PAD), np.complex128), np.empty((n, n + _PAD), np.complex128)
    out = np.empty((len(a), high - low, n), np.complex128)
    for m in range(len(a)):
        _gather(a_ii, 0, a[m], inner_a[low:high], inner_a)
        _gather(b_ii, 0, b[m], inner_b, inner_b)
        blas.multiply(frame, out[m], a_ii[:, :n], b_ii[:, :n], False, 0.0)
        _subtract_from_one(out[m], n, low)
    return out


@njit(cache=True)
def log_det(matrices: np.ndarray) -> np.ndarray:
    frame, out = blas.new_frame(), np.empty(len(matrices), np.complex128)
    for m in range(len(matrices)):
        out[m] = blas.factorise(frame, matrices[m], False)
    return out


@njit(cache=True)
def _diagonal_block(
    frame: np.ndarray, out: np.ndarray, first: int, matrix: np.ndarray, outer: np.ndarray, io: np.ndarray, x: np.ndarray
) -> None:
    """The lower triangle of M_oo + M_io†·X at (first, first), in strips of rows."""
    strips = min(max(len(outer) // _STRIP, 1), 4)
    for strip in range(strips):
        low, high = len(outer) * strip // strips, len(outer) * (strip + 1) // strips
        _gather_lower(out, first, matrix, outer, low, high)
        blas.multiply(
            frame, out[first + low : first + high, first : first + high], io[:, low:high], x[:, :high], True, 1.0
        )


@njit(cache=True)
def join(
    a: np.ndarray,
    b: np.ndarray,
    inner_a: np.ndarray,
    inner_b: np.ndarray,
    outer_a: np.ndarray,
    outer_b: np.ndarray,
    out: np.ndarray,
    log_dets: np.ndarray,
) -> None:
    n, p, q = len(inner_a), len(outer_a), len(outer_b)
    frame, swaps = blas.new_frame(), np.empty(n, np.intp)
    a_i, b_i = np.empty((n, n + p + _PAD), np.complex128), np.empty((n, n + q + _PAD), np.complex128)
    ab, x = np.empty((n, n + q + _PAD), np.complex128), np.empty((n, 2 * p + q + _PAD), np.complex128)
    raw = np.empty((min(n, _LARGEST_ELIMINATED) * (min(n, _LARGEST_ELIMINATED) // LANES + 1) + 1) * 2 * LANES)
    aligned = -np.intp(raw.ctypes.data) % 64 // 8
    vectors = raw[aligned : aligned + len(raw) - 2 * LANES].reshape(-1, 2, LANES)
    a_io, b_io, k = a_i[:, n : n + p], b_i[:, n : n + q], ab[:, :n]
    from_a, from_b, back = x[:, :p], x[:, p : p + q], x[:, p + q : 2 * p + q]
    for m in range(len(a)):
        _gather(a_i, 0, a[m], inner_a, inner_a)
        _gather(a_i, n, a[m], inner_a, outer_a)
        _gather(b_i, 0, b[m], inner_b, inner_b)
        _gather(b_i, n, b[m], inner_b, outer_b)
        blas.multiply(frame, ab[:, : n + q], a_i[:, :n], b_i[:, : n + q], False, 0.0)
        _subtract_from_one(ab, n, 0)
        small, invert = n <= _LARGEST_ELIMINATED, p + q > 0
        log_dets[m] = _eliminate(k, invert, vectors, swaps) if small else blas.factorise(frame, k, invert)
        blas.multiply(frame, from_a, k, a_io, False, 0.0)
        blas.multiply(frame, from_b, k, ab[:, n : n + q], False, 0.0)
        blas.multiply(frame, back, b_i[:, :n], from_a, False, 0.0)
        _diagonal_block(frame, out[m], 0, a[m], outer_a, a_io, back)
        blas.multiply(frame, out[m, p:, :p], b_io, from_a, True, 0.0)
        _diagonal_block(frame, out[m], p, b[m], outer_b, b_io, from_b)
        for i in range(p + q):
            out[m, i, i] = out[m, i, i].real
