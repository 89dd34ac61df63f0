"""The values of diagrams, as traces of small matrices. Products that several loops have in common are made once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from flowgc_mpi.channels.flavours import Quark
from flowgc_mpi.channels.slices import Slices
from flowgc_mpi.channels.wick import Diagrams, Loop, backwards, is_local
from flowgc_mpi.fermions.base import adjoint


@cache
def _visits(loop: Loop) -> tuple[Loop, ...]:
    """A loop that passes both slices, cut into its visits to the sink and the source in turn."""
    starts = [k for k, vertex in enumerate(loop) if loop[k - 1].at_source and not vertex.at_source]
    turned = min(loop[k:] + loop[:k] for k in starts)
    return tuple(tuple(visit) for _, visit in groupby(turned, lambda vertex: vertex.at_source))


class _Source:
    """Loops between one source slice and all sinks, as (L0, fields)."""

    def __init__(self, slices: Slices, number: int) -> None:
        self._slices, self._number, self._time = slices, number, slices.sources[number]
        self._back: dict[Quark, np.ndarray] = {}
        self._products: dict[tuple[Loop | Quark, ...], np.ndarray] = {}

    def _to_sinks(self, quark: Quark) -> np.ndarray:
        return self._slices.perambulators(quark).spread[self._number]

    def _excursion(self, quark: Quark, visit: Loop) -> np.ndarray:
        """From each sink to the source with this quark, through a visit there, and back. The way back is an adjoint."""
        if (quark, visit) not in self._products:
            if (back := visit[-1].quark) not in self._back:
                self._back[back] = np.ascontiguousarray(adjoint(self._to_sinks(back.opposite)))
            returning = self._slices.at_source(visit, self._time).times(self._back[back])
            self._products[quark, visit] = self._to_sinks(quark) @ returning
        return self._products[quark, visit]

    def _product(self, visits: tuple[Loop, ...]) -> np.ndarray:
        """The product along some visits, which begin with the sink and end with the source."""
        if len(visits) == 2:
            sink, source = visits
            return self._slices.at_sinks(sink).times(self._excursion(sink[-1].quark, source))
        if visits not in self._products:
            self._products[visits] = self._product(visits[:-2]) @ self._product(visits[-2:])
        return self._products[visits]

    def trace(self, loop: Loop) -> np.ndarray:
        if is_local(loop):
            values = self._slices.trace(loop)
            return np.broadcast_to(values[self._time], values.shape) if loop[0].at_source else values
        if len(visits := _visits(loop)) == 2:
            sink, source = visits
            return self._slices.at_sinks(sink).trace_with(self._excursion(sink[-1].quark, source))
        return np.einsum("...ab,...ba->...", self._product(visits[:-2]), self._product(visits[-2:]))


def _correlation(sink: np.ndarray, source: np.ndarray) -> np.ndarray:
    """The real part of the mean of sink(s + t)·source(s) over s, along the first axis."""
    return np.fft.ifft(np.fft.fft(sink, axis=0) * np.fft.ifft(source, axis=0), axis=0).real


class _Product(NamedTuple):
    """One diagram of the sum with this number."""

    number: int
    factor: float
    loops: tuple[Loop, ...]


class Sums:
    """Sums of diagrams. A diagram whose loops each stay on one slice takes every slice as its source.

    Of a loop and the same one backwards, which is its conjugate, only one is evaluated.
    """

    def __init__(self, wanted: Sequence[Diagrams]) -> None:
        self._count = len(wanted)
        every = [_Product(k, factor, loops) for k, diagrams in enumerate(wanted) for loops, factor in diagrams.items()]
        self._local = [one for one in every if all(map(is_local, one.loops))]
        connected = [one for one in every if not all(map(is_local, one.loops))]
        loops = dict.fromkeys(min(loop, backwards(loop).loop) for one in connected for loop in one.loops)
        places = {loop: k for k, loop in enumerate(loops)}
        self._loops, self._connected = list(loops), []
        for number, factor, own in connected:
            turned = [backwards(loop) for loop in own if loop not in places]
            found = [places[loop] for loop in own if loop in places] + [
                len(places) + places[one.loop] for one in turned
            ]
            self._connected.append((number, factor * math.prod(one.sign for one in turned), found))

    def correlators(self, slices: Slices) -> np.ndarray:
        """The real part of each sum, as (sums, t, fields), in the mean over the source's time."""
        totals = np.zeros((self._count, *slices.gamma.shape[:2]))
        for number, factor, loops in self._local:
            sink, source = (slices.value([one for one in loops if one[0].at_source == at]) for at in (False, True))
            totals[number] += factor * _correlation(sink, source)
        each_source = [
            np.roll([*map(_Source(slices, number).trace, self._loops)], -time, axis=1)
            for number, time in enumerate(slices.sources if self._loops else ())
        ]
        traces = np.array([[*own, *own.conj()] for own in each_source])  # (sources, loops, t, fields)
        for number, factor, places in self._connected:
            totals[number] += factor * traces[:, places].prod(axis=1).real.mean(axis=0)
        return totals


def one_point(slices: Slices, diagrams: Diagrams) -> np.ndarray:
    """The value of an operator on each slice, (L0, fields), given its own diagrams."""
    parts = (factor * slices.value(loops).real for loops, factor in diagrams.items())
    return sum(parts, np.zeros(slices.gamma.shape[:2]))


def equations_of_motion(slices: Slices, operators: Sequence[Diagrams], force: np.ndarray) -> np.ndarray:
    """F(s + t)·O(s) + ∂O(s)/∂a(s + t) for bilinears O, as (operators, t, fields). Its mean is 0.

    a(t) is an angle that is added to all links along x1 of a slice, and the `force` F is the derivative of ln w by it.
    """
    totals = np.array([_correlation(force, one_point(slices, diagrams)) for diagrams in operators])
    quarks = {loop[0].quark for diagrams in operators for (loop,) in diagrams}
    for number, time in enumerate(slices.sources):
        insertions = {quark: slices.current_insertion(quark, number) for quark in quarks}
        for total, diagrams in zip(totals, operators, strict=True):
            for (loop,), factor in diagrams.items():
                slope = -slices.at_source(loop, time).trace_with(insertions[loop[0].quark]).real
                total += factor / len(slices.sources) * np.roll(slope, -time, axis=0)
    for total, diagrams in zip(totals, operators, strict=True):  # on its own slice, the operator itself changes too
        for (loop,), factor in diagrams.items():
            total[0] += factor * slices.own_slope(loop)[list(slices.sources)].real.mean(axis=0)
    return totals
