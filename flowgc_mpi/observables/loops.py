"""Quark loops on each time slice, without noise: Σ_x tr γ5 D⁻¹(x,x), which is real, and Re Σ_x tr D⁻¹(x,x)."""

from __future__ import annotations

from flowgc_mpi.observables.base import Fields, QuarkObservable
from flowgc_mpi.tables import Table


class Loops(QuarkObservable):
    name = "loops"

    def measure(self, fields: Fields) -> Table:
        up, down = fields.traces[:, :, 0], fields.traces[:, :, 1]
        return {"pseudoscalar_loops": fields.by_mass(up - down), "scalar_loops": fields.by_mass(up + down)}
