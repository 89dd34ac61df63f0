"""The pseudoscalar correlator of the first mass at the momenta p = 2πk/L1, for k = 1 … count, as (count, L0).

One propagator starts from the wall, and the other from the wall times exp(ipx), so each momentum costs its solves.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from flowgc_mpi.observables.base import Fields, Quarks
from flowgc_mpi.observables.walls import WallObservable, overlap
from flowgc_mpi.tables import Table


class Momenta(WallObservable):
    name = "momenta"

    def __init__(self, quarks: Quarks, walls: int | None, count: int) -> None:
        super().__init__(quarks, walls)
        self.count = count

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | {"momenta": self.count}

    def measure(self, fields: Fields) -> Table:
        lattice, xp, operator = fields.lattice, fields.lattice.backend.xp, fields.operators[0]
        total = np.zeros((len(fields.links), self.count, lattice.size[0]))
        x1 = lattice.coordinates()[1]
        for walls in self.batches(fields):
            at_rest = fields.propagate(operator, walls.sources(fields))
            for k in range(self.count):
                momentum = 2 * math.pi * (k + 1) / lattice.size[1]
                moving = fields.propagate(operator, walls.sources(fields, momentum))
                sums = overlap(xp, at_rest, moving * xp.exp(-1j * momentum * x1)[..., None])
                total[:, k] += walls.correlator(fields, sums)
        return self.with_sources({"moving_pseudoscalar": total})
