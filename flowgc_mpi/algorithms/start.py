"""Starting fields. Collective."""

from __future__ import annotations

import math

from flowgc_mpi.algorithms.proposals import Proposer, random_shift
from flowgc_mpi.backend.base import Array
from flowgc_mpi.flows.tree import TreeFlow
from flowgc_mpi.lattice.distributed import Lattice, cut, paste, paste_each
from flowgc_mpi.lattice.geometry import largest_divisor
from flowgc_mpi.parallel.streams import Purpose, Streams

_PASSES = 30
_BEFORE_ALL = -(2**62)  # the step number of a start's random numbers


def cold_start(lattice: Lattice) -> Array:
    return lattice.backend.xp.zeros((2, *lattice.tile.extents))


def hot_start(lattice: Lattice, seed: int) -> Array:
    return (2 * lattice.noise(Streams(seed, _BEFORE_ALL), Purpose.START, 2, normal=False) - 1) * math.pi


def quenched_start(lattice: Lattice, beta: float, seed: int) -> Array:
    """A field of the pure gauge theory, from shifted passes of the tree flow over all domains of a cold field.

    Cells that are too narrow for a domain leave it cold.
    """
    links, side = cold_start(lattice), largest_divisor(math.gcd(*lattice.cell), 16)
    if side < 3:
        return links
    proposer = Proposer(TreeFlow(side, beta), lattice.backend)
    for number in range(_PASSES):
        streams = Streams(seed, _BEFORE_ALL, number)
        cells = cut(lattice.shifted(links, random_shift(streams, lattice.cell)), lattice.cell)
        domains = cut(cells, (side, side)).reshape(len(cells), -1, 2, side, side)
        # With no Metropolis test, the draws are as good as the flow, which is enough for a start.
        drawn = proposer.draw(domains, streams.batch(Purpose.START, lattice.cell_numbers), 1)
        links = paste(paste_each(drawn.links.reshape(-1, 2, side, side), lattice.cell), lattice.tile.extents)
    return links
