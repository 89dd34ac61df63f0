"""The Wilson hopping term and the vector operations of the solver, compiled.

Every site goes through the same vector instructions, and the sums of a cell have a fixed order. So both give the
same bits in a tile of any shape, which keeps a chaotic HMC chain independent of the rank count.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from flowgc_mpi.backend.lanes import (
    LANES,
    add,
    add_conjugated,
    load_run,
    multiply,
    scale,
    splat,
    store_run,
    subtract,
    times_i,
)


@njit(cache=True, _nrt=False)
def hop(
    out: np.ndarray, base: np.ndarray, psi: np.ndarray, own: np.ndarray, other: np.ndarray, parity: int, s: tuple
) -> None:
    rows, stride = out.shape[1] - 2, out.shape[2]
    second, zero = (rows + 2) * stride, splat(0.0, 0.0)  # the offset of the second component
    for i in range(rows):
        odd = (i + parity) & 1  # this row's sites lie at x1 = 2j + odd
        end = (i + 2) * stride - 1
        for x in range((i + 1) * stride + 1, end, LANES):
            x0, x1, x2, x3, n = x + stride, x + odd, x - stride, x + odd - 1, end - x
            # 1 ∓ γ has rank one, so each neighbour contributes one amplitude.
            h0 = subtract(load_run(psi, x0, n), load_run(psi, second + x0, n))
            h1 = add(load_run(psi, x1, n), times_i(load_run(psi, second + x1, n)))
            h2 = add(load_run(psi, x2, n), load_run(psi, second + x2, n))
            h3 = subtract(load_run(psi, x3, n), times_i(load_run(psi, second + x3, n)))
            h0, h1 = multiply(h0, load_run(own, x, n)), multiply(h1, load_run(own, second + x, n))
            h2 = add_conjugated(zero, h2, load_run(other, x2, n))
            h3 = add_conjugated(zero, h3, load_run(other, second + x3, n))
            upper, lower = add(add(h0, h2), add(h1, h3)), add(subtract(h2, h0), times_i(subtract(h3, h1)))
            store_run(out, x, n, add(scale(s[0], load_run(base, x, n)), scale(s[2], upper)))
            store_run(out, second + x, n, add(scale(s[1], load_run(base, second + x, n)), scale(s[3], lower)))


@njit(cache=True)
def cell_dots(a: np.ndarray, b: np.ndarray, dots: np.ndarray) -> None:
    """`a` and `b` are spinors viewed as real arrays."""
    rows, columns = a.shape[1] - 2, a.shape[2] - 4
    height, width = rows // dots.shape[0], columns // dots.shape[1]
    sums = np.empty(columns)
    for cell in range(len(dots)):
        sums[:] = 0.0
        for i in range(cell * height + 1, (cell + 1) * height + 1):
            a0, a1, b0, b1 = a[0, i, 2:], a[1, i, 2:], b[0, i, 2:], b[1, i, 2:]
            for j in range(columns):
                sums[j] += a0[j] * b0[j] + a1[j] * b1[j]
        for other in range(dots.shape[1]):
            dots[cell, other] = sums[other * width : (other + 1) * width].sum()


@njit(cache=True)
def combine(y: np.ndarray, keep: float, x: np.ndarray, gain: float) -> None:
    for i in range(len(y)):
        y[i] = keep * y[i] + gain * x[i]
