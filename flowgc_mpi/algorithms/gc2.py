"""The paper's two-level comparison: a pure-gauge HMC trajectory at the coupling c11, then one global test."""

from __future__ import annotations

from flowgc_mpi.algorithms.base import GLOBAL, State, Tally
from flowgc_mpi.algorithms.hmc import Dynamics, GaugeAction, Trajectories
from flowgc_mpi.algorithms.integrator import OMF4
from flowgc_mpi.algorithms.tuning import Coefficients, FilteredAlgorithm
from flowgc_mpi.fermions.determinant import log_det
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.gauge import plaquette_sum
from flowgc_mpi.parallel.streams import Purpose, Streams


class Gc2(FilteredAlgorithm):
    tests = ("level1", GLOBAL)

    def __init__(
        self, lattice: Lattice, beta: float, m0: float, coefficients: Coefficients, dynamics: Dynamics
    ) -> None:
        super().__init__(lattice, beta, m0, coefficients, fits=(2,))
        self.trajectories = Trajectories(lattice, dynamics, OMF4, "level1")
        self.parts = (self.trajectories,)

    def fitted(self) -> Coefficients:
        return self.shifted_coupling()

    def step(self, state: State, streams: Streams, tally: Tally, tuning: bool) -> State:
        lattice = self.lattice
        links = self.trajectories.run(state.links, [GaugeAction(lattice, self.c.c11)], streams, tally, tuning)
        if links is None:
            return state
        new = State(links, log_det(lattice, links, self.m0))
        g, d = plaquette_sum(lattice, links) - plaquette_sum(lattice, state.links), (new.log_det - state.log_det).real
        if tuning:
            self.regressions[0].add_global(g, d)
        change = (self.beta - self.c.c11) * g + 2 * d
        return new if tally.test_global(GLOBAL, change, streams.generator(Purpose.GLOBAL_TEST)) else state
