"""The Wilson hopping term and the vector operations of the solver, compiled.

Every site goes through the same vector instructions, and the sums of a cell have a fixed order. So both give the
same bits in a patch of any shape, which keeps a chaotic HMC chain independent of the rank count.
"""

from __future__ import annotations

import numpy as np

from flowgc_mpi.backend.compiled import kernel
from flowgc_mpi.backend.lanes import (
    LANES,
    add,
    add_conjugated,
    fused,
    load_run,
    multiply,
    scale,
    splat,
    store_run,
    subtract,
    times_i,
)

MOST_CELLS = 128  # that `total` sums


@kernel(_nrt=False)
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


@kernel()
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


@kernel()
def combine(y: np.ndarray, keep: float, x: np.ndarray, gain: float) -> None:
    for i in range(len(y)):
        y[i] = keep * y[i] + gain * x[i]


@kernel()
def total(values: np.ndarray) -> float:
    """A sum in eight strands. Its order is part of an HMC chain."""
    whole, result = len(values) // 8 * 8, 0.0
    if whole:
        s = values[:8].copy()
        for i in range(8, whole):
            s[i % 8] += values[i]
        result = ((s[0] + s[1]) + (s[2] + s[3])) + ((s[4] + s[5]) + (s[6] + s[7]))
    for i in range(whole, len(values)):
        result += values[i]
    return result


@kernel(_nrt=False)
def wrap_halo(psi: np.ndarray) -> None:
    rows, columns = psi.shape[1] - 2, psi.shape[2] - 2
    for spin in range(2):
        for j in range(1, columns + 1):
            psi[spin, 0, j], psi[spin, rows + 1, j] = psi[spin, rows, j], psi[spin, 1, j]
        for i in range(1, rows + 1):
            psi[spin, i, 0], psi[spin, i, columns + 1] = psi[spin, i, columns], psi[spin, i, 1]


@kernel()
def conjugate_gradients(
    source: np.ndarray, even: np.ndarray, odd: np.ndarray, kappa: float, dots: np.ndarray, goal: float, limit: int
) -> tuple[np.ndarray, float, int]:
    """`fermions.solver._iterate` on a whole periodic lattice. `even` and `odd` are the links, and `goal` is squared."""
    x, image, between = np.zeros_like(source), np.zeros_like(source), np.zeros_like(source)
    residual, direction = source.copy(), source.copy()

    def schur(psi: np.ndarray) -> None:
        wrap_halo(psi)
        hop(between, psi, psi, odd, even, np.intp(1), (0.0, 0.0, kappa, kappa))
        wrap_halo(between)
        hop(image, psi, between, even, odd, np.intp(0), (1.0, -1.0, -kappa, kappa))

    def squared(psi: np.ndarray) -> float:
        cell_dots(psi.view(np.float64), psi.view(np.float64), dots)
        return total(dots.ravel())

    def mix(y: np.ndarray, keep: float, other: np.ndarray, gain: float) -> None:
        combine(y.ravel().view(np.float64), keep, other.ravel().view(np.float64), gain)

    start = norm = squared(residual)
    for done in range(limit):
        if norm <= goal * start:
            return x, 0.0, done
        schur(direction)
        curvature = squared(image)
        if not 0 < curvature < np.inf:
            return x, np.nan, done
        mix(x, 1.0, direction, norm / curvature)
        schur(image)
        mix(residual, 1.0, image, -norm / curvature)
        before, norm = norm, squared(residual)
        mix(direction, norm / before, residual, 1.0)
    return x, norm / start, limit


@kernel()
def gauge_force(links: np.ndarray, beta: float) -> np.ndarray:
    rows, columns = links.shape[1] - 2, links.shape[2] - 2
    sines, force = np.empty((rows + 1, columns + 1)), np.empty((2, rows, columns))
    for i in range(rows + 1):
        for j in range(columns + 1):
            sines[i, j] = beta * np.sin(links[0, i, j] + links[1, i + 1, j] - links[0, i, j + 1] - links[1, i, j])
    for i in range(rows):
        for j in range(columns):
            force[0, i, j] = sines[i + 1, j] - sines[i + 1, j + 1]
            force[1, i, j] = sines[i + 1, j + 1] - sines[i, j + 1]
    return force


@kernel(_nrt=False)
def _times(a: complex, b: complex) -> complex:
    """a·b, rounded as NumPy's vector loops round it. The rounding is part of an HMC chain."""
    return complex(fused(a.real, b.real, -(a.imag * b.imag)), fused(a.real, b.imag, a.imag * b.real))


@kernel()
def hopping_force(spinors: np.ndarray, phases: np.ndarray, kappa: float) -> np.ndarray:
    force = np.empty(phases.shape)
    for mu in range(2):
        turn = 1j if mu else -1 + 0j
        for i in range(1, phases.shape[1] + 1):
            for j in range(1, phases.shape[2] + 1):
                here, ahead = spinors[:, i, j], spinors[:, i + 1 - mu, j + mu]
                forward = _times((here[2] - turn * here[3]).conjugate(), ahead[0] + turn * ahead[1])
                backward = _times(ahead[2] + turn * ahead[3], (here[0] - turn * here[1]).conjugate())
                force[mu, i - 1, j - 1] = 2 * kappa * _times(phases[mu, i - 1, j - 1], forward + backward).imag
    return force
