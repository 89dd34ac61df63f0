"""The paper's two-level comparison: a pure-gauge HMC trajectory at the coupling c11, then one global test."""

from __future__ import annotations

from flowgc_mpi.algorithms.base import Algorithm, State, Step, Tuner
from flowgc_mpi.algorithms.coefficients import Coefficients, CouplingTuner
from flowgc_mpi.algorithms.integrator import OMF4
from flowgc_mpi.algorithms.regression import products
from flowgc_mpi.algorithms.tally import GLOBAL
from flowgc_mpi.algorithms.trajectories import Dynamics, GaugeAction, Trajectories
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.gauge import plaquette_sum
from flowgc_mpi.parallel.streams import Purpose
from flowgc_mpi.theory import Theory


class Gc2(Algorithm):
    """The two-level step of one replica."""

    tests = ("level1", GLOBAL)

    def __init__(self, lattice: Lattice, theory: Theory, start: Coefficients, dynamics: Dynamics) -> None:
        self.lattice = lattice
        self.theory = theory
        self.coupling = CouplingTuner(theory, start)
        self.trajectories = Trajectories(lattice, dynamics, OMF4, "level1")

    def tuners(self, replica: int) -> list[Tuner]:
        return [self.coupling, self.trajectories]

    def step(self, state: State, step: Step) -> State:
        lattice, c11 = self.lattice, self.coupling.c.c11
        links = self.trajectories.run(state.links[0], [GaugeAction(lattice, c11)], step)
        if links is None:
            return state
        new = State(links[None], step.determinants(links[None]))
        g, d = plaquette_sum(lattice, new.links) - plaquette_sum(lattice, state.links), new.log_det - state.log_det
        if step.tuning[0]:
            self.coupling.regressions[0].gram += products(g, self.theory.per_flavour(d))
        change = self.theory.log_weight(g, d) - c11 * g
        return state.after_test(
            lattice, step.tally.test_global(GLOBAL, change, step.generators(Purpose.GLOBAL_TEST)), new
        )
