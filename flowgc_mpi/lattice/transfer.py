"""Move rectangles of a periodic array between ranks. Shifts, halos and windows are all such transfers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

from flowgc_mpi.backend.base import Array, Backend
from flowgc_mpi.lattice.geometry import Box, Pair
from flowgc_mpi.parallel.communicator import Communicator

Index = tuple[Any, ...]


def _touch(first: Box, second: Box, period: Pair) -> bool:
    """Whether two boxes may meet on the torus. Most ranks are ruled out by this quick test."""
    ahead0, ahead1 = (second.origin[0] - first.origin[0]) % period[0], (second.origin[1] - first.origin[1]) % period[1]
    along0 = ahead0 < first.extents[0] or period[0] - ahead0 < second.extents[0]
    return along0 and (ahead1 < first.extents[1] or period[1] - ahead1 < second.extents[1])


def _overlaps(held: Box, wanted: Box, frame: Box, period: Pair) -> Iterator[tuple[Index, Index]]:
    """Where the periodic images of `held` meet `wanted`, as slices of `held` and of `frame`."""
    axes = []
    for axis in (0, 1):
        start, length = held.origin[axis], held.extents[axis]
        low, high = wanted.origin[axis], wanted.origin[axis] + wanted.extents[axis]
        runs = []
        for image in range(low - (low - start) % period[axis], high, period[axis]):
            first, last, offset = max(image, low), min(image + length, high), frame.origin[axis]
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
    or with `leading` the first two.
    """

    def __init__(
        self,
        comm: Communicator,
        backend: Backend,
        period: Pair,
        held: Sequence[Box],
        frames: Sequence[Box],
        wanted: Sequence[Sequence[Box]] | None = None,
        leading: bool = False,
    ) -> None:
        boxes = wanted or [[frame] for frame in frames]
        lead, me = () if leading else (...,), comm.rank

        def parts(sender: int, receiver: int) -> list[tuple[Index, Index]]:
            return [
                (lead + source, lead + target)
                for box in boxes[receiver]
                if _touch(held[sender], box, period)
                for source, target in _overlaps(held[sender], box, frames[receiver], period)
            ]

        others = [rank for rank in range(comm.size) if rank != me]
        self._comm, self._backend, self._leading, self._extents = comm, backend, leading, frames[me].extents
        self._copies = parts(me, me)
        self._sends = [(rank, source) for rank in others for source, _ in parts(me, rank)]
        self._receives = [(rank, target) for rank in others for _, target in parts(rank, me)]

    def __call__(self, source: Array, target: Array | None = None) -> Array:
        """Fill `target`, or a new array. Collective."""
        backend = self._backend
        if target is None:
            shape = (*self._extents, *source.shape[2:]) if self._leading else (*source.shape[:-2], *self._extents)
            target = backend.xp.empty(shape, source.dtype)
        for source_index, target_index in self._copies:
            target[target_index] = source[source_index]
        if self._sends or self._receives:
            buffers = [(rank, backend.incoming(target[index].shape, target.dtype)) for rank, index in self._receives]
            self._comm.exchange([(rank, backend.outgoing(source[index])) for rank, index in self._sends], buffers)
            for (_, index), (_, buffer) in zip(self._receives, buffers, strict=True):
                target[index] = backend.xp.asarray(buffer)
        return target
