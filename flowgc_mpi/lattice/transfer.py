"""Move rectangles of a periodic array between ranks. Shifts, halos and windows are all such transfers."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from flowgc_mpi.backend.base import Array, Backend
from flowgc_mpi.lattice.geometry import Box, Pair
from flowgc_mpi.parallel.communicator import Communicator

Index = tuple[Any, ...]
Message = tuple[int, Array]  # the other rank, and a part of an array


def touch(first: Box, second: Box, period: Pair) -> bool:
    """Whether two boxes may meet on the torus. Most ranks are ruled out by this quick test."""
    ahead0, ahead1 = (second.origin[0] - first.origin[0]) % period[0], (second.origin[1] - first.origin[1]) % period[1]
    along0 = ahead0 < first.extents[0] or period[0] - ahead0 < second.extents[0]
    return along0 and (ahead1 < first.extents[1] or period[1] - ahead1 < second.extents[1])


def _overlaps(held: Box, wanted: Box, frame: Box, period: Pair) -> Iterator[tuple[Index, Index]]:
    """The overlaps of the periodic images of `held` with `wanted`, as slices of `held` and of `frame`."""
    axes = []
    for axis in (0, 1):
        start, length = held.origin[axis], held.extents[axis]
        low, high = wanted.origin[axis], wanted.origin[axis] + wanted.extents[axis]
        runs = []
        for image in range(low - (low - start) % period[axis], high, period[axis]):
            first = max(image, low)
            last = min(image + length, high)
            offset = frame.origin[axis]
            if first < last:
                runs.append((slice(first - image, last - image), slice(first - offset, last - offset)))
        if not runs:
            return
        axes.append(runs)
    for (source0, target0), (source1, target1) in product(*axes):
        yield (source0, source1), (target0, target1)


class Transfer:
    """A plan by which rank r, holding the box `held[r]`, receives the boxes `wanted[r]` into its array `frames[r]`.

    By default a rank wants its whole frame. Boxes may be empty. The lattice axes of the arrays are the last two,
    or with `leading` the first two. `frames` may be a dictionary that leaves out ranks with which this one has nothing
    to exchange.
    """

    def __init__(
        self,
        comm: Communicator,
        backend: Backend,
        period: Pair,
        held: Sequence[Box],
        frames: Sequence[Box] | Mapping[int, Box],
        wanted: Sequence[Sequence[Box]] | None = None,
        leading: bool = False,
    ) -> None:
        ranks = frames.keys() if isinstance(frames, Mapping) else range(comm.size)
        lead, me = () if leading else (...,), comm.rank

        def parts(sender: int, receiver: int) -> list[tuple[Index, Index]]:
            return [
                (lead + source, lead + target)
                for box in (wanted[receiver] if wanted else [frames[receiver]])
                if touch(held[sender], box, period)
                for source, target in _overlaps(held[sender], box, frames[receiver], period)
            ]

        others = [rank for rank in ranks if rank != me]
        self._comm, self._backend, self._leading, self._extents = comm, backend, leading, frames[me].extents
        self._copies = parts(me, me)
        self._sends = [(rank, source) for rank in others for source, _ in parts(me, rank)]
        self._receives = [(rank, target) for rank in others for _, target in parts(rank, me)]
        # On a GPU each copy is a launch. The places are worth keeping only for the small grids of `leading` arrays.
        self._is_one_gather = leading and backend.name != "cpu" and not (wanted or self._sends or self._receives)

    @cached_property
    def _places(self) -> tuple[Array, ...]:
        """The row and the column in the source of each place in the target."""
        places = np.empty((2, *self._extents), int)
        for source, target in self._copies:
            places[(slice(None), *target)] = np.mgrid[source]
        return tuple(map(self._backend.xp.asarray, places))

    def start(self, source: Array, target: Array | None, sends: list[Message], receives: list[Message]) -> Array:
        """Copy what this rank has itself, and list its other parts of `source` and of the target, which is returned."""
        if target is None and self._is_one_gather:
            return source[self._places]
        if target is None:
            shape = (*self._extents, *source.shape[2:]) if self._leading else (*source.shape[:-2], *self._extents)
            target = self._backend.xp.empty(shape, source.dtype)
        for source_index, target_index in self._copies:
            target[target_index] = source[source_index]
        sends += [(rank, source[index]) for rank, index in self._sends]
        receives += [(rank, target[index]) for rank, index in self._receives]
        return target

    def finish(self, sends: list[Message], receives: list[Message]) -> None:
        """Exchange the parts that one or more transfers have listed. Collective."""
        if sends or receives:
            backend = self._backend
            buffers = [(rank, backend.incoming(part.shape, part.dtype)) for rank, part in receives]
            self._comm.exchange([(rank, backend.outgoing(part)) for rank, part in sends], buffers)
            for (_, part), (_, buffer) in zip(receives, buffers, strict=True):
                part[...] = backend.xp.asarray(buffer)

    def __call__(self, source: Array, target: Array | None = None) -> Array:
        """Fill `target`, or a new array. Collective."""
        sends: list[Message] = []
        receives: list[Message] = []
        target = self.start(source, target, sends, receives)
        self.finish(sends, receives)
        return target


def transfer_together(jobs: Sequence[tuple[Transfer, Array]]) -> list[Array]:
    """Apply each transfer to its array, with one wait for all the messages. Collective."""
    sends: list[Message] = []
    receives: list[Message] = []
    targets = [transfer.start(source, None, sends, receives) for transfer, source in jobs]
    jobs[0][0].finish(sends, receives)
    return targets
