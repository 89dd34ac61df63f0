"""D⁻¹(x,x) and the force, checked by gauge invariance. Collective.

There is no pivoting between regions. At a negative mass one of them can be nearly singular by accident, and then
digits are lost. That shows in the divergence of the force, which must vanish. A shifted field is cut into other
regions, so it serves as a second attempt.
"""

from __future__ import annotations

import logging
from collections.abc import Callable

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.fermions.factorisation import Factorisation, Locals
from flowgc_mpi.lattice.distributed import Lattice

_GOOD_DIVERGENCE, _POOR_DIVERGENCE = 1e-12, 1e-9
_BEYOND_CRITICAL = -0.35  # at any β ≥ 1
_SHIFTS = [(number, 3 * number + number // 4) for number in range(1, 16)]


def _divergence(lattice: Lattice, force: Array) -> np.ndarray:
    """Its norm over each field, relative to the force's, or to 1."""
    around = lattice.with_halo(force)
    divergence = force[:, 0] - around[:, 0, :-2, 1:-1] + force[:, 1] - around[:, 1, 1:-1, :-2]
    return np.sqrt(lattice.sum(divergence[:, None] * divergence[:, None]) / (1 + lattice.sum(force * force)))


def local_quantities(factorisation: Factorisation) -> Locals:
    """Those of the tree that loses the fewest digits, for each field."""
    lattice, xp = factorisation.lattice, factorisation.lattice.backend.xp
    best = factorisation.pass_down()
    errors = _divergence(lattice, best.force)
    for shift in _SHIFTS:
        poor = np.flatnonzero(~(errors <= _GOOD_DIVERGENCE))
        if not len(poor):
            break
        shifts = np.tile(shift, (len(poor), 1))
        links = lattice.shifted(factorisation.signed_links[xp.asarray(poor)], shifts)
        other = Factorisation(lattice, links, factorisation.m0, "periodic").pass_down()  # the sign is in the links
        other_errors = _divergence(lattice, other.force)
        better = np.flatnonzero(other_errors < errors[poor])
        diagonal = lattice.shifted(other.diagonal.reshape(len(poor), 4, *lattice.patch.extents), -shifts)
        to, taken = xp.asarray(poor[better]), xp.asarray(better)
        best.diagonal[to] = diagonal.reshape(other.diagonal.shape)[taken]
        best.force[to] = lattice.shifted(other.force, -shifts)[taken]
        best.log_det[poor[better]], errors[poor[better]] = other.log_det[better], other_errors[better]
    if not errors.max() <= _POOR_DIVERGENCE and lattice.comm.is_root:
        logging.getLogger("flowgc").warning(
            "at m0 = %g, far beyond the critical mass, D⁻¹(x,x) and the force have lost digits: "
            "they break gauge invariance by %.0e",
            factorisation.m0,
            errors.max(),
        )
    return best


def checked_log_det(factorisation: Factorisation, local: Callable[[], Locals] | None = None) -> np.ndarray:
    """ln det D. Beyond the critical mass it is that of the best tree, which `local` may have found already."""
    if factorisation.m0 >= _BEYOND_CRITICAL:
        return factorisation.log_det
    return (local() if local else local_quantities(factorisation)).log_det
