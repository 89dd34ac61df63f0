"""The matrix operations in which the join, the pass down and the solve are written.

A *formula* is a function `formula(ops, geometry, *matrices)` that returns a tuple of matrices, and that touches them
only through `ops`. Three kinds of `ops` exist:

- `ArrayAlgebra` carries each operation out at once, on batches of NumPy or CuPy arrays;
- `ProgramAlgebra` writes them down as a program, which a compiled kernel runs for a whole batch in one call;
- `SlabAlgebra` carries them out on matrices whose rows are spread over ranks.

Only the lower triangle of a *Hermitian* matrix is defined, so rounding cannot spoil its symmetry. That matters: at a
negative mass any remainder would grow from one join to the next. `take` reads such a matrix.

A nearly singular region has large entries, and they cost digits when they reach a K. Then ln det K is *imprecise*: its
imaginary part is NaN, and so is that of every sum that it enters. The real part stays, for those who need no digits.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Matrix: TypeAlias = Any  # whatever the algebra in use takes for a matrix
Formula: TypeAlias = Callable[..., tuple[Matrix, ...]]

ALL = slice(None)


class Dagger(NamedTuple):
    """The adjoint of a matrix, as one of the two factors of `multiply`."""

    matrix: Matrix


class Algebra(ABC):
    @abstractmethod
    def take(self, matrix: Matrix, rows: np.ndarray, columns: np.ndarray, hermitian: bool = True) -> Matrix:
        """The given rows and columns, with every entry defined."""

    def restrict(self, matrix: Matrix, rows: np.ndarray, hermitian: bool = True) -> Matrix:
        """The submatrix on ascending rows and the same columns. It is Hermitian if the matrix is."""
        return self.take(matrix, rows, rows, hermitian)

    @abstractmethod
    def rows(self, matrix: Matrix, rows: np.ndarray) -> Matrix:
        """The given rows of a matrix."""

    @abstractmethod
    def part(self, matrix: Matrix, rows: slice, columns: slice = ALL) -> Matrix:
        """matrix[rows, columns]."""

    @abstractmethod
    def assemble(self, blocks: Sequence[Sequence[Matrix | None]]) -> Matrix:
        """A matrix from rows of blocks. It is Hermitian if those above the diagonal are None."""

    @abstractmethod
    def multiply(self, a: Matrix, b: Matrix, onto: Matrix | None = None, hermitian: bool = False) -> Matrix:
        """onto + a·b. `onto` may be overwritten. With `hermitian`, the caller knows that the result is."""

    def copy(self, matrix: Matrix) -> Matrix:
        """The matrix, in a form that `multiply` may overwrite."""
        return matrix

    @abstractmethod
    def invert(self, product: Matrix, trusted: int) -> Matrix:
        """K⁻¹ for K = 1 − product, which may be overwritten. ln det K is added to the formula's ln det.

        It is imprecise if the Frobenius norm of the product passes 10^trusted.
        """

    @abstractmethod
    def factorise(self, product: Matrix, trusted: int) -> None:
        """Compute ln det K without the inverse. It is not finite if K is singular."""

    def phased(self, matrix: Matrix, phases: Matrix, rows: bool = False, columns: bool = False) -> Matrix:
        """The matrix with its first columns multiplied by the row `phases`, or its first rows by their conjugates."""
        raise NotImplementedError("single sites are always built by a program")


def squared(entries: Any) -> Any:
    return entries.real * entries.real + entries.imag * entries.imag


def marked_if_imprecise(xp: Any, log_det: Any, squares: Any, trusted: int) -> Any:
    """ln det K, given the sum of the squares of the entries of 1 − K."""
    return log_det + xp.where(squares <= 100.0**trusted, 0j, complex(0, math.nan))


def copied(ops: Algebra, _: None, matrix: Matrix) -> tuple[Matrix]:
    """The simplest formula, with which a back end tries its kernels."""
    return (ops.copy(matrix),)
