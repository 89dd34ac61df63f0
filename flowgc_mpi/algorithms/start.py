"""Starting fields (R, 2, T0, T1), one for each seed. Collective."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from flowgc_mpi.algorithms.domains import random_shifts
from flowgc_mpi.algorithms.proposals import Proposer
from flowgc_mpi.backend.base import Array
from flowgc_mpi.flows.tree_plan import TreePlan
from flowgc_mpi.lattice.distributed import Lattice, cut, paste_each
from flowgc_mpi.lattice.gauge import wrap
from flowgc_mpi.lattice.geometry import Pair, largest_divisor
from flowgc_mpi.parallel.stages import counted
from flowgc_mpi.parallel.streams import Purpose, StreamBatch, Streams

_PASSES = 30
_SITES_AT_ONCE = 512 * 512  # in one draw, whose arrays then stay in the cache
_BEFORE_ALL = -(2**62)  # the step number of a start's random numbers


def cold_start(lattice: Lattice, seeds: Sequence[int]) -> Array:
    return lattice.backend.xp.zeros((len(seeds), 2, *lattice.patch.extents))


def hot_start(lattice: Lattice, seeds: Sequence[int]) -> Array:
    noises = [lattice.noise(Streams(seed, _BEFORE_ALL), Purpose.START, 2, normal=False) for seed in seeds]
    return (2 * lattice.backend.xp.stack(noises) - 1) * math.pi


def _plaquette_rows(size: Pair, beta: float, streams: Streams) -> Iterator[np.ndarray]:
    """Independent angles with the weight exp(β cos θ), one time slice after the other."""
    generator = streams.generator(Purpose.START)
    return (generator.vonmises(0.0, beta, size[1]) for _ in range(size[0]))


def _closing_streams(size: Pair, beta: float, seed: int) -> Streams:
    """The streams of the first draw that closes the torus.

    All angles add up to a multiple of 2π, so the others fix the last one. A draw is accepted with that one's weight.
    """
    for attempt in itertools.count():
        streams, total = Streams(seed, _BEFORE_ALL, attempt), 0.0
        for row in _plaquette_rows(size, beta, streams):
            total += row.sum()
        if streams.generator(Purpose.START, 1).random() < math.exp(beta * (math.cos(total - row[-1]) - 1)):
            break
    return streams


def _exact_draw(lattice: Lattice, seed: int, beta: float) -> np.ndarray:
    """This rank's patch of a pure-gauge field. Every rank draws all time slices, and holds one at a time."""
    streams = _closing_streams(lattice.size, beta, seed)
    rows, columns = lattice.patch.slices()
    links = np.zeros((2, *lattice.patch.extents))
    flux = np.zeros(lattice.size[1])  # through each column, before the present slice
    for x0, row in enumerate(_plaquette_rows(lattice.size, beta, streams)):
        if rows.start <= x0 < rows.stop:
            links[1, x0 - rows.start] = flux[columns]
        flux += row
    if rows.stop == lattice.size[0]:  # θ_0 is zero but on the last slice, where it closes the columns
        links[0, -1] = (flux - flux.cumsum())[columns]
    polyakov_phases = streams.generator(Purpose.START, 2).uniform(-math.pi, math.pi, (2, 1, 1))
    return wrap(links + polyakov_phases)


def quenched_start(lattice: Lattice, seeds: Sequence[int], beta: float) -> Array:
    """Fields of the pure gauge theory, from shifted passes of the tree flow over all domains of a cold field.

    A domain must be large enough to hold a unit of flux. Where no such one divides the cells, the plaquettes are drawn
    directly, which takes more ranks no less time.
    """
    side = largest_divisor(math.gcd(*lattice.cell), 16)
    if side < max(3, 1.5 * math.sqrt(beta)):
        return lattice.backend.xp.asarray(np.stack([_exact_draw(lattice, seed, beta) for seed in seeds]))
    links = cold_start(lattice, seeds)
    proposer = Proposer(TreePlan(side, beta), lattice.backend)
    at_once = max(max(_SITES_AT_ONCE, lattice.backend.sites_at_once) // math.prod(lattice.cell), 1)  # cells
    for number in counted(range(_PASSES), "quenched pass"):
        streams = [Streams(seed, _BEFORE_ALL, number) for seed in seeds]
        cells = cut(lattice.shifted(links, random_shifts(streams, lattice.cell)), lattice.cell)
        # One flow serves all the replicas here, so their cells count as the places of one.
        domains = cut(cells, (side, side)).reshape(1, len(cells), -1, 2, side, side)
        generators = [stream.generator(Purpose.START, cell) for stream in streams for cell in lattice.cell_numbers]
        # With no Metropolis test, the draws are as good as the flow, which is enough for a start.
        parts = (slice(first, first + at_once) for first in range(0, len(cells), at_once))
        drawn = [proposer.draw(domains[:, part], StreamBatch([generators[part]]), 1).links for part in parts]
        new = lattice.backend.xp.concatenate(drawn, 2).reshape(-1, 2, side, side)
        links = paste_each(paste_each(new, lattice.cell), lattice.patch.extents)
    return links
