"""Winding steps (Albandea et al., arXiv:2106.14234), tested with the exact determinant.

A gauge transformation that winds once around the rim of a square is applied to the links inside the square only.
That spreads a flux of ±2π over the plaquettes around it, and changes Q by ±1.
"""

from __future__ import annotations

import math

import numpy as np

from flowgc_mpi.algorithms.base import Algorithm, State, Step
from flowgc_mpi.backend.base import Array
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.gauge import plaquette_sum, wrap
from flowgc_mpi.parallel.streams import Purpose
from flowgc_mpi.theory import Theory


def winding_field(lattice: Lattice, corners: np.ndarray, side: int) -> Array:
    """The change of the patches' links (R, 2, T0, T1) for squares of `side` links with the corners (R, 2)."""
    xp = lattice.backend.xp
    starts = lattice.backend.xp.asarray(corners.T[:, :, None, None])
    a, b = ((x - start) % extent for x, start, extent in zip(lattice.coordinates(), starts, lattice.size, strict=True))

    def phase(a: Array, b: Array) -> Array:
        on_rim = (a == 0) | (a == side) | (b == 0) | (b == side)
        return on_rim * xp.where(a >= b, a + b, 4 * side - a - b) * (math.pi / (2 * side))

    along0 = ((a < side) & (b <= side)) * (phase(a + 1, b) - phase(a, b))
    along1 = ((a <= side) & (b < side)) * (phase(a, b + 1) - phase(a, b))
    return xp.stack([along0, along1], axis=1)


class Winding(Algorithm):
    """`count` windings, each at a random place and with a random sign."""

    tests = ("winding",)

    def __init__(self, lattice: Lattice, theory: Theory, side: int, count: int) -> None:
        self.lattice, self.theory, self.side, self.count = lattice, theory, side, count

    def step(self, state: State, step: Step) -> State:
        lattice = self.lattice
        generators = step.generators(Purpose.WINDING)
        g = plaquette_sum(lattice, state.links)
        for _ in range(self.count):
            draws = np.array([generator.integers((*lattice.size, 2)) for generator in generators])
            signs = lattice.backend.xp.asarray(1 - 2 * draws[:, 2, None, None, None])
            links = wrap(state.links + signs * winding_field(lattice, draws[:, :2], self.side))
            new = State(links, step.determinants(links))
            new_g = plaquette_sum(lattice, links)
            change = self.theory.log_weight(new_g - g, new.log_det - state.log_det)
            accept = step.tally.test_global("winding", change, generators)
            state = state.after_test(lattice, accept, new)
            g = np.where(accept, new_g, g)
        return state
