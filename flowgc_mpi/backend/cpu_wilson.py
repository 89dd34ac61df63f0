"""The Wilson hopping term and the vector operations of the solver, compiled.

Nothing here is reassociated or fused by the compiler, so a site or a cell gives the same bits in a tile of any shape.
That keeps a chaotic HMC chain independent of the rank count.
"""

from __future__ import annotations

import numpy as np
from numba import njit


@njit(cache=True, inline="always")
def _times_i(z: complex) -> complex:
    return complex(-z.imag, z.real)


@njit(cache=True, inline="always")
def _mix(s: float, x: complex, t: float, y: complex) -> complex:
    return complex(s * x.real + t * y.real, s * x.imag + t * y.imag)


@njit(cache=True)
def hop(out: np.ndarray, add: np.ndarray, psi: np.ndarray, links: np.ndarray, parity: int, scales: tuple) -> None:
    s0, s1, s2, s3 = scales
    _, rows, columns = links.shape
    upper, lower = np.empty(columns, np.complex128), np.empty(columns, np.complex128)
    for i in range(rows):
        odd = (i + parity) & 1  # this row's sites lie at x1 = 2j + odd
        a0, b0, u0 = psi[0, i + 2, 1:], psi[1, i + 2, 1:], links[0, i]
        a1, b1, u1 = psi[0, i + 1, 1 + odd :], psi[1, i + 1, 1 + odd :], links[1, i]
        a2, b2, u2 = psi[0, i, 1:], psi[1, i, 1:], links[2, i]
        a3, b3, u3 = psi[0, i + 1, odd:], psi[1, i + 1, odd:], links[3, i]
        for j in range(columns):
            # 1 ∓ γ has rank one, so each neighbour contributes one amplitude.
            h0, h2 = u0[j] * (a0[j] - b0[j]), u2[j] * (a2[j] + b2[j])
            h1, h3 = u1[j] * (a1[j] + _times_i(b1[j])), u3[j] * (a3[j] - _times_i(b3[j]))
            upper[j] = (h0 + h2) + (h1 + h3)
            lower[j] = (h2 - h0) + _times_i(h3 - h1)
        for spin, s, t, hopped in ((0, s0, s2, upper), (1, s1, s3, lower)):
            target, source = out[spin, i + 1, 1:], add[spin, i + 1, 1:]
            for j in range(columns):
                target[j] = _mix(s, source[j], t, hopped[j])


@njit(cache=True)
def cell_dots(a: np.ndarray, b: np.ndarray, height: int, width: int) -> np.ndarray:
    """`a` and `b` are spinors viewed as real arrays, and `width` counts reals."""
    rows, columns = a.shape[1] - 2, a.shape[2] - 4
    dots = np.zeros((rows // height, columns // width))
    sums = np.empty(columns)
    for cell in range(len(dots)):
        sums[:] = 0.0
        for i in range(cell * height + 1, (cell + 1) * height + 1):
            a0, a1, b0, b1 = a[0, i, 2:], a[1, i, 2:], b[0, i, 2:], b[1, i, 2:]
            for j in range(columns):
                sums[j] += a0[j] * b0[j] + a1[j] * b1[j]
        for other in range(dots.shape[1]):
            dots[cell, other] = sums[other * width : (other + 1) * width].sum()
    return dots


@njit(cache=True)
def combine(y: np.ndarray, keep: float, x: np.ndarray, add: float) -> None:
    for i in range(len(y)):
        y[i] = keep * y[i] + add * x[i]
