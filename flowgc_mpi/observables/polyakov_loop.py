"""The Polyakov loop: the mean over x1 of exp(i Σ_x0 θ_0). It is complex, and lacks the fermions' boundary sign."""

from __future__ import annotations

from flowgc_mpi.lattice.gauge import polyakov_loop
from flowgc_mpi.observables.base import Fields, Observable
from flowgc_mpi.tables import Table


class PolyakovLoop(Observable):
    name = "polyakov_loop"
    uses_quarks = False

    def measure(self, fields: Fields) -> Table:
        return {"polyakov_loop": polyakov_loop(fields.lattice, fields.links)}
