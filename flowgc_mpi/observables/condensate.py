"""The condensate of one flavour, unsubtracted: the derivative of its ln|weight| by its mass, for each site.

For Wilson quarks that is tr D⁻¹ / V. It comes from the diagonal of D⁻¹, and has no noise.
"""

from __future__ import annotations

from flowgc_mpi.fermions.factorisation import Factorisation
from flowgc_mpi.lattice.geometry import is_short
from flowgc_mpi.observables.base import Fields, Observable
from flowgc_mpi.tables import Table


class Condensate(Observable):
    name = "condensate"

    def is_wanted(self) -> bool:
        """Without walls a lattice is measured for its gauge field alone, unless it is short."""
        return self.request.has_propagators or (
            bool(self.quarks.masses) and is_short(self.request.size) and not self.request.window
        )

    def measure(self, fields: Fields) -> Table:
        traces = fields.time_slices(Factorisation.condensate)
        return {"condensate": fields.by_mass(traces.sum(axis=2)) / fields.lattice.volume}
