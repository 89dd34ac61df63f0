"""The determinant of the whole lattice: each rank joins its patch, and the reduction joins the patches."""

from __future__ import annotations

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.errors import NumericalError
from flowgc_mpi.fermions.hopping import antiperiodic
from flowgc_mpi.joins.blocks import Masses, block_pieces
from flowgc_mpi.joins.formulas import join_matrices
from flowgc_mpi.joins.join import Piece
from flowgc_mpi.joins.reduction import Reduction
from flowgc_mpi.joins.tree import SITE
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.geometry import Pair

SINGULAR = "the Wilson operator, or a block of it, is singular at this mass"


def reduce_patches(lattice: Lattice, patch: Piece, unit: Pair = SITE) -> np.ndarray:
    """ln det D from the piece of each rank's patch, whose tree was cut between units first. Collective."""
    reduction = Reduction(lattice, unit)
    _, joins = reduction.up(join_matrices, patch.matrix, square=True)
    return require_finite(reduction.total(patch.log_det + joins))


def require_finite(log_det: np.ndarray) -> np.ndarray:
    if not np.isfinite(log_det).all():
        raise NumericalError(f"ln det D is not finite: {SINGULAR}")
    return log_det


def log_dets(lattice: Lattice, links: Array, masses: Masses) -> np.ndarray:
    """ln det D (..., masses) of the patches (..., 2, T0, T1), on the host. Collective.

    The real part is ln|det D|, and `sign_of` gives the sign.
    """
    if not masses:
        return np.zeros((*links.shape[:-3], 0), complex)
    return reduce_patches(
        lattice, block_pieces(lattice.backend, antiperiodic(lattice, links), masses, period=lattice.size)
    )
