"""The determinant of the whole lattice: each rank joins its patch, and the reduction joins the patches. Collective."""

from __future__ import annotations

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.errors import NumericalError
from flowgc_mpi.fermions.base import Fermions
from flowgc_mpi.fermions.hopping import antiperiodic
from flowgc_mpi.fermions.operators import Operators
from flowgc_mpi.joins.blocks import block_pieces
from flowgc_mpi.joins.formulas import join_matrices
from flowgc_mpi.joins.join import Piece
from flowgc_mpi.joins.reduction import Reduction
from flowgc_mpi.joins.sites import Scatterers
from flowgc_mpi.joins.squares import Squares, log_det_by_squares
from flowgc_mpi.joins.tree import SITE
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.geometry import Pair

SINGULAR = "the Dirac operator is singular at this mass"


def reduce_patches(lattice: Lattice, patch: Piece, unit: Pair = SITE) -> np.ndarray:
    """ln det D from the piece of each rank's patch, whose tree was cut between units first. It may be imprecise."""
    reduction = Reduction(lattice, patch.form, unit)
    with np.errstate(all="ignore"):
        _, joins = reduction.up(join_matrices, patch.matrix, square=True)
        return reduction.total(patch.log_det + joins)


def _joined(lattice: Lattice, links: Array, sites: Scatterers) -> np.ndarray:
    signed = antiperiodic(lattice, links)
    patch = block_pieces(lattice.backend, signed, sites, period=lattice.size, origins=lattice.patch.origin)
    return reduce_patches(lattice, patch)


def as_result(log_det: np.ndarray, fermions: Fermions) -> np.ndarray:
    """A twisted determinant has a phase, which cancels in a doublet, and is dropped."""
    if not np.isfinite(log_det).all():
        raise NumericalError(f"ln det D is not finite: {SINGULAR}")
    return log_det if fermions.twist is None else log_det.real + 0j


def recomputed_if_imprecise(lattice: Lattice, links: Array, operators: Operators, values: np.ndarray) -> np.ndarray:
    """`values` (..., masses) of ln det D, with those computed again for which a join has lost digits."""
    trusted = np.isfinite(values)
    if not trusted.all():
        again = np.flatnonzero(~trusted.all(axis=-1))
        fields = links.reshape(-1, *links.shape[-3:])[lattice.backend.xp.asarray(again)]
        stable = values.reshape(-1, len(operators)).copy()
        stable[again] = _joined(lattice, fields, operators.absorbing)
        values = np.where(trusted, values, stable.reshape(values.shape))
    return as_result(values, operators.fermions)


def log_dets(lattice: Lattice, links: Array, operators: Operators, square: int = 0) -> np.ndarray:
    """ln det D (..., masses) of the patches (..., 2, T0, T1), on the host: whole, or by squares of the given side.

    The real part is ln|det D|, and `sign_of` gives the sign.
    """
    if not operators:
        return np.zeros((*links.shape[:-3], 0), complex)
    if square:
        values = log_det_by_squares(Squares(lattice, square), antiperiodic(lattice, links), operators.reflecting)
        return as_result(values, operators.fermions)
    return recomputed_if_imprecise(lattice, links, operators, _joined(lattice, links, operators.reflecting))
