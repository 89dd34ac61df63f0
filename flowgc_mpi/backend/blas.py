"""SciPy's BLAS and LAPACK for compiled code, on row-major views. Numba's own wrappers cannot accumulate in place."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import binding
from numba import njit, types
from numba.extending import get_cython_function_address


def _routine(library: str, name: str, arguments: int) -> Any:
    """Code that calls a named symbol can be cached, unlike code that holds an address."""
    binding.add_symbol(f"flowgc_{name}", get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(f"flowgc_{name}", types.void(*[types.uintp] * arguments))


_zgemm, _zgetrf, _zgetri = (
    _routine("blas", "zgemm", 13),
    _routine("lapack", "zgetrf", 6),
    _routine("lapack", "zgetri", 7),
)
_PLAIN, _ADJOINT = ord("N"), ord("C")


@njit(cache=True)
def new_frame() -> np.ndarray:
    """Memory for the scalars that Fortran takes by address."""
    return np.zeros(16, np.int32)


@njit(cache=True)
def multiply(frame: np.ndarray, c: np.ndarray, a: np.ndarray, b: np.ndarray, adjoint: bool, keep: float) -> None:
    """C = keep·C + A·B, with A† for A if `adjoint`. Fortran sees the transposes, so the factors swap."""
    if c.size == 0:
        return
    frame[0], frame[1], frame[2] = c.shape[1], c.shape[0], b.shape[0]
    frame[3], frame[4], frame[5] = b.strides[0] // 16, a.strides[0] // 16, c.strides[0] // 16
    letters, scalars = frame[6:8].view(np.uint8), frame[8:].view(np.complex128)
    letters[0], letters[1], scalars[0], scalars[1] = _PLAIN, _ADJOINT if adjoint else _PLAIN, 1.0, keep
    at = np.intp(frame.ctypes.data)
    m, n, k, ldb, lda, ldc, alpha, beta = at, at + 4, at + 8, at + 12, at + 16, at + 20, at + 32, at + 48
    _zgemm(at + 24, at + 25, m, n, k, alpha, b.ctypes.data, ldb, a.ctypes.data, lda, beta, c.ctypes.data, ldc)


@njit(cache=True)
def _factorise(frame: np.ndarray, matrix: np.ndarray, invert: bool, pivots: np.ndarray, work: np.ndarray) -> complex:
    n, at = len(matrix), np.intp(frame.ctypes.data)
    frame[0], frame[1], frame[2] = n, matrix.strides[0] // 16, len(work)
    _zgetrf(at, at, matrix.ctypes.data, at + 4, pivots.ctypes.data, at + 12)
    log_det = 0j
    for i in range(n):
        log_det += np.log(matrix[i, i] if pivots[i] == i + 1 else -matrix[i, i])
    if invert:
        _zgetri(at, matrix.ctypes.data, at + 4, pivots.ctypes.data, work.ctypes.data, at + 8, at + 12)
    return log_det


@njit(cache=True)
def factorise(frame: np.ndarray, matrix: np.ndarray, invert: bool) -> complex:
    """The complex ln det. The matrix is replaced by its inverse, or without `invert` by its factors."""
    # Numba frees a local array after its last use by name. An argument lives as long as the call.
    return _factorise(frame, matrix, invert, np.empty(len(matrix), np.int32), np.empty(64 * len(matrix), np.complex128))
