"""Quark loops on each time slice, without noise: Σ_x tr γ5 D⁻¹(x,x), which is real, and Re Σ_x tr D⁻¹(x,x)."""

from __future__ import annotations

from operator import methodcaller

from flowgc_mpi.fermions.base import Fermions
from flowgc_mpi.fermions.checks import has_spinors
from flowgc_mpi.fermions.wilson import GAMMA5
from flowgc_mpi.observables.base import Fields, Observable
from flowgc_mpi.tables import Table


def has_loops(fermions: Fermions) -> bool:
    """Whether the η is ψ̄γ5ψ on one site. A twist turns that into another meson, and a staggered η spans four sites."""
    return has_spinors(fermions) and fermions.twist is None


class Loops(Observable):
    name = "loops"

    def is_wanted(self) -> bool:
        return self.request.has_propagators and has_loops(self.quarks.fermions)

    def measure(self, fields: Fields) -> Table:
        quark, antiquark = self.quarks.fermions.quark, self.quarks.fermions.antiquark
        matrices = {"pseudoscalar_loops": antiquark @ GAMMA5 @ quark, "scalar_loops": antiquark @ quark}
        return {
            name: fields.by_mass(fields.time_slices(methodcaller("trace", matrix))) for name, matrix in matrices.items()
        }
