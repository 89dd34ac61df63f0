"""Rectangles, and the division of a lattice into the patches of the ranks."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, TypeAlias

Pair: TypeAlias = tuple[int, int]
BOUNDARIES = ("antiperiodic", "periodic")  # of the quarks in time; the first is the usual one


def along(axis: int, length: int, other: int = 0) -> Pair:
    """The pair with `length` in direction `axis`."""
    return (length, other) if axis == 0 else (other, length)


def as_pair(extents: int | Pair) -> Pair:
    """The extents of a rectangle. One number is the side of a square."""
    return extents if isinstance(extents, tuple) else (extents, extents)


def is_short(size: Pair) -> bool:
    """Whether the time extent is there to set a temperature, as on 4×4 or 16×32."""
    return size[0] < 8 or 2 * size[0] <= size[1]


def is_hot(size: Pair, beta: float) -> bool:
    """Whether a correlator in time has no room for a plateau: below 8 slices, or on a short lattice above T = g/6."""
    return size[0] < 8 or (is_short(size) and size[0] ** 2 < 36 * beta)


def largest_divisor(number: int, limit: int, step: int = 1) -> int:
    """The largest divisor of `number` up to `limit` that is a multiple of `step`, or else `step`."""
    return max((d for d in range(step, limit + 1, step) if number % d == 0), default=step)


class Box(NamedTuple):
    """A rectangle of sites or cells. It may reach beyond the periodic lattice."""

    origin: Pair
    extents: Pair

    @property
    def volume(self) -> int:
        return self.extents[0] * self.extents[1]

    def moved(self, by: Pair) -> Box:
        return Box((self.origin[0] + by[0], self.origin[1] + by[1]), self.extents)

    def grown(self, before: Pair, after: Pair) -> Box:
        origin = (self.origin[0] - before[0], self.origin[1] - before[1])
        return Box(origin, (self.extents[0] + before[0] + after[0], self.extents[1] + before[1] + after[1]))

    def scaled(self, by: Pair) -> Box:
        origin = (self.origin[0] * by[0], self.origin[1] * by[1])
        return Box(origin, (self.extents[0] * by[0], self.extents[1] * by[1]))

    def cut(self, axis: int, length: int) -> tuple[Box, Box]:
        """The first `length` layers in direction `axis`, and the rest."""
        other = self.extents[1 - axis]
        rest = Box(self.origin, along(axis, self.extents[axis] - length, other)).moved(along(axis, length))
        return Box(self.origin, along(axis, length, other)), rest

    def meets(self, other: Box) -> bool:
        (a0, a1), (m0, m1), (b0, b1), (n0, n1) = *self, *other
        return a0 < b0 + n0 and b0 < a0 + m0 and a1 < b1 + n1 and b1 < a1 + m1

    def slices(self) -> tuple[slice, slice]:
        (x0, x1), (n0, n1) = self.origin, self.extents
        return slice(x0, x0 + n0), slice(x1, x1 + n1)


NOWHERE = Box((0, 0), (0, 0))


@dataclass(frozen=True, eq=False)
class Partition:
    """A recursive bisection of a box of cells among `ranks`. It is also the tree in which their matrices are joined."""

    box: Box
    ranks: range
    halves: tuple[Partition, ...] = ()

    def boxes(self) -> list[Box]:
        """The cells of each rank."""
        return [box for half in self.halves for box in half.boxes()] if self.halves else [self.box]


@cache
def _best_cut(extents: Pair, ranks: int) -> tuple[int, int, int, int]:
    """(largest patch, axis, length, ranks of the first half) of the bisection with the smallest largest patch.

    Among equals, the most even cut across the longer side wins: it has the shortest seam and the shallowest tree.
    """
    volume = extents[0] * extents[1]
    if ranks == 1:
        return volume, 0, 0, 0
    cuts = sorted(
        ((axis, length) for axis in (0, 1) for length in range(1, extents[axis] // 2 + 1)),
        key=lambda cut: (-cut[1] / extents[cut[0]], -extents[cut[0]]),
    )
    best = (volume + 1, 0, 0, 0)
    for axis, length in cuts:
        first, second = Box((0, 0), extents).cut(axis, length)
        share = min(max(round(ranks * first.volume / volume), 1, ranks - second.volume), first.volume, ranks - 1)
        load = max(_best_cut(first.extents, share)[0], _best_cut(second.extents, ranks - share)[0])
        if load < best[0]:
            best = (load, axis, length, share)
        if load == -(-volume // ranks):
            break
    return best


@cache
def partition(box: Box, ranks: range) -> Partition:
    """Give each rank a rectangle of `box`, which must have at least one cell for each."""
    if len(ranks) == 1:
        return Partition(box, ranks)
    _, axis, length, share = _best_cut(box.extents, len(ranks))
    first, second = box.cut(axis, length)
    return Partition(box, ranks, (partition(first, ranks[:share]), partition(second, ranks[share:])))
