"""Holonomy hits: add one angle to all the links of a direction, and test with the exact determinant.

That turns all the Polyakov lines around the direction alike, and changes no plaquette. A domain moves these lines only
against its frozen rim, which is slow on a lattice that is smaller than a few 1/g.
"""

from __future__ import annotations

import math
from itertools import product

import numpy as np

from flowgc_mpi.algorithms.base import Algorithm, State, Step
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.gauge import wrap
from flowgc_mpi.parallel.streams import Purpose
from flowgc_mpi.theory import Theory


class Holonomies(Algorithm):
    """`count` hits in each direction, each of which turns the lines by a uniform phase."""

    tests = ("holonomy",)

    def __init__(self, lattice: Lattice, theory: Theory, count: int) -> None:
        self.lattice, self.theory, self.count = lattice, theory, count

    def step(self, state: State, step: Step) -> State:
        lattice, generators = self.lattice, step.generators(Purpose.HOLONOMY)
        for _, mu in product(range(self.count), (0, 1)):
            angles = np.zeros((len(generators), 2, 1, 1))
            angles[:, mu, 0, 0] = [generator.uniform(-math.pi, math.pi) / lattice.size[mu] for generator in generators]
            links = wrap(state.links + lattice.backend.xp.asarray(angles))
            new = State(links, step.determinants(links))
            change = self.theory.log_weight(0.0, new.log_det - state.log_det)
            state = state.after_test(lattice, step.tally.test_global("holonomy", change, generators), new)
        return state
