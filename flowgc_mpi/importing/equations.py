"""An import's test against the equations of motion. It takes a share of the fields, so that it stays quick."""

from __future__ import annotations

import logging
import math
from contextlib import suppress
from pathlib import Path

import numpy as np

from flowgc_mpi.analysis.estimators.equations import broken_equations
from flowgc_mpi.analysis.reading import read_ensembles
from flowgc_mpi.analysis.section import Analysis
from flowgc_mpi.errors import InputError, NumericalError
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.observables.base import Request
from flowgc_mpi.observables.batches import measure_fields
from flowgc_mpi.observables.equations import Equations
from flowgc_mpi.parallel.streams import Streams
from flowgc_mpi.parameters.declared import ObservableOptions
from flowgc_mpi.tables import Series, merged
from flowgc_mpi.theory import Quarks, Theory

_SITES, _MOST_FIELDS = 1 << 20, 2000  # in all. A field that is larger still waits for flowgc measure.


class SampledEquations:
    """The equations on evenly spaced fields of each chain, or of the first chains if there are very many."""

    def __init__(self, lattice: Lattice, theory: Theory, lengths: list[int]) -> None:
        self._lattice, self._left = lattice, min(_SITES // lattice.volume, _MOST_FIELDS)
        self._every = min(math.ceil(sum(lengths) / max(self._left, 1)), max(lengths))
        self._equations = Equations(Request(lattice.size, Quarks(()), ObservableOptions(), sea=theory))
        self._rows: list[list[Series]] = [[] for _ in lengths]

    def add(self, batch: np.ndarray, chains: list[int], steps: list[int]) -> None:
        chosen = [place for place, step in enumerate(steps) if step % self._every == 0][: self._left]
        self._left -= len(chosen)
        links, streams = self._lattice.backend.xp.asarray(batch[chosen]), [Streams(0, steps[k]) for k in chosen]
        with suppress(NumericalError):  # a field with a zero mode has no force
            for number, row in measure_fields(self._lattice, links, streams, Quarks(()), [self._equations]):
                self._rows[chains[chosen[number]]].append(row)

    def series(self, chain: int) -> list[Series]:
        return merged(self._rows[chain])


def warn_of_broken_equations(out: Path) -> None:
    with suppress(InputError):  # chains that --force took although they share fields
        for doubt in broken_equations(Analysis(read_ensembles([out])[0])):
            logging.getLogger("flowgc").warning("%s.", doubt.text)
