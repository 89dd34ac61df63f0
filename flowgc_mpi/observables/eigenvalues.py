"""The eigenvalues of H = ΓD nearest to zero at the first mass, in ascending order. With a twist they are λ + iμ."""

from __future__ import annotations

from typing import Any

import numpy as np

from flowgc_mpi.fermions.plain import PlainDirac
from flowgc_mpi.fermions.spectrum import eigenvalues
from flowgc_mpi.observables.base import Fields, QuarkObservable, Quarks
from flowgc_mpi.tables import Table


class Eigenvalues(QuarkObservable):
    """They are found on one rank, which takes the whole field."""

    name = "eigenvalues"

    def __init__(self, quarks: Quarks, count: int) -> None:
        super().__init__(quarks)
        self.count = count

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | {"eigenvalues": self.count}

    def measure(self, fields: Fields) -> Table:
        whole, (masses, boundary, fermions) = fields.lattice.gather(fields.links), self.quarks

        def values() -> np.ndarray:
            return np.array(
                [eigenvalues(PlainDirac(links, masses[0], boundary, fermions), self.count) for links in whole]
            )

        real = fields.lattice.comm.on_root(values)
        return {"eigenvalues": real if fermions.twist is None else real + 1j * fermions.twist}
