"""The pseudoscalar correlator of the pion's quarks at the momenta p = 2πk/L1, for k = 1 … count, as (count, L0).

One propagator starts from the wall, and the other from the wall times exp(ipx), so each momentum costs its solves.
"""

from __future__ import annotations

import math

import numpy as np

from flowgc_mpi.errors import InputError
from flowgc_mpi.observables.base import Fields
from flowgc_mpi.observables.walls import WallObservable, overlap
from flowgc_mpi.tables import Table


class Momenta(WallObservable):
    name = "momenta"

    def is_wanted(self) -> bool:
        if self.options.momenta and self.request.window:
            raise InputError("a field this large is measured in windows, which have no momenta")
        return self.request.has_propagators and self.options.momenta > 0

    def settings(self) -> dict[str, int]:
        return {"momenta": self.options.momenta, "mass": self.request.pion_quark}

    def measure(self, fields: Fields) -> Table:
        lattice, xp, operator = fields.lattice, fields.lattice.backend.xp, fields.operators[self.request.pion_quark]
        total = np.zeros((len(fields.links), self.options.momenta, lattice.size[0]))
        x1 = lattice.coordinates()[1]
        for walls in self.batches(fields):
            at_rest = fields.propagate(operator, walls.sources(fields))
            for k in range(self.options.momenta):
                momentum = 2 * math.pi * (k + 1) / lattice.size[1]
                moving = fields.propagate(operator, walls.sources(fields, momentum))
                sums = overlap(xp, at_rest, moving * xp.exp(-1j * momentum * x1)[..., None])
                total[:, k] += walls.correlator(fields, sums)
        return self.with_sources({"moving_pseudoscalar": total})
