"""Apply observables to gauge fields."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.gauge import plaquette_and_charge
from flowgc_mpi.observables.base import Fields, Observable
from flowgc_mpi.parallel.streams import Streams
from flowgc_mpi.tables import Series, select
from flowgc_mpi.theory import Quarks

_SITES_AT_ONCE = 1 << 13
# The analysis puts an observable's columns beside these.
_OF_THE_HISTORY = {"step", "plaquette", "charge", "log_det", "log_dets", "sign", "signs", "log_q", "log_weight"}


def fields_at_once(volume: int) -> int:
    """Small fields are measured in batches, which fill the vector lanes and share Python's overhead."""
    return max(_SITES_AT_ONCE // volume, 1)


def measure_fields(
    lattice: Lattice, links: Array, streams: Sequence[Streams], quarks: Quarks, observables: Sequence[Observable]
) -> Iterator[tuple[int, Series]]:
    """Each field's number with its row of each observable in turn, for patches (fields, 2, T0, T1). Collective."""
    count = fields_at_once(lattice.volume)
    for first in range(0, len(streams), count):
        fields = Fields(lattice, links[first : first + count], streams[first : first + count], quarks)
        known = {"step": np.array([stream.step for stream in fields.streams])}
        known["plaquette"] = plaquette_and_charge(lattice, fields.links)[0]
        for observable in observables:
            columns = observable.measure(fields)
            if taken := columns.keys() & _OF_THE_HISTORY:
                raise ValueError(f"the observable {observable.name} has a column {min(taken)}, as the history does")
            table = known | columns
            for row in range(len(fields.streams)):
                yield first + row, Series(observable.kind, select(table, slice(row, row + 1)), observable.chosen)
