"""The index of the overlap operator, beside the geometric charge of the same field."""

from __future__ import annotations

import numpy as np

from flowgc_mpi.fermions.dirac import overlap_index
from flowgc_mpi.lattice.gauge import plaquette_and_charge
from flowgc_mpi.observables.base import Fields, Observable
from flowgc_mpi.tables import Table


class OverlapIndex(Observable):
    """The index of each field. It is found on one rank, which takes the whole field."""

    name = "overlap_index"
    uses_quarks = False

    def is_wanted(self) -> bool:
        return self.options.overlap_index

    def measure(self, fields: Fields) -> Table:
        lattice, whole = fields.lattice, fields.lattice.gather(fields.links)
        index = lattice.comm.on_root(lambda: np.array([overlap_index(links) for links in whole]))
        return {"overlap_index": index, "index_less_charge": index - plaquette_and_charge(lattice, fields.links)[1]}
