"""The conserved current in space, for quarks whose η is not ψ̄γ5ψ on one site. In two dimensions it has the η's pole.

With D′(t) the derivative of D by an angle on all space links of a time slice, and for one flavour of each mass:

    current  Re tr D⁻¹ D′(t) D⁻¹ D′(0) / L1, from walls        current_loops  Re tr D⁻¹ D′(t), without noise
"""

from __future__ import annotations

from functools import partial

import numpy as np

from flowgc_mpi.fermions.base import Fermions
from flowgc_mpi.fermions.hopping import apply_current
from flowgc_mpi.observables.base import Fields
from flowgc_mpi.observables.loops import has_loops
from flowgc_mpi.observables.walls import WallObservable, overlap
from flowgc_mpi.tables import Table


def has_currents(fermions: Fermions) -> bool:
    """A regulator would carry a current too, and the walls must reach every component."""
    is_whole = np.array_equal(fermions.quark, np.eye(fermions.components))
    return is_whole and fermions.regulator is None and not has_loops(fermions)


class Currents(WallObservable):
    name = "currents"

    def is_wanted(self) -> bool:
        return self.request.has_propagators and has_currents(self.quarks.fermions)

    def measure(self, fields: Fields) -> Table:
        lattice, fermions, xp = fields.lattice, self.quarks.fermions, fields.lattice.backend.xp
        current = partial(apply_current, lattice, fermions, fields.links)
        total = np.zeros((len(fields.links), len(fields.operators), lattice.size[0]))
        for walls in self.batches(fields):
            sources = walls.sources(fields)
            for mass, operator in enumerate(fields.operators):
                sides = (operator.solve_adjoint(sources), current(operator.solve(current(sources))))
                total[:, mass] += walls.correlator(fields, overlap(xp, *map(xp.ascontiguousarray, sides)))
        loops = fields.time_slices(lambda operator: operator.locals.force[:, 1])
        table = self.with_sources({"current": fields.by_mass(total) / fermions.tastes})
        return table | {"current_loops": fields.by_mass(loops) / fermions.tastes}
