"""Wick's theorem: the product of two operators is a sum of diagrams, and a diagram is a product of quark loops.

A loop through the bilinears Φ_1 … Φ_n is −tr Φ_1 τ Φ_2 τ … Φ_n τ, where each τ is the propagator to the next one.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple, TypeAlias

from flowgc_mpi.channels.flavours import Flavour, Quark
from flowgc_mpi.channels.operators import SPINS, Bilinear, Operator

_CANCELLED = 1e-12  # of the largest factor


class Vertex(NamedTuple):
    """A bilinear in a loop, without its flavours, and the quark that leaves it."""

    at_source: bool
    shape: Bilinear
    quark: Quark


Loop: TypeAlias = tuple[Vertex, ...]
Diagrams: TypeAlias = dict[tuple[Loop, ...], float]  # the factor of each product of traces


def is_local(loop: Loop) -> bool:
    """Whether a loop stays on one time slice."""
    return len({vertex.at_source for vertex in loop}) == 1


def _turned(loop: Loop) -> Loop:
    """A trace can start anywhere, so it is known by the least of its rotations."""
    return min(loop[k:] + loop[:k] for k in range(len(loop)))


class Signed(NamedTuple):
    sign: int
    loop: Loop


def backwards(loop: Loop) -> Signed:
    """The loop whose trace, with a sign, is the complex conjugate. That follows from τ(t, s)† = Γ τ(s, t) Γ."""
    vertices = [
        Vertex(at_source, shape.adjoint(), loop[k - 1].quark.opposite) for k, (at_source, shape, _) in enumerate(loop)
    ]
    return Signed(math.prod(SPINS[one.shape.spin].backwards for one in loop), _turned(tuple(vertices[::-1])))


class _Point(NamedTuple):
    at_source: bool
    bilinear: Bilinear


def _leaving(point: _Point, arriving: Flavour, flavours: Sequence[Flavour]) -> Flavour | None:
    """The flavour of the bilinear's ψ if its ψ̄ can have the arriving one."""
    bilinear = point.bilinear
    if bilinear.is_singlet:
        return arriving if arriving.is_summed_in(bilinear) else None
    antiquark, quark = bilinear.names
    return next(one for one in flavours if one.name == quark) if arriving.name == antiquark else None


def _loops(
    path: Loop, point: _Point, arriving: Flavour, first: Flavour, rest: Sequence[_Point], flavours: Sequence[Flavour]
) -> Iterator[tuple[Loop, Sequence[_Point]]]:
    """Every way to continue a path through a point and close it, with the points that it leaves over."""
    if not (leaving := _leaving(point, arriving, flavours)):
        return
    path = (*path, Vertex(point.at_source, point.bilinear._replace(flavours=""), leaving.quark))
    if leaving == first:
        yield _turned(path), rest
    for k, following in enumerate(rest):
        yield from _loops(path, following, leaving, first, [*rest[:k], *rest[k + 1 :]], flavours)


def _contractions(
    points: Sequence[_Point], flavours: Sequence[Flavour], tastes: int
) -> Iterator[tuple[float, tuple[Loop, ...]]]:
    if not points:
        yield 1.0, ()
        return
    for flavour in flavours:
        copies = (1 if flavour.name else flavour.in_sea) / tastes
        for loop, rest in _loops((), points[0], flavour, flavour, points[1:], flavours):
            for factor, others in _contractions(rest, flavours, tastes):
                yield -copies * factor, (loop, *others)


def diagrams(sink: Operator, source: Operator | None, flavours: Sequence[Flavour], tastes: int = 1) -> Diagrams:
    """The diagrams of sink·source†, or of the sink alone. Terms that break the total momentum have the mean 0, and are
    left out. A loop of a quark field that holds several tastes counts as one of them.
    """
    found: Diagrams = defaultdict(float)
    for ending, starting in product(sink.terms, [term.adjoint() for term in source.terms] if source else [None]):
        if ending.momentum + (starting.momentum if starting else 0) == 0:
            points = [_Point(False, one) for one in ending.bilinears]
            points += [_Point(True, one) for one in (starting.bilinears if starting else ())]
            for factor, loops in _contractions(points, flavours, tastes):
                found[tuple(sorted(loops))] += factor * ending.factor * (starting.factor if starting else 1)
    largest = max(map(abs, found.values()), default=0)
    return {loops: factor for loops, factor in found.items() if abs(factor) > _CANCELLED * largest}
