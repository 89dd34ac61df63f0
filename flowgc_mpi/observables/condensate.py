"""The condensate tr D⁻¹ / V of one flavour, unsubtracted. It comes from the diagonal of D⁻¹, and has no noise."""

from __future__ import annotations

from flowgc_mpi.observables.base import Fields, QuarkObservable
from flowgc_mpi.tables import Table


class Condensate(QuarkObservable):
    name = "condensate"

    def measure(self, fields: Fields) -> Table:
        return {"condensate": fields.by_mass(fields.traces.sum(axis=(2, 3))) / fields.lattice.volume}
