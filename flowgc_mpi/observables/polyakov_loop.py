"""The Polyakov loop: the mean over x1 of exp(i Σ_x0 θ_0). It is complex, and lacks the fermions' boundary sign."""

from __future__ import annotations

import numpy as np

from flowgc_mpi.observables.base import Fields, Observable
from flowgc_mpi.tables import Table


class PolyakovLoop(Observable):
    name = "polyakov_loop"
    uses_quarks = False

    def measure(self, fields: Fields) -> Table:
        lattice = fields.lattice
        phases = np.zeros((len(fields.links), lattice.size[1]))
        phases[:, lattice.patch.slices()[1]] = lattice.backend.to_host(fields.links[:, 0].sum(axis=1))
        return {"polyakov_loop": np.exp(1j * lattice.comm.sum(phases)).mean(axis=1)}
