"""The eigenvalues of H = ΓD nearest to zero at the pion's quark mass, in ascending order. A twist adds iμ."""

from __future__ import annotations

import math

import numpy as np

from flowgc_mpi.errors import InputError
from flowgc_mpi.fermions.plain import PlainDirac
from flowgc_mpi.fermions.spectrum import eigenvalues
from flowgc_mpi.observables.base import Fields, Observable
from flowgc_mpi.tables import Table


class Eigenvalues(Observable):
    """The eigenvalues nearest to zero. They are found on one rank, which takes the whole field."""

    name = "eigenvalues"

    def is_wanted(self) -> bool:
        if self.options.eigenvalues and not self.quarks.masses:
            raise InputError("a quenched run without a mass has no eigenvalues; give --m0")
        if self.options.eigenvalues > (rows := self.quarks.fermions.components * math.prod(self.request.size)):
            raise InputError(f"eigenvalues must be at most {rows}, the rows of D")
        return self.options.eigenvalues > 0

    def settings(self) -> dict[str, int]:
        return {"eigenvalues": self.options.eigenvalues, "mass": self.request.pion_quark}

    def measure(self, fields: Fields) -> Table:
        whole, (masses, boundary, fermions) = fields.lattice.gather(fields.links), self.quarks
        m0, count = masses[self.request.pion_quark], self.options.eigenvalues
        real = fields.lattice.comm.on_root(
            lambda: np.array([eigenvalues(PlainDirac(links, m0, boundary, fermions), count) for links in whole])
        )
        return {"eigenvalues": real if fermions.twist is None else real + 1j * fermions.twist}
