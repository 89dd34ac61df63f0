"""SciPy's BLAS and LAPACK for compiled code, on row-major matrices that are given by their address and row stride.

Numba's own wrappers cannot accumulate in place. SciPy may be built with 32-bit or 64-bit integers. Each integer here
has 64 bits of room, which a little-endian processor reads rightly either way.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address, intrinsic

from flowgc_mpi.backend.compiled import kernel

if sys.byteorder != "little":
    raise ImportError("flowgc_mpi needs a little-endian processor")


def _routine(library: str, name: str, arguments: int) -> Any:
    """Code that calls a named symbol can be cached, unlike code that holds an address."""
    binding.add_symbol(f"flowgc_{name}", get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(f"flowgc_{name}", types.void(*[types.uintp] * arguments))


_zgemm = _routine("blas", "zgemm", 13)
_zgetrf = _routine("lapack", "zgetrf", 6)
_zgetri = _routine("lapack", "zgetri", 7)
_PLAIN, _ADJOINT = ord("N"), ord("C")
_ONE = int(np.float64(1).view(np.int64))
FRAME = 12  # 64-bit words for the scalars that Fortran takes by address
WORK_ROWS = 64  # of LAPACK's workspace for an inverse


@intrinsic
def numbers_at(_: Any, address: Any) -> Any:
    """A pointer to the complex numbers at an address. It can be indexed, and the caller knows how far."""
    kind = types.CPointer(types.complex128)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(kind))

    return kind(types.intp), generate


@kernel(_nrt=False)
def address_of(array: np.ndarray) -> int:
    """The address of an array's data. From Python this is several times as fast as `array.ctypes.data`."""
    return array.ctypes.data


@kernel(_nrt=False)
def multiply(
    frame: np.ndarray, shape: tuple, c: tuple, a: tuple, b: tuple, a_adjoint: bool, b_adjoint: bool, add: bool
) -> None:
    """C = A·B or C += A·B, for `shape` = (rows, columns, depth). Fortran sees the transposes, so the factors swap."""
    frame[0], frame[1], frame[2] = shape[1], shape[0], shape[2]
    frame[3], frame[4], frame[5] = max(b[1], 1), max(a[1], 1), c[1]
    frame[6], frame[7] = _ADJOINT if b_adjoint else _PLAIN, _ADJOINT if a_adjoint else _PLAIN
    frame[8], frame[9], frame[10], frame[11] = _ONE, 0, _ONE if add else 0, 0
    at = np.intp(frame.ctypes.data)
    m, n, k, ldb, lda, ldc, alpha, beta = at, at + 8, at + 16, at + 24, at + 32, at + 40, at + 64, at + 80
    _zgemm(at + 48, at + 56, m, n, k, alpha, b[0], ldb, a[0], lda, beta, c[0], ldc)


@kernel(_nrt=False)
def factorise(frame: np.ndarray, n: int, matrix: tuple, invert: bool, pivots: np.ndarray, work: np.ndarray) -> complex:
    """The complex ln det, for n > 1. The matrix is replaced by its inverse, or without `invert` by its factors."""
    (address, stride), at = matrix, np.intp(frame.ctypes.data)
    frame[0], frame[1], frame[2] = n, stride, WORK_ROWS * n
    _zgetrf(at, at, address, at + 8, pivots.ctypes.data, at + 24)
    narrow = pivots[0] >> 32 != 0  # two 32-bit pivots share the first word
    entries, log_det = numbers_at(address), 0j
    for i in range(n):
        pivot = (pivots[i // 2] >> 32 * (i % 2)) & 0xFFFFFFFF if narrow else pivots[i]
        diagonal = entries[i * stride + i]
        log_det += np.log(diagonal if pivot == i + 1 else -diagonal)
    if invert:
        _zgetri(at, address, at + 8, pivots.ctypes.data, work.ctypes.data, at + 16, at + 24)
    return log_det
