"""Run a program with BLAS. It takes one member of the batch at a time, so its temporaries stay in the cache."""

from __future__ import annotations

from typing import Any

import numpy as np

from flowgc_mpi.backend import blas
from flowgc_mpi.backend import program as p
from flowgc_mpi.backend.compiled import kernel
from flowgc_mpi.backend.cpu_lanes import aligned_lanes
from flowgc_mpi.backend.lanes import (
    LANES,
    add_conjugated,
    add_scaled,
    load,
    load_run,
    multiply,
    packed_times_i,
    splat,
    store,
    store_run,
)

_LARGEST_ELIMINATED = 96  # LAPACK is faster only beyond this size
_DEEPEST_OWN = 128  # BLAS copies its factors into place, which pays only beyond this length of the sum
_STRIP = 24  # the fewest rows of a Hermitian product that are worth a call of their own
_ENTRY = 16  # bytes


@kernel(_nrt=False)
def _eliminate(n: int, matrix: tuple, invert: bool, swaps: np.ndarray, w: np.ndarray) -> complex:
    """`blas.factorise` for a small matrix: Gauss–Jordan with partial pivoting, on rows held as vectors in `w`."""
    entries, stride, runs = blas.numbers_at(matrix[0]), matrix[1], -(-n // LANES)
    for i in range(n):
        for r in range(runs):
            store(w, i * runs + r, load_run(entries, i * stride + r * LANES, n - r * LANES))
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
                store_run(entries, i * stride + r * LANES, n - r * LANES, load(w, i * runs + r))
        for i in range(n):
            row = blas.numbers_at(matrix[0] + _ENTRY * i * stride)
            for k in range(n - 1, -1, -1):
                row[k], row[swaps[k]] = row[swaps[k]], row[k]
    return log_det + np.log(det)


@kernel(_nrt=False)
def _row(matrix: tuple, number: int) -> Any:
    return blas.numbers_at(matrix[0] + _ENTRY * matrix[1] * number)


@kernel(_nrt=False)
def _take(out: tuple, source: tuple, rows: np.ndarray, columns: np.ndarray) -> None:
    """Four rows at a time, so that the mirror images of those above the diagonal share their cache lines."""
    entries, target = _row(source, 0), _row(out, 0)
    for first in range(0, len(rows), 4):
        for j in range(len(columns)):
            column = columns[j]
            for offset in range(4):
                i = min(first + offset, len(rows) - 1)
                entry = entries[max(rows[i], column) * source[1] + min(rows[i], column)]
                side = (rows[i] > column) - (rows[i] < column)
                target[i * out[1] + j] = complex(entry.real, side * entry.imag)


@kernel(_nrt=False)
def _pick(out: tuple, source: tuple, rows: np.ndarray, columns: np.ndarray) -> None:
    for i in range(len(rows)):
        row, target = _row(source, rows[i]), _row(out, i)
        for j in range(len(columns)):
            target[j] = row[columns[j]]


@kernel(_nrt=False)
def _restrict(out: tuple, source: tuple, rows: np.ndarray) -> None:
    """A product may be added beyond the diagonal, where leftover bits would make it slow, so zeros go there."""
    for i in range(len(rows)):
        row, target = _row(source, rows[i]), _row(out, i)
        for j in range(i + 1):
            target[j] = row[rows[j]]
        for j in range(i + 1, len(rows)):
            target[j] = 0


@kernel(_nrt=False)
def _multiply_in_registers(flags: int, shape: tuple, out: tuple, a: tuple, b: tuple) -> None:
    """A·B or A†·B, with three rows and LANES columns of the result in registers. Spare rows are computed twice."""
    rows, columns, depth = shape
    a_row, a_step, sign = (1, a[1], -1.0) if flags & p.FIRST_ADJOINT else (a[1], 1, 1.0)
    left, right, result = _row(a, 0), _row(b, 0), _row(out, 0)
    for j in range(0, columns, LANES):
        for i0 in range(j if flags & p.LOWER else 0, rows, 3):
            i1, i2 = min(i0 + 1, rows - 1), min(i0 + 2, rows - 1)
            # The rows of B times the real parts of A's entries, and times the imaginary parts.
            re0 = re1 = re2 = im0 = im1 = im2 = splat(0.0, 0.0)
            if flags & p.ADD:
                re0, re1 = load(result, i0 * out[1] + j), load(result, i1 * out[1] + j)
                re2 = load(result, i2 * out[1] + j)
            for k in range(depth):
                x = load(right, k * b[1] + j)
                a0, a1, a2 = left[i0 * a_row + k * a_step], left[i1 * a_row + k * a_step], left[i2 * a_row + k * a_step]
                re0, im0 = add_scaled(re0, a0.real, x), add_scaled(im0, a0.imag, x)
                re1, im1 = add_scaled(re1, a1.real, x), add_scaled(im1, a1.imag, x)
                re2, im2 = add_scaled(re2, a2.real, x), add_scaled(im2, a2.imag, x)
            store(result, i0 * out[1] + j, add_scaled(re0, sign, packed_times_i(im0)))
            store(result, i1 * out[1] + j, add_scaled(re1, sign, packed_times_i(im1)))
            store(result, i2 * out[1] + j, add_scaled(re2, sign, packed_times_i(im2)))


@kernel(_nrt=False)
def _multiply(frame: np.ndarray, flags: int, shape: tuple, out: tuple, a: tuple, b: tuple) -> None:
    """BLAS makes a Hermitian result in strips of rows, each only as far as the diagonal."""
    rows, columns, depth = shape
    if columns % LANES == 0 and depth <= _DEEPEST_OWN and not flags & p.SECOND_ADJOINT:
        _multiply_in_registers(flags, shape, out, a, b)
        return
    a_adjoint, b_adjoint, add = flags & p.FIRST_ADJOINT > 0, flags & p.SECOND_ADJOINT > 0, flags & p.ADD > 0
    strips = min(max(rows // _STRIP, 1), 4) if flags & p.LOWER else 1
    for strip in range(strips):
        low, high = rows * strip // strips // 4 * 4, rows * (strip + 1) // strips // 4 * 4
        high = rows if strip == strips - 1 else high
        out_strip = (out[0] + _ENTRY * low * out[1], out[1])
        a_strip = (a[0] + _ENTRY * low * (1 if a_adjoint else a[1]), a[1])
        extent = (high - low, high if flags & p.LOWER else columns, depth)
        blas.multiply(frame, extent, out_strip, a_strip, b, a_adjoint, b_adjoint, add)


@kernel(_nrt=False, fastmath={"reassoc"})
def _subtract_from_one(n: int, matrix: tuple) -> float:
    """Returns the sum of the squares of the entries that it had."""
    squares = 0.0
    for i in range(n):
        row = _row(matrix, i)
        for j in range(n):
            squares += row[j].real ** 2 + row[j].imag ** 2
            row[j] = -row[j]
        row[i] += 1
    return squares


@kernel(_nrt=False)
def _located(instruction: np.ndarray, place: int, buffers: np.ndarray, member: int) -> tuple:
    """The address and the row stride of a matrix."""
    address, size = buffers[instruction[place], 0], buffers[instruction[place], 1]
    return address + _ENTRY * (member * size + instruction[place + 1]), np.intp(instruction[place + 2])


@kernel(_nrt=False)
def _run(table: np.ndarray, lists: np.ndarray, buffers: np.ndarray, log_dets: np.ndarray, scratch: tuple) -> None:
    frame, pivots, work, vectors = scratch
    for member in range(len(log_dets)):
        log_dets[member] = 0
        for number in range(len(table)):
            step = table[number]
            kind, rows, columns = step[p.KIND], np.intp(step[p.ROWS]), np.intp(step[p.COLUMNS])
            out, first = _located(step, p.OUT, buffers, member), _located(step, p.FIRST, buffers, member)
            row_list = lists[step[p.ROW_LIST] : step[p.ROW_LIST] + rows]
            column_list = lists[step[p.COLUMN_LIST] : step[p.COLUMN_LIST] + columns]
            if kind == p.MULTIPLY:
                second = _located(step, p.SECOND, buffers, member)
                _multiply(frame, np.intp(step[p.FLAGS]), (rows, columns, np.intp(step[p.DEPTH])), out, first, second)
            elif kind == p.TAKE:
                _take(out, first, row_list, column_list)
            elif kind == p.RESTRICT:
                _restrict(out, first, row_list)
            elif kind == p.PICK:
                _pick(out, first, row_list, column_list)
            elif kind == p.COPY or kind == p.PICK_ROWS:
                for i in range(rows):
                    source, target = _row(first, i if kind == p.COPY else row_list[i]), _row(out, i)
                    for j in range(columns):
                        target[j] = source[j]
            else:
                if not _subtract_from_one(rows, out) <= 100.0 ** step[p.DEPTH]:
                    log_dets[member] += complex(0, np.nan)
                if rows <= _LARGEST_ELIMINATED:
                    log_dets[member] += _eliminate(rows, out, kind == p.INVERT, pivots, vectors)
                else:
                    log_dets[member] += blas.factorise(frame, rows, out, kind == p.INVERT, pivots, work)


@kernel()
def _run_at(table: np.ndarray, lists: np.ndarray, sizes: tuple, buffers: np.ndarray, log_dets: np.ndarray) -> int:
    """A row of `buffers` is an address, and the entries of one member there. Row 0 is left for the workspace."""
    workspace, largest = sizes
    memory, frame = np.empty(workspace + 4, np.complex128), np.empty(blas.FRAME, np.int64)
    pivots, work = np.empty(largest + 1, np.int64), np.empty(blas.WORK_ROWS * largest + 1, np.complex128)
    side = min(largest, _LARGEST_ELIMINATED)
    vectors = aligned_lanes(side * (side // LANES + 1))
    buffers[0, 0] = (np.intp(memory.ctypes.data) + 63) // 64 * 64
    _run(table, lists, buffers, log_dets, (frame, pivots, work, vectors))
    return len(memory)  # Numba frees an array after its last use by name


def run_with_blas(program: p.Program, arrays: list[np.ndarray], log_dets: np.ndarray) -> None:
    """`arrays` are the contiguous inputs and outputs."""
    buffers = program.buffers.copy()
    for row, array in enumerate(arrays, 1):
        buffers[row, 0] = blas.address_of(array.ravel())
    _run_at(program.table, program.lists, (program.workspace, program.largest_inverse), buffers, log_dets)
