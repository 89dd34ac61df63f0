"""Pieces: regions with their ports, scattering matrices and determinants. Every determinant is made by joining them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from flowgc_mpi.backend.algebra import Algebra, Matrix
from flowgc_mpi.backend.base import Array, Backend
from flowgc_mpi.joins.formulas import join_matrices
from flowgc_mpi.joins.ports import NO_PORTS, OPEN, Form, Ports, in_form, placed, restriction, seam_between
from flowgc_mpi.lattice.geometry import Pair


class Piece(NamedTuple):
    """A batch of equal regions, each as the outside sees it.

    `matrix` (..., n, n) maps the amplitudes that enter through the ports to those that leave. `log_det` (...) is ln det
    of the region's operator with nothing entering; its imaginary part carries the sign. The last axis of the batch
    counts the masses.
    """

    ports: Ports
    form: Form
    matrix: Array
    log_det: Array

    def at(self, offset: Pair, period: Pair = OPEN) -> Piece:
        """The piece with its regions moved by `offset`."""
        return Piece(placed(self.ports, offset, period), self.form, self.matrix, self.log_det)

    def members(self, which: int | slice | Array) -> Piece:
        return Piece(self.ports, self.form, self.matrix[which], self.log_det[which])


def _restricted(ops: Algebra, geometry: tuple[Ports, Ports, Form], matrix: Matrix) -> tuple[Matrix]:
    ports, keep, form = geometry
    return (ops.restrict(matrix, form.rows(restriction(ports, keep)[0]), form.hermitian),)


def restrict(backend: Backend, piece: Piece, keep: Ports) -> Piece:
    """The regions with a Dirichlet boundary at the ports that `keep` does not list."""
    ports = restriction(piece.ports, keep)[1]
    if ports == piece.ports:
        return piece
    (matrix,), _ = backend.evaluate(_restricted, (piece.ports, keep, piece.form), piece.matrix)
    return Piece(ports, piece.form, matrix, piece.log_det)


def join(backend: Backend, first: Piece, second: Piece, keep: Ports | None = None) -> Piece:
    """The union of two regions, with the outer ports that `keep` lists, or all of them."""
    seam, ports = seam_between(first.ports, second.ports, keep)
    (matrix,), log_det_k = backend.evaluate(join_matrices, in_form(seam, first.form), first.matrix, second.matrix)
    return Piece(ports, first.form, matrix, first.log_det + second.log_det + log_det_k)


def closed_log_det(backend: Backend, first: Piece, second: Piece) -> Array:
    """ln det of the union of two regions, with a Dirichlet boundary at every port that they do not share."""
    return join(backend, first, second, NO_PORTS).log_det


def sign_of(log_det: complex | np.ndarray) -> np.ndarray:
    """The signs of real determinants, from their complex logarithms."""
    return np.where(np.cos(np.imag(log_det)) > 0, 1, -1)
