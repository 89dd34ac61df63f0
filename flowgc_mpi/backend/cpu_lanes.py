"""Run a program on tiny matrices, with one member of the batch in each vector lane.

All matrices lie in one array `w`, and are given by (offset, row stride). K is eliminated without pivoting, since
the lanes must all take the same path. A small pivot therefore marks ln det K as imprecise too.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from flowgc_mpi.backend import blas
from flowgc_mpi.backend import program as p
from flowgc_mpi.backend.compiled import kernel
from flowgc_mpi.backend.lanes import (
    LANES,
    add_conjugated,
    add_product,
    conjugate,
    load,
    multiply,
    real_part,
    reciprocal,
    splat,
    store,
    subtract,
)

# Three values follow the matrices in `w`, from the place `det` on: a product of pivots,
# the logarithm of earlier ones, and a sum of squares.
_LOGARITHM, _SQUARES = 1, 2


@kernel()
def aligned_lanes(count: int) -> np.ndarray:
    """Memory for so many values, (count, 2, LANES), that starts at a cache line."""
    raw = np.empty(count * 2 * LANES + 8)
    start = -np.intp(raw.ctypes.data) % 64 // 8
    return raw[start : start + count * 2 * LANES].reshape(-1, 2, LANES)


@kernel(_nrt=False, inline="always")
def _term(total: Any, x: Any, y: Any, adjoint: int) -> Any:
    if adjoint == p.FIRST_ADJOINT:
        return add_conjugated(total, y, x)
    return add_conjugated(total, x, y) if adjoint == p.SECOND_ADJOINT else add_product(total, x, y)


@kernel(_nrt=False, inline="always")
def _product(w: np.ndarray, flags: int, shape: tuple, out: tuple, a: tuple, b: tuple, adjoint: int) -> None:
    """Two rows and two columns of the result stay in registers. An odd row or column is computed twice."""
    rows, columns, depth = shape
    a_row, a_step = (1, a[1]) if adjoint == p.FIRST_ADJOINT else (a[1], 1)
    b_column, b_step = (b[1], 1) if adjoint == p.SECOND_ADJOINT else (1, b[1])
    for i in range(0, rows, 2):
        i1 = min(i + 1, rows - 1)
        c0, c1 = out[0] + i * out[1], out[0] + i1 * out[1]
        for j in range(0, i1 + 1 if flags & p.LOWER else columns, 2):
            j1 = min(j + 1, columns - 1)
            s00 = s01 = s10 = s11 = splat(0.0, 0.0)
            if flags & p.ADD:
                s00, s10, s11 = load(w, c0 + j), load(w, c1 + j), load(w, c1 + j1)
                if j1 <= i or not flags & p.LOWER:
                    s01 = load(w, c0 + j1)
            x0, x1, y0, y1 = a[0] + i * a_row, a[0] + i1 * a_row, b[0] + j * b_column, b[0] + j1 * b_column
            for k in range(depth):
                u0, u1 = load(w, x0 + k * a_step), load(w, x1 + k * a_step)
                v0, v1 = load(w, y0 + k * b_step), load(w, y1 + k * b_step)
                s00, s01 = _term(s00, u0, v0, adjoint), _term(s01, u0, v1, adjoint)
                s10, s11 = _term(s10, u1, v0, adjoint), _term(s11, u1, v1, adjoint)
            store(w, c0 + j, s00)
            store(w, c0 + j1, s01)
            store(w, c1 + j, s10)
            store(w, c1 + j1, s11)


@kernel(_nrt=False)
def _multiply(w: np.ndarray, flags: int, shape: tuple, out: tuple, a: tuple, b: tuple) -> None:
    """Each case gets its own copy of the loops."""
    if flags & p.FIRST_ADJOINT:
        _product(w, flags, shape, out, a, b, p.FIRST_ADJOINT)
    elif flags & p.SECOND_ADJOINT:
        _product(w, flags, shape, out, a, b, p.SECOND_ADJOINT)
    else:
        _product(w, flags, shape, out, a, b, 0)


@kernel(_nrt=False)
def _take_logarithm(w: np.ndarray, det: int, lane: int) -> None:
    logarithm = np.log(complex(w[det, 0, lane], w[det, 1, lane]))
    w[det + _LOGARITHM, 0, lane] += logarithm.real
    w[det + _LOGARITHM, 1, lane] += logarithm.imag
    w[det, 0, lane], w[det, 1, lane] = 1.0, 0.0


@kernel(_nrt=False)
def _eliminate(w: np.ndarray, n: int, matrix: tuple, invert: bool, largest: float, det: int) -> None:
    """Replace 1 − K by K⁻¹, or only triangularise K. Multiply w[det] by det K. `largest` bounds the squares."""
    (k, stride), zero, one = matrix, splat(0.0, 0.0), splat(1.0, 0.0)
    squares = zero
    for i in range(n):
        for j in range(n):
            entry = load(w, k + i * stride + j)
            squares = add_conjugated(squares, entry, entry)
            store(w, k + i * stride + j, subtract(one if i == j else zero, entry))
    for at in range(n):
        pivot_row, first = k + at * stride, 0 if invert else at + 1
        pivot = load(w, pivot_row + at)
        store(w, det, multiply(load(w, det), pivot))
        inverse = reciprocal(pivot)
        squares = add_conjugated(squares, inverse, inverse)
        store(w, pivot_row + at, one)
        for j in range(first, n):
            store(w, pivot_row + j, multiply(load(w, pivot_row + j), inverse))
        for i in range(first, n):
            if i != at:
                row = k + i * stride
                factor = subtract(zero, load(w, row + at))
                store(w, row + at, zero)
                for j in range(first, n):
                    store(w, row + j, add_product(load(w, row + j), load(w, pivot_row + j), factor))
    store(w, det + _SQUARES, squares)
    for lane in range(LANES):
        if not w[det + _SQUARES, 0, lane] <= largest:
            w[det + _LOGARITHM, 1, lane] = np.nan
        if not 1e-100 < abs(w[det, 0, lane]) + abs(w[det, 1, lane]) < 1e100:  # it could overflow in the next join
            _take_logarithm(w, det, lane)


@kernel(_nrt=False)
def _execute(table: np.ndarray, lists: np.ndarray, w: np.ndarray, det: int) -> None:
    for number in range(len(table)):
        step = table[number]
        kind, rows, columns = step[p.KIND], np.intp(step[p.ROWS]), np.intp(step[p.COLUMNS])
        to, to_stride = np.intp(step[p.OUT + 1]), np.intp(step[p.OUT + 2])
        source, stride = np.intp(step[p.FIRST + 1]), np.intp(step[p.FIRST + 2])
        row_list, column_list = np.uintp(step[p.ROW_LIST]), np.uintp(step[p.COLUMN_LIST])
        if kind == p.MULTIPLY:
            shape, second = (rows, columns, np.intp(step[p.DEPTH])), (step[p.SECOND + 1], step[p.SECOND + 2])
            second = (np.intp(second[0]), np.intp(second[1]))
            _multiply(w, np.intp(step[p.FLAGS]), shape, (to, to_stride), (source, stride), second)
        elif kind == p.TAKE:
            for i in range(rows):
                r = lists[row_list + np.uintp(i)]
                for j in range(columns):
                    c = lists[column_list + np.uintp(j)]
                    entry = load(w, source + max(r, c) * stride + min(r, c))
                    entry = conjugate(entry) if c > r else entry
                    store(w, to + i * to_stride + j, real_part(entry) if c == r else entry)
        elif kind == p.RESTRICT or kind == p.PICK:
            for i in range(rows):
                row = source + lists[row_list + np.uintp(i)] * stride
                for j in range(i + 1 if kind == p.RESTRICT else columns):
                    store(w, to + i * to_stride + j, load(w, row + lists[column_list + np.uintp(j)]))
        elif kind == p.INVERT or kind == p.FACTORISE:
            _eliminate(w, rows, (to, to_stride), kind == p.INVERT, 100.0 ** step[p.DEPTH], det)
        elif kind == p.PHASED:
            phases = np.intp(step[p.SECOND + 1])
            phased_rows = step[p.DEPTH] if step[p.FLAGS] & p.ON_ROWS else 0
            phased_columns = step[p.DEPTH] if step[p.FLAGS] & p.ON_COLUMNS else 0
            for i in range(rows):
                for j in range(columns):
                    entry = load(w, source + i * stride + j)
                    entry = multiply(entry, load(w, phases + j)) if j < phased_columns else entry
                    entry = multiply(entry, conjugate(load(w, phases + i))) if i < phased_rows else entry
                    store(w, to + i * to_stride + j, entry)
        else:
            for i in range(rows):
                row = source + (i if kind == p.COPY else lists[row_list + np.uintp(i)]) * stride
                for j in range(columns):
                    store(w, to + i * to_stride + j, load(w, row + j))


@kernel(_nrt=False)
def _run(
    table: np.ndarray, lists: np.ndarray, arrays: np.ndarray, inputs: int, w: np.ndarray, dets: np.ndarray
) -> None:
    """A row of `arrays` is the address, the rows and the columns of a matrix, and whether it is Hermitian."""
    count, det = len(dets), len(w) - 3
    for first in range(0, count, LANES):
        offset = 0
        for number in range(len(arrays)):
            address, rows, columns, hermitian = (
                arrays[number, 0],
                arrays[number, 1],
                arrays[number, 2],
                arrays[number, 3],
            )
            if number == inputs:
                store(w, det, splat(1.0, 0.0))
                store(w, det + _LOGARITHM, splat(0.0, 0.0))
                _execute(table, lists, w, det)
            for i in range(rows):
                for lane in range(LANES):  # spare lanes repeat the last member
                    row = blas.numbers_at(address + 16 * (min(first + lane, count - 1) * rows + i) * columns)
                    if number < inputs:
                        for j in range(columns):
                            at = np.uintp(offset + j)
                            w[at, 0, lane], w[at, 1, lane] = row[j].real, row[j].imag
                    elif first + lane < count:
                        for j in range(i + 1 if hermitian else columns):
                            at = np.uintp(offset + j)
                            row[j] = complex(w[at, 0, lane], w[at, 1, lane])
                offset += columns
        for lane in range(min(LANES, count - first)):
            _take_logarithm(w, det, lane)
            dets[first + lane] = complex(w[det + _LOGARITHM, 0, lane], w[det + _LOGARITHM, 1, lane])


@kernel()
def _run_at(table: np.ndarray, lists: np.ndarray, arrays: np.ndarray, sizes: tuple, dets: np.ndarray) -> None:
    inputs, workspace = sizes
    _run(table, lists, arrays, inputs, aligned_lanes(workspace + 3), dets)


def run_in_lanes(program: p.Program, arrays: list[np.ndarray], log_dets: np.ndarray) -> None:
    """`arrays` are the contiguous inputs and outputs."""
    inputs = len(arrays) - len(program.hermitian)
    kinds = [False] * inputs + program.hermitian
    described = [(blas.address_of(a.ravel()), *a.shape[-2:], kind) for a, kind in zip(arrays, kinds, strict=True)]
    _run_at(program.table, program.lists, np.array(described), (inputs, program.workspace), log_dets)
