"""The connected correlators of the flavour triplet at rest, from direct solves on wall sources.

With S the propagator from the wall, and for each of its sites:

    pseudoscalar  Σ_x tr S†S        axial  Σ_x tr S†γ0 S        vector  Σ_x tr S†γ0 S γ0

The last is that of the current ψ̄γ1ψ. With several masses, S† and S have one each, and the real part is kept.
Quarks that are no spinors have the first alone. For staggered ones it is the Goldstone pion's.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from flowgc_mpi.fermions.checks import has_spinors
from flowgc_mpi.observables.base import Fields
from flowgc_mpi.observables.walls import WallObservable, overlap
from flowgc_mpi.tables import Table

_CHANNELS = ("pseudoscalar", "axial", "vector")


class Correlators(WallObservable):
    name = "correlators"

    def is_wanted(self) -> bool:
        return self.request.has_propagators

    def measure(self, fields: Fields) -> Table:
        xp = fields.lattice.backend.xp
        masses = len(self.quarks.masses)
        channels = _CHANNELS if has_spinors(self.quarks.fermions) else _CHANNELS[:1]
        totals = np.zeros((len(channels), len(fields.links), masses, masses, fields.lattice.size[0]))
        for walls in self.batches(fields):
            sources = walls.sources(fields)
            count = walls.times.shape[1]
            solutions = [fields.propagate(operator, sources) for operator in fields.operators]
            for (a, left), (b, right) in product(enumerate(solutions), repeat=2):
                sums = [overlap(xp, left, right)]
                if len(channels) > 1:
                    # γ0 exchanges the two spins: on the left of S those of the sink, on its right those of the source.
                    turned = xp.concatenate([right[..., count:], right[..., :count]], axis=-1)
                    sums += [overlap(xp, left, other, turned=True) for other in (right, turned)]
                totals[:, :, a, b] += [walls.correlator(fields, part) for part in sums]
        return self.with_sources({name: fields.by_mass(total, 2) for name, total in zip(channels, totals, strict=True)})
