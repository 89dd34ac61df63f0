"""Wilson loops: ⟨cos of the flux⟩ through t × r plaquettes, at [t − 1, r − 1]."""

from __future__ import annotations

import numpy as np

from flowgc_mpi.lattice.gauge import inner_plaquettes
from flowgc_mpi.observables.base import Fields, Observable
from flowgc_mpi.tables import Table

_LARGEST = 8


class WilsonLoops(Observable):
    name = "wilson_loops"
    uses_quarks = False

    def measure(self, fields: Fields) -> Table:
        lattice, xp, (n0, n1) = fields.lattice, fields.lattice.backend.xp, fields.lattice.patch.extents
        extent = min(_LARGEST, min(lattice.size) // 2)
        reach = [patch.grown((0, 0), (extent, extent)) for patch in lattice.patches]
        plaquettes = xp.exp(1j * inner_plaquettes(lattice.transfer(lattice.patches, reach)(fields.links)))
        sums = []
        strips = xp.ones((len(plaquettes), n0, n1 + extent - 1), complex)
        for t in range(extent):
            strips = strips * plaquettes[:, t : t + n0]
            loops = xp.ones((len(plaquettes), n0, n1), complex)
            for r in range(extent):
                loops = loops * strips[:, :, r : r + n1]
                sums.append(loops.real.sum(axis=(1, 2)))
        total = lattice.comm.sum(lattice.backend.to_host(xp.stack(sums, axis=1)))
        return {"wilson_loops": np.reshape(total, (-1, extent, extent)) / lattice.volume}
