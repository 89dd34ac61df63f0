"""Winding steps (Albandea et al., arXiv:2106.14234), tested with the exact determinant.

A gauge transformation that winds once around the rim of a square is applied to the links inside the square only.
That spreads a flux of ±2π over the plaquettes around it, and changes Q by ±1.
"""

from __future__ import annotations

import math

from flowgc_mpi.algorithms.base import Algorithm, State, Tally
from flowgc_mpi.backend.base import Array
from flowgc_mpi.fermions.determinant import log_det
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.gauge import plaquette_sum, wrap
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.parallel.streams import Purpose, Streams


def winding_field(lattice: Lattice, corner: Pair, side: int) -> Array:
    """The change of the tile's links (2, T0, T1) for a square of `side` links with the given corner."""
    xp = lattice.backend.xp
    a, b = ((x - start) % extent for x, start, extent in zip(lattice.coordinates(), corner, lattice.size, strict=True))

    def phase(a: Array, b: Array) -> Array:
        on_rim = (a == 0) | (a == side) | (b == 0) | (b == side)
        return on_rim * xp.where(a >= b, a + b, 4 * side - a - b) * (math.pi / (2 * side))

    along0 = ((a < side) & (b <= side)) * (phase(a + 1, b) - phase(a, b))
    along1 = ((a <= side) & (b < side)) * (phase(a, b + 1) - phase(a, b))
    return xp.stack([along0, along1])


class Winding(Algorithm):
    """`count` windings, each at a random place and with a random sign."""

    tests = ("winding",)

    def __init__(self, lattice: Lattice, beta: float, m0: float, side: int, count: int) -> None:
        self.lattice, self.beta, self.m0, self.side, self.count = lattice, beta, m0, side, count

    def step(self, state: State, streams: Streams, tally: Tally, tuning: bool) -> State:
        lattice, generator = self.lattice, streams.generator(Purpose.WINDING)
        g = plaquette_sum(lattice, state.links)
        for _ in range(self.count):
            x0, x1, flip = generator.integers((*lattice.size, 2)).tolist()
            links = wrap(state.links + (1 - 2 * flip) * winding_field(lattice, (x0, x1), self.side))
            new, new_g = State(links, log_det(lattice, links, self.m0)), plaquette_sum(lattice, links)
            if tally.test_global(
                "winding", self.beta * (new_g - g) + 2 * (new.log_det - state.log_det).real, generator
            ):
                state, g = new, new_g
        return state
