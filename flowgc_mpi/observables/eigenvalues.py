"""The eigenvalues of H = ΓD nearest to zero at the first mass, in ascending order. With a twist they are λ + iμ."""

from __future__ import annotations

import math

import numpy as np

from flowgc_mpi.errors import InputError
from flowgc_mpi.fermions.plain import PlainDirac
from flowgc_mpi.fermions.spectrum import eigenvalues
from flowgc_mpi.observables.base import Fields, Observable
from flowgc_mpi.tables import Table


class Eigenvalues(Observable):
    """They are found on one rank, which takes the whole field."""

    name = "eigenvalues"

    def is_wanted(self) -> bool:
        if self.options.eigenvalues and not self.quarks.masses:
            raise InputError("a quenched run without a mass has no eigenvalues; give --m0")
        if self.options.eigenvalues > (rows := self.quarks.fermions.components * math.prod(self.request.size)):
            raise InputError(f"eigenvalues must be at most {rows}, the rows of D")
        return self.options.eigenvalues > 0

    def settings(self) -> dict[str, int]:
        return {"eigenvalues": self.options.eigenvalues}

    def measure(self, fields: Fields) -> Table:
        whole, (masses, boundary, fermions) = fields.lattice.gather(fields.links), self.quarks

        def values() -> np.ndarray:
            return np.array(
                [
                    eigenvalues(PlainDirac(links, masses[0], boundary, fermions), self.options.eigenvalues)
                    for links in whole
                ]
            )

        real = fields.lattice.comm.on_root(values)
        return {"eigenvalues": real if fermions.twist is None else real + 1j * fermions.twist}
