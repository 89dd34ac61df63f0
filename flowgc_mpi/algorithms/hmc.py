"""Hybrid Monte Carlo, with one even-odd pseudofermion for two equal flavours, or with none."""

from __future__ import annotations

import math

from flowgc_mpi.algorithms.base import Algorithm, State, Step, Tuner
from flowgc_mpi.algorithms.integrator import OMF2
from flowgc_mpi.algorithms.trajectories import Action, Dynamics, GaugeAction, Trajectories
from flowgc_mpi.backend.base import Array
from flowgc_mpi.fermions.even_odd import EVEN, EvenOddOperator
from flowgc_mpi.fermions.solver import solve_squared
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.parallel.streams import Purpose, Streams
from flowgc_mpi.theory import Theory

# An inexact force costs acceptance but no exactness. The error of the action is second order in its residual.
_FORCE_TOLERANCE, _ACTION_TOLERANCE = 1e-6, 1e-10


class PseudofermionAction:
    """The action φ†Ĥ⁻²φ, with φ = Ĥη drawn on the given links."""

    def __init__(self, lattice: Lattice, links: Array, m0: float, streams: Streams) -> None:
        self.lattice, self.m0 = lattice, m0
        operator = EvenOddOperator(lattice, links, m0)
        noise = lattice.noise(streams, Purpose.PSEUDOFERMION, 4)
        eta = operator.half((noise[:2] + 1j * noise[2:]) / math.sqrt(2), EVEN)
        self.phi = operator.schur(eta)
        self._known = links, operator.dot(eta, eta)

    def value(self, links: Array) -> float:
        if links is self._known[0]:
            return self._known[1]
        operator = EvenOddOperator(self.lattice, links, self.m0)
        x, _ = solve_squared(operator, self.phi, _ACTION_TOLERANCE)
        y = operator.schur(x)
        return 2 * operator.dot(self.phi, x) - operator.dot(y, y)

    def force(self, links: Array) -> Array:
        operator = EvenOddOperator(self.lattice, links, self.m0)
        x, _ = solve_squared(operator, self.phi, _FORCE_TOLERANCE)
        return operator.force(x, operator.schur(x))


class Hmc(Algorithm):
    """The HMC step of one replica."""

    def __init__(self, lattice: Lattice, theory: Theory, dynamics: Dynamics, test: str) -> None:
        self.lattice, self.theory, self.tests = lattice, theory, (test,)
        self.trajectories = Trajectories(lattice, dynamics, OMF2, test)

    def tuners(self, replica: int) -> list[Tuner]:
        return [self.trajectories]

    def step(self, state: State, step: Step) -> State:
        lattice, old, doublets = self.lattice, state.links[0], self.theory.wilson_doublets()
        assert doublets is not None and len(doublets) <= 1
        actions: list[Action] = [PseudofermionAction(lattice, old, m0, step.streams[0]) for m0 in doublets]
        links = self.trajectories.run(old, [*actions, GaugeAction(lattice, self.theory.beta)], step)
        return state if links is None else State(links[None], step.determinants(links[None]))
