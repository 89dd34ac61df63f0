"""The determinant of the whole lattice: each rank joins its tile, and a tree reduction joins the tiles."""

from __future__ import annotations

import cmath

from flowgc_mpi.backend.base import Array
from flowgc_mpi.errors import NumericalError
from flowgc_mpi.fermions.blocks import antiperiodic, block_pieces
from flowgc_mpi.fermions.join import Piece, join
from flowgc_mpi.fermions.ports import NO_PORTS, Ports, seam_between
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.geometry import Partition


def _trade(lattice: Lattice, rank: int, piece: Piece) -> Piece:
    """Exchange pieces with another rank."""
    backend, comm = lattice.backend, lattice.comm
    links, log_det = comm.trade(rank, (piece.ports.links, backend.to_host(piece.log_det)))
    matrix = backend.incoming((1, len(links), len(links)), complex)
    comm.exchange([(rank, backend.outgoing(piece.matrix))], [(rank, matrix)])
    return Piece(Ports(links.tobytes()), backend.xp.asarray(matrix), backend.xp.asarray(log_det))


def _reduce(lattice: Lattice, node: Partition, piece: Piece) -> Piece:
    """The piece of the whole node on its first rank. The other ranks return what they passed on."""
    if not node.halves:
        return piece
    rank, (first, second) = lattice.comm.rank, node.halves
    piece = _reduce(lattice, first if rank in first.ranks else second, piece)
    if rank == second.ranks[0]:
        _trade(lattice, first.ranks[0], piece)
    elif rank == first.ranks[0]:
        nothing = Piece(NO_PORTS, piece.matrix[:, :0, :0], piece.log_det)
        piece = join(lattice.backend, piece, _trade(lattice, second.ranks[0], nothing))
    return piece


def _close(lattice: Lattice, piece: Piece, partner: int) -> Array:
    """The last join, which leaves no ports. Rank 0 and its partner each make half of K, and rank 0 gets ln det D."""
    backend, comm = lattice.backend, lattice.comm
    a, b = (piece, _trade(lattice, partner, piece)) if comm.is_root else (_trade(lattice, 0, piece), piece)
    seam, _ = seam_between(a.ports, b.ports)
    n = len(seam.inner_a)
    if not comm.is_root:
        comm.exchange([(0, backend.outgoing(backend.seam_rows(a.matrix, b.matrix, seam, range(n // 2, n))))], [])
        return None
    upper, lower = (
        backend.seam_rows(a.matrix, b.matrix, seam, range(n // 2)),
        backend.incoming((1, n - n // 2, n), complex),
    )
    comm.exchange([], [(partner, lower)])
    return a.log_det + b.log_det + backend.log_det(backend.xp.concatenate([upper, backend.xp.asarray(lower)], axis=1))


def reduce_tiles(lattice: Lattice, tile: Piece) -> complex:
    """ln det D from the piece of each rank's tile. The joins above block level are the Schur complement. Collective."""
    comm, piece = lattice.comm, tile.at(lattice.tile.origin, lattice.size)
    value = piece.log_det
    if comm.size > 1:
        first, second = lattice.partition.halves
        piece = _reduce(lattice, first if comm.rank in first.ranks else second, piece)
        if comm.rank in (0, second.ranks[0]):
            value = _close(lattice, piece, second.ranks[0])
    return require_finite(comm.broadcast(complex(lattice.backend.to_host(value)[0]) if comm.is_root else 0j))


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
