"""The determinant of the whole lattice: each rank joins its tile, and a tree reduction joins the tiles."""

from __future__ import annotations

import cmath

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.errors import NumericalError
from flowgc_mpi.fermions.blocks import antiperiodic, block_pieces
from flowgc_mpi.fermions.join import Piece, join
from flowgc_mpi.fermions.ports import Ports
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.geometry import Partition


def _send(lattice: Lattice, piece: Piece, rank: int) -> None:
    backend = lattice.backend
    lattice.comm.send((piece.ports.links, backend.to_host(piece.log_det)), rank)
    lattice.comm.exchange([(rank, backend.outgoing(piece.matrix))], [])


def _receive(lattice: Lattice, rank: int) -> Piece:
    backend = lattice.backend
    links, log_det = lattice.comm.receive(rank)
    matrix = backend.incoming((1, len(links), len(links)), complex)
    lattice.comm.exchange([], [(rank, matrix)])
    return Piece(Ports(links.tobytes()), backend.xp.asarray(matrix), backend.xp.asarray(log_det))


def _reduce(lattice: Lattice, node: Partition, piece: Piece) -> Piece:
    """The piece of the whole node on its first rank. The other ranks return what they passed on."""
    if not node.halves:
        return piece
    rank, (first, second) = lattice.comm.rank, node.halves
    piece = _reduce(lattice, first if rank in first.ranks else second, piece)
    if rank == second.ranks[0]:
        _send(lattice, piece, first.ranks[0])
    elif rank == first.ranks[0]:
        piece = join(lattice.backend, piece, _receive(lattice, second.ranks[0]))
    return piece


def reduce_tiles(lattice: Lattice, tile: Piece) -> complex:
    """ln det D from the piece of each rank's tile. The joins above block level are the Schur complement. Collective."""
    whole = _reduce(lattice, lattice.partition, tile.at(lattice.tile.origin, lattice.size))
    value = lattice.backend.to_host(whole.log_det) if lattice.comm.is_root else np.zeros(1)
    return require_finite(lattice.comm.broadcast(complex(value[0])))


def require_finite(log_det: complex) -> complex:
    if not cmath.isfinite(log_det):
        raise NumericalError(
            f"ln det D is {log_det.real}: the Wilson operator, or a block of it, is singular at this mass"
        )
    return log_det


def log_det(lattice: Lattice, links: Array, m0: float) -> complex:
    """ln det D. The real part is ln|det D|, and `sign_of` gives the sign. Collective."""
    signed = antiperiodic(lattice, links)[None]
    return reduce_tiles(lattice, block_pieces(lattice.backend, signed, m0, period=lattice.size))
