"""The join of two regions' scattering matrices, from which every determinant is made."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from flowgc_mpi.backend.base import Array, Backend
from flowgc_mpi.fermions.ports import NO_PORTS, OPEN, Ports, placed, restriction, seam_between
from flowgc_mpi.lattice.geometry import Pair


class Piece(NamedTuple):
    """A batch of B equal regions, each as the outside sees it.

    `matrix` (B, n, n) maps the amplitudes that enter through the ports to those that leave. γ5-hermiticity makes it
    Hermitian. `log_det` (B,) is ln det of the region's Dirichlet operator; its imaginary part carries the sign.
    """

    ports: Ports
    matrix: Array
    log_det: Array

    def at(self, offset: Pair, period: Pair = OPEN) -> Piece:
        """The same regions, moved by `offset`."""
        return Piece(placed(self.ports, offset, period), self.matrix, self.log_det)

    def members(self, which: slice | Array) -> Piece:
        return Piece(self.ports, self.matrix[which], self.log_det[which])


def restrict(backend: Backend, piece: Piece, keep: Ports) -> Piece:
    """The regions with a Dirichlet boundary at the ports that `keep` does not list."""
    rows, ports = restriction(piece.ports, keep)
    return Piece(ports, backend.restrict(piece.matrix, rows), piece.log_det)


def join(backend: Backend, first: Piece, second: Piece, keep: Ports | None = None) -> Piece:
    """The union of two regions, with the outer ports that `keep` lists, or all of them.

    The amplitudes on the shared ports are summed out, as `Backend.join` spells out. Their loops give det K.
    """
    seam, ports = seam_between(first.ports, second.ports, keep)
    matrix, log_det_k = backend.join(first.matrix, second.matrix, seam)
    return Piece(ports, matrix, first.log_det + second.log_det + log_det_k)


def closed_log_det(backend: Backend, first: Piece, second: Piece) -> Array:
    """ln|det| of the union of two regions, with a Dirichlet boundary at every port that they do not share. (B,)"""
    return join(backend, first, second, NO_PORTS).log_det.real


def sign_of(log_det: complex) -> int:
    """The sign of a real determinant, from its complex logarithm."""
    return 1 if np.cos(log_det.imag) > 0 else -1
