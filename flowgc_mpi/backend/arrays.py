"""The matrix operations as calls of NumPy or CuPy, on batches (..., rows, columns)."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np

from flowgc_mpi.backend.algebra import ALL, Algebra, Dagger, marked_if_imprecise
from flowgc_mpi.backend.base import Array, Backend


@cache
def _lower_places(size: int, rows: bytes, columns: bytes) -> tuple[np.ndarray, np.ndarray]:
    """The places of the entries in a flattened lower triangle, and the factors of their imaginary parts."""
    down = np.frombuffer(rows, np.intp)[:, None]
    across = np.frombuffer(columns, np.intp)
    places = np.maximum(down, across) * size + np.minimum(down, across)
    return places.astype(np.int32), np.sign(down - across).astype(np.int8)


def _plain(factor: Array | Dagger) -> Array:
    return factor.matrix.conj().swapaxes(-1, -2) if isinstance(factor, Dagger) else factor


class ArrayAlgebra(Algebra):
    def __init__(self, backend: Backend, batch: tuple[int, ...]) -> None:
        self._backend, self._xp, self._batch = backend, backend.xp, batch
        self.log_det = backend.xp.zeros(batch, complex)

    def take(self, matrix: Array, rows: np.ndarray, columns: np.ndarray, hermitian: bool = True) -> Array:
        if not hermitian:
            return self.rows(matrix, rows)[..., self._backend.constant(columns)]
        size = matrix.shape[-1]
        places, signs = map(self._backend.constant, _lower_places(size, rows.tobytes(), columns.tobytes()))
        taken = matrix.reshape(*self._batch, size * size)[..., places]
        imaginary = taken.imag
        imaginary *= signs
        return taken

    def rows(self, matrix: Array, rows: np.ndarray) -> Array:
        return matrix[..., self._backend.constant(rows), :]

    def part(self, matrix: Array, rows: slice, columns: slice = ALL) -> Array:
        return matrix[..., rows, columns]

    def assemble(self, blocks: Sequence[Sequence[Array | None]]) -> Array:
        lines = [[block for block in line if block is not None] for line in blocks]
        shape = sum(line[0].shape[-2] for line in lines), sum(block.shape[-1] for block in lines[-1])
        whole = self._xp.empty((*self._batch, *shape), complex)
        row = 0
        for line in lines:
            column, height = 0, line[0].shape[-2]
            for block in line:
                whole[..., row : row + height, column : column + block.shape[-1]] = block
                column += block.shape[-1]
            row += height
        return whole

    def multiply(self, a: Array, b: Array, onto: Array | None = None, hermitian: bool = False) -> Array:
        product = _plain(a) @ _plain(b)
        return product if onto is None else onto + product

    def _factors(self, product: Array, trusted: int) -> object:
        factors, log_det = self._backend.lu(self._xp.eye(product.shape[-1]) - product)
        parts = self._xp.ascontiguousarray(product).view(float)
        squares = (parts * parts).sum(axis=(-2, -1))
        self.log_det = self.log_det + marked_if_imprecise(self._xp, log_det, squares, trusted)
        return factors

    def invert(self, product: Array, trusted: int) -> Array:
        return self._backend.inverse_rows(self._factors(product, trusted), range(product.shape[-1]))

    def factorise(self, product: Array, trusted: int) -> None:
        self._factors(product, trusted)
