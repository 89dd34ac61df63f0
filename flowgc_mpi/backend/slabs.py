"""Matrices whose rows are spread over ranks, and how they move. Only the ranks that hold or get rows take part."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np

from flowgc_mpi.backend.base import Array, Backend
from flowgc_mpi.parallel.communicator import Communicator


@dataclass(frozen=True)
class Spread:
    """`holders[i]` has the rows from `starts[i]` up to `starts[i + 1]`."""

    holders: range
    starts: tuple[int, ...]

    def rows_of(self, rank: int) -> range:
        if rank not in self.holders:
            return range(0)
        place = self.holders.index(rank)
        return range(self.starts[place], self.starts[place + 1])

    def shares(self) -> list[tuple[int, slice]]:
        """Each rank that has rows, with those rows."""
        bounds = zip(self.holders, pairwise(self.starts), strict=True)
        return [(rank, slice(low, high)) for rank, (low, high) in bounds if low < high]

    def within(self, first: int, count: int) -> Spread:
        """How `count` of the rows are spread, from the row `first` on."""
        return Spread(self.holders, tuple(min(max(start - first, 0), count) for start in self.starts))


@cache
def evenly(holders: range, rows: int) -> Spread:
    return Spread(holders, tuple(rows * place // len(holders) for place in range(len(holders) + 1)))


@cache
def by_triangle(holders: range, rows: int) -> Spread:
    """Each holder has equally many entries up to the end of its diagonal block: (end − start)·end is the same."""
    ends = [0.0]
    for _ in holders:
        ends.append((ends[-1] + math.sqrt(ends[-1] ** 2 + 4)) / 2)
    return Spread(holders, tuple(round(rows * end / ends[-1]) for end in ends))


@dataclass(eq=False)
class Slabs:
    """A batch of matrices. `local` has this rank's rows as (rows, batch, columns), so that rows are contiguous."""

    spread: Spread
    local: Array
    mirrored: bool = False  # a Hermitian matrix whose upper triangle has been filled in

    @property
    def rows(self) -> int:
        return self.spread.starts[-1]

    @property
    def columns(self) -> int:
        return self.local.shape[2]


RowIndex = slice | np.ndarray
Route = list[tuple[int, RowIndex]]


def _row_index(rows: np.ndarray) -> RowIndex:
    """A slice where that is possible, since it needs no copy."""
    return slice(int(rows[0]), int(rows[-1]) + 1) if (np.diff(rows) == 1).all() else rows


@cache
def _routes(source: Spread, target: Spread, picked: bytes, me: int) -> tuple[Route, Route]:
    """The routes to each rank, this one included: which rows this rank sends, and where the rows that it gets go."""
    rows = np.frombuffer(picked, np.intp)
    held = source.rows_of(me)
    wanted = target.rows_of(me)
    sends, receives = [], []
    for rank, share in target.shares():
        mine = rows[share][(rows[share] >= held.start) & (rows[share] < held.stop)]
        if len(mine):
            sends.append((rank, _row_index(mine - held.start)))
    needed = rows[wanted.start : wanted.stop]
    for rank, share in source.shares():
        places = np.flatnonzero((needed >= share.start) & (needed < share.stop))
        if len(places):
            receives.append((rank, _row_index(places)))
    return sends, receives


class Mover:
    """All the ranks that hold the source or the target of a move must make the same call."""

    def __init__(self, comm: Communicator, backend: Backend) -> None:
        self.comm, self.backend, self.me = comm, backend, comm.rank

    def empty(self, spread: Spread, batch: int, columns: int) -> Slabs:
        return Slabs(spread, self.backend.xp.empty((len(spread.rows_of(self.me)), batch, columns), complex))

    def _index(self, index: RowIndex) -> slice | Array:
        return index if isinstance(index, slice) else self.backend.constant(index)

    def deliver(self, parcels: dict[int, Array], shapes: Mapping[int, tuple[int, ...]]) -> dict[int, Array]:
        """Send each parcel to its rank, and return those that arrive, whose shapes are known. One may be our own."""
        backend = self.backend
        sends = [(rank, backend.outgoing(parcel)) for rank, parcel in parcels.items() if rank != self.me]
        buffers = {rank: backend.incoming(shape, complex) for rank, shape in shapes.items() if rank != self.me}
        self.comm.exchange(sends, list(buffers.items()))
        return {rank: parcels[rank] if rank == self.me else backend.xp.asarray(buffers[rank]) for rank in shapes}

    def fill(self, target: Slabs, source: Slabs, rows: np.ndarray, columns: np.ndarray | None = None) -> Slabs:
        """Put the given rows of `source` into `target`, with all their columns or with the given ones."""
        sends, receives = _routes(source.spread, target.spread, rows.tobytes(), self.me)
        parcels = {rank: source.local[self._index(index)] for rank, index in sends}
        if columns is not None and parcels:
            across = self.backend.constant(columns)
            parcels = {rank: parcel.take(across, axis=2) for rank, parcel in parcels.items()}
        counts = {rank: at.stop - at.start if isinstance(at, slice) else len(at) for rank, at in receives}
        arrived = self.deliver(parcels, {rank: (count, *target.local.shape[1:]) for rank, count in counts.items()})
        for rank, places in receives:
            target.local[self._index(places)] = arrived[rank]
        return target

    def pick(self, source: Slabs, rows: np.ndarray, spread: Spread, columns: np.ndarray | None = None) -> Slabs:
        target = self.empty(spread, source.local.shape[1], source.columns if columns is None else len(columns))
        return self.fill(target, source, rows, columns)

    def respread(self, source: Slabs, spread: Spread) -> Slabs:
        return source if spread == source.spread else self.pick(source, np.arange(source.rows), spread)

    def move(self, source: Slabs, holders: range) -> Slabs:
        """The matrix `source`, spread evenly over other ranks."""
        return self.respread(source, evenly(holders, source.rows))

    def adjoint(self, source: Slabs, spread: Spread) -> Slabs:
        batch = source.local.shape[1]
        target = self.empty(spread, batch, source.rows)
        parcels = {rank: source.local[:, :, share] for rank, share in target.spread.shares() if len(source.local)}
        senders = source.spread.shares() if len(target.local) else []
        shapes = {rank: (share.stop - share.start, batch, len(target.local)) for rank, share in senders}
        arrived = self.deliver(parcels, shapes)
        for rank, share in senders:
            target.local[:, :, share] = arrived[rank].conj().swapaxes(0, 2)
        return target

    def gathered(self, source: Slabs, shares: list[tuple[int, slice]], receivers: list[int]) -> Array:
        """The rows of some consecutive holders, on each of `receivers`."""
        backend, first = self.backend, shares[0][1].start
        count = shares[-1][1].stop - first if self.me in receivers else 0
        if [rank for rank, _ in shares] == [self.me]:  # the only holder needs no copy
            own = backend.outgoing(source.local)
            self.comm.exchange([(other, own) for other in receivers if other != self.me], [])
            return source.local[:count]
        panel = backend.incoming((count, *source.local.shape[1:]), complex)
        sends, receives = [], []
        for rank, share in shares:
            place = slice(share.start - first, share.stop - first)
            if rank == self.me:
                own = backend.outgoing(source.local)
                sends = [(other, own) for other in receivers if other != self.me]
                if count:
                    panel[place] = own
            elif count:
                receives.append((rank, panel[place]))
        self.comm.exchange(sends, [(rank, backend.settled(buffer)) for rank, buffer in receives])
        return backend.xp.asarray(panel)
