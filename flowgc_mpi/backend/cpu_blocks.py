"""The joins inside small blocks, compiled, with one block in each vector lane.

This is the formula of `Backend.join`. Hermitian matrices are stored by their lower triangle, and every product is
arranged as X·Y†, so that both factors are read along their rows. Matrices are addressed by their offset in one array.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from numba import njit

from flowgc_mpi.backend.base import Recipe, Seam
from flowgc_mpi.backend.lanes import (
    LANES,
    add_conjugated,
    conjugate,
    load,
    multiply,
    real_part,
    reciprocal,
    splat,
    store,
    subtract,
)

_compiled = njit(cache=True, error_model="numpy", _nrt=False)


@_compiled
def _product(w: np.ndarray, c: int, stride: int, x: int, rows: int, y: int, columns: int, n: int, lower: bool) -> None:
    """C = X·Y†; or with `lower`, C += X·Y† in the lower triangle. Two rows and two columns stay in registers."""
    zero = splat(0.0, 0.0)
    for i in range(0, rows, 2):
        i1 = min(i + 1, rows - 1)  # an odd row or column is computed twice
        c0, c1, x0, x1 = c + i * stride, c + i1 * stride, x + i * n, x + i1 * n
        for j in range(0, i1 + 1 if lower else columns, 2):
            j1 = min(j + 1, columns - 1)
            y0, y1 = y + j * n, y + j1 * n
            if lower:
                s00, s10, s11 = load(w, c0 + j), load(w, c1 + j), load(w, c1 + j1)
                s01 = load(w, c0 + j1) if j1 <= i else zero
            else:
                s00 = s01 = s10 = s11 = zero
            for k in range(n):
                u0, u1, v0, v1 = load(w, x0 + k), load(w, x1 + k), load(w, y0 + k), load(w, y1 + k)
                s00, s01 = add_conjugated(s00, u0, v0), add_conjugated(s01, u0, v1)
                s10, s11 = add_conjugated(s10, u1, v0), add_conjugated(s11, u1, v1)
            store(w, c0 + j, s00)
            store(w, c0 + j1, s01)
            store(w, c1 + j, s10)
            store(w, c1 + j1, s11)


@_compiled
def _gather(w: np.ndarray, to: int, matrix: int, size: int, rows: np.ndarray, columns: np.ndarray) -> None:
    for i in rows:
        for j in columns:
            store(w, to, load(w, matrix + i * size + j) if j <= i else conjugate(load(w, matrix + j * size + i)))
            to += 1


@_compiled
def _gather_lower(w: np.ndarray, to: int, stride: int, matrix: int, size: int, rows: np.ndarray) -> None:
    for i in range(len(rows)):
        source = matrix + rows[i] * size
        for j in range(i + 1):
            store(w, to + i * stride + j, load(w, source + rows[j]))


@_compiled
def _eliminate(w: np.ndarray, k: int, n: int, invert: bool) -> None:
    """Replace A_ii·B_ii by K⁻¹, or only triangularise K, without pivoting. Multiply w[0] by det K."""
    zero, one, det = splat(0.0, 0.0), splat(1.0, 0.0), load(w, 0)
    for i in range(n):
        for j in range(n):
            store(w, k + i * n + j, subtract(one if i == j else zero, load(w, k + i * n + j)))
    for p in range(n):
        pivot_row, first = k + p * n, 0 if invert else p + 1
        pivot = load(w, pivot_row + p)
        det, scale = multiply(det, pivot), reciprocal(pivot)
        store(w, pivot_row + p, one)
        for j in range(first, n):
            store(w, pivot_row + j, multiply(load(w, pivot_row + j), scale))
        for i in range(first, n):
            if i != p:
                row = k + i * n
                factor = conjugate(subtract(zero, load(w, row + p)))
                store(w, row + p, zero)
                for j in range(first, n):
                    store(w, row + j, add_conjugated(load(w, row + j), load(w, pivot_row + j), factor))
    store(w, 0, det)


@_compiled
def _join(w: np.ndarray, step: np.ndarray, indices: np.ndarray, scratch: int) -> None:
    out, at, a, size_a, b, size_b, n, p, q = (
        step[1],
        step[2],
        step[3],
        step[4],
        step[5],
        step[6],
        step[7],
        step[8],
        step[9],
    )
    inner_a, inner_b = indices[at : at + n], indices[at + n : at + 2 * n]
    outer_a, outer_b = indices[at + 2 * n : at + 2 * n + p], indices[at + 2 * n + p : at + 2 * n + p + q]
    a_ii, b_ii, k, h = scratch, scratch + n * n, scratch + 2 * n * n, scratch + 3 * n * n
    _gather(w, a_ii, a, size_a, inner_a, inner_a)
    _gather(w, b_ii, b, size_b, inner_b, inner_b)
    _product(w, k, n, a_ii, n, b_ii, n, n, False)
    size = p + q
    _eliminate(w, k, n, size > 0)
    if size == 0:
        return
    a_oi = h + n * n
    b_oi, t, r = a_oi + p * n, a_oi + size * n, a_oi + (size + p) * n
    _gather(w, a_oi, a, size_a, outer_a, inner_a)
    _gather(w, b_oi, b, size_b, outer_b, inner_b)
    _gather_lower(w, out, size, a, size_a, outer_a)
    _gather_lower(w, out + p * size + p, size, b, size_b, outer_b)
    _product(w, t, n, a_oi, p, k, n, n, False)  # T = (K⁻¹ A_io)†
    _product(w, out + p * size, size, b_oi, q, t, p, n, False)
    _product(w, r, n, t, p, b_ii, n, n, False)
    _product(w, out, size, r, p, a_oi, p, n, True)
    _product(w, h, n, k, n, a_ii, n, n, False)  # H = K⁻¹ A_ii is Hermitian
    _product(w, r, n, b_oi, q, h, n, n, False)
    _product(w, out + p * size + p, size, r, q, b_oi, q, n, True)
    for i in range(size):
        store(w, out + i * size + i, real_part(load(w, out + i * size + i)))


@_compiled
def _site(w: np.ndarray, out: int, phases: int, site: np.ndarray) -> None:
    for i in range(4):
        for j in range(i + 1):
            entry = splat(site[i, j].real, site[i, j].imag)
            if j < 2:
                entry = multiply(entry, load(w, phases + j))
            if i < 2:
                entry = multiply(entry, conjugate(load(w, phases + i)))
            store(w, out + 4 * i + j, entry)


@_compiled
def _run(
    cosines: np.ndarray,
    sines: np.ndarray,
    site: np.ndarray,
    steps: np.ndarray,
    indices: np.ndarray,
    w: np.ndarray,
    scratch: int,
    matrices: np.ndarray,
    dets: np.ndarray,
) -> None:
    batch, _, sites = cosines.shape
    size, result = matrices.shape[1], steps[-1, 1]
    for first in range(0, batch, LANES):
        for lane in range(LANES):
            block = min(first + lane, batch - 1)
            for mu in range(2):
                for x in range(sites):
                    w[1 + 2 * x + mu, 0, lane] = cosines[block, mu, x]
                    w[1 + 2 * x + mu, 1, lane] = sines[block, mu, x]
        store(w, 0, splat(1.0, 0.0))
        for index in range(len(steps)):
            if steps[index, 0] >= 0:
                _site(w, steps[index, 1], 1 + 2 * steps[index, 0], site)
            else:
                _join(w, steps[index], indices, scratch)
        lanes = min(LANES, batch - first)
        for lane in range(lanes):
            dets[first + lane] = w[0, 0, lane]
        for i in range(size):
            for lane in range(lanes):
                for j in range(i + 1):
                    entry = result + i * size + j
                    matrices[first + lane, i, j] = complex(w[entry, 0, lane], w[entry, 1, lane])


class _Program:
    """A recipe as tables of integers, with the memory in which it runs.

    The memory holds the determinant, the link phases, one slot for each size and stack depth, and the scratch area.
    """

    def __init__(self, recipe: Recipe) -> None:
        self.scratch = 1 + 2 * sum(not isinstance(entry, Seam) for entry in recipe.entries)
        slots: dict[tuple[int, int], int] = {}
        stack: list[tuple[int, int]] = []
        steps: list[list[int]] = []
        indices: list[int] = []
        starts: dict[Seam, int] = {}
        needed = 0
        for entry in recipe.entries:
            if isinstance(entry, Seam):
                if entry not in starts:
                    starts[entry] = len(indices)
                    indices += [*entry.inner_a, *entry.inner_b, *entry.outer_a, *entry.outer_b]
                n, p, q = len(entry.inner_a), len(entry.outer_a), len(entry.outer_b)
                b, a = stack.pop(), stack.pop()
                site, self.size, rest = -1, p + q, [starts[entry], *a, *b, n, p, q]
                needed = max(needed, 4 * n * n + 3 * n * (p + q))
            else:
                site, self.size, rest = entry, 4, [0] * 8
            # A join's result is larger than its inputs, or empty, so it never shares their slot.
            if (self.size, len(stack)) not in slots:
                slots[self.size, len(stack)] = self.scratch
                self.scratch += self.size**2
            stack.append((slots[self.size, len(stack)], self.size))
            steps.append([site, stack[-1][0], *rest])
        self.steps, self.indices = np.array(steps, np.intp), np.array(indices, np.intp)
        raw = np.zeros((self.scratch + needed + 1) * 2 * LANES)
        aligned = -raw.ctypes.data % 64 // 8
        self.memory = raw[aligned : aligned + len(raw) - 2 * LANES].reshape(-1, 2, LANES)


_program = cache(_Program)


def build_blocks(links: np.ndarray, site: np.ndarray, recipe: Recipe) -> tuple[np.ndarray, np.ndarray]:
    """See `Backend.blocks`."""
    program = _program(recipe)
    matrices = np.empty((len(links), program.size, program.size), complex)
    dets = np.empty(len(links))
    links = np.ascontiguousarray(links)
    _run(
        np.cos(links),
        np.sin(links),
        site,
        program.steps,
        program.indices,
        program.memory,
        program.scratch,
        matrices,
        dets,
    )
    return matrices, dets
