"""Starting fields (R, 2, T0, T1), one for each seed. Collective."""

from __future__ import annotations

import math
from collections.abc import Sequence

from flowgc_mpi.algorithms.domains import random_shifts
from flowgc_mpi.algorithms.proposals import Proposer
from flowgc_mpi.backend.base import Array
from flowgc_mpi.flows.tree_plan import TreePlan
from flowgc_mpi.lattice.distributed import Lattice, cut, paste_each
from flowgc_mpi.lattice.geometry import largest_divisor
from flowgc_mpi.parallel.streams import Purpose, StreamBatch, Streams

_PASSES = 30
_BEFORE_ALL = -(2**62)  # the step number of a start's random numbers


def cold_start(lattice: Lattice, seeds: Sequence[int]) -> Array:
    return lattice.backend.xp.zeros((len(seeds), 2, *lattice.patch.extents))


def hot_start(lattice: Lattice, seeds: Sequence[int]) -> Array:
    noises = [lattice.noise(Streams(seed, _BEFORE_ALL), Purpose.START, 2, normal=False) for seed in seeds]
    return (2 * lattice.backend.xp.stack(noises) - 1) * math.pi


def quenched_start(lattice: Lattice, seeds: Sequence[int], beta: float) -> Array:
    """Fields of the pure gauge theory, from shifted passes of the tree flow over all domains of a cold field.

    Cells that are too narrow for a domain leave it cold.
    """
    links = cold_start(lattice, seeds)
    side = largest_divisor(math.gcd(*lattice.cell), 16)
    if side < 3:
        return links
    proposer = Proposer(TreePlan(side, beta), lattice.backend)
    for number in range(_PASSES):
        streams = [Streams(seed, _BEFORE_ALL, number) for seed in seeds]
        cells = cut(lattice.shifted(links, random_shifts(streams, lattice.cell)), lattice.cell)
        # One flow serves all the replicas here, so their cells count as the places of one.
        domains = cut(cells, (side, side)).reshape(1, len(cells), -1, 2, side, side)
        generators = [stream.generator(Purpose.START, cell) for stream in streams for cell in lattice.cell_numbers]
        # With no Metropolis test, the draws are as good as the flow, which is enough for a start.
        drawn = proposer.draw(domains, StreamBatch([generators]), 1)
        links = paste_each(paste_each(drawn.links.reshape(-1, 2, side, side), lattice.cell), lattice.patch.extents)
    return links
