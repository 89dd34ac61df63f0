"""Hybrid Monte Carlo, with one even-odd pseudofermion for the two flavours, or for the gauge action alone."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from flowgc_mpi.algorithms.base import GLOBAL, Algorithm, State, Tally, Tunable
from flowgc_mpi.algorithms.integrator import OMF2, OMF4, Scale, Scheme, integrate
from flowgc_mpi.backend.base import Array
from flowgc_mpi.fermions.determinant import log_det
from flowgc_mpi.fermions.solver import solve_squared
from flowgc_mpi.fermions.wilson import EVEN, WilsonOperator
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.gauge import gauge_force, plaquette_sum, wrap
from flowgc_mpi.parallel.streams import Purpose, Streams

# An inexact force costs acceptance but no exactness. The error of the action is second order in its residual.
_FORCE_TOLERANCE, _ACTION_TOLERANCE = 1e-6, 1e-10
_TUNING_WINDOW, _MOST_STEPS = 40, 200


class Action(Protocol):
    def value(self, links: Array) -> float: ...

    def force(self, links: Array) -> Array: ...


class GaugeAction(NamedTuple):
    """S = −β g."""

    lattice: Lattice
    beta: float

    def value(self, links: Array) -> float:
        return -self.beta * plaquette_sum(self.lattice, links)

    def force(self, links: Array) -> Array:
        return gauge_force(self.lattice, links, self.beta)


class PseudofermionAction:
    """S = φ†Q⁻²φ, with φ = Qη drawn on the given links."""

    def __init__(self, lattice: Lattice, links: Array, m0: float, streams: Streams) -> None:
        self.lattice, self.m0 = lattice, m0
        operator, noise = WilsonOperator(lattice, links, m0), lattice.noise(streams, Purpose.PSEUDOFERMION, 4)
        eta = operator.half((noise[:2] + 1j * noise[2:]) / math.sqrt(2), EVEN)
        self.phi = operator.apply(eta)
        self._known = links, operator.dot(eta, eta)

    def value(self, links: Array) -> float:
        if links is self._known[0]:
            return self._known[1]
        operator = WilsonOperator(self.lattice, links, self.m0)
        x = solve_squared(operator, self.phi, _ACTION_TOLERANCE)
        y = operator.apply(x)
        return 2 * operator.dot(self.phi, x) - operator.dot(y, y)

    def force(self, links: Array) -> Array:
        operator = WilsonOperator(self.lattice, links, self.m0)
        x = solve_squared(operator, self.phi, _FORCE_TOLERANCE)
        return operator.force(x, operator.apply(x))


class Dynamics(NamedTuple):
    """The length of a trajectory. Unless its `steps` are given, thermalisation tunes them for the `acceptance`."""

    length: float
    steps: int | None
    acceptance: float


class Trajectories(Tunable):
    """The first action takes the steps, with `scheme`. A further one takes a fourth-order step in each drift."""

    def __init__(self, lattice: Lattice, dynamics: Dynamics, scheme: Scheme, test: str) -> None:
        self.lattice, self.dynamics, self.scheme, self.test = lattice, dynamics, scheme, test
        self.steps = dynamics.steps or math.ceil(dynamics.length * 9 * lattice.volume ** (1 / 8) / len(scheme.drifts))
        self.errors: list[float] = []  # |ΔH|·steps^order of the latest trajectories

    def run(self, links: Array, actions: list[Action], streams: Streams, tally: Tally, tuning: bool) -> Array | None:
        """The links at the end, or None if they are rejected."""

        def energy(links: Array, momenta: Array) -> float:
            return self.lattice.sum(momenta * momenta) / 2 + sum(action.value(links) for action in actions)

        momenta = self.lattice.noise(streams, Purpose.MOMENTA, 2)
        scales = [
            Scale(actions[0].force, self.scheme, self.steps),
            *(Scale(inner.force, OMF4, 1) for inner in actions[1:]),
        ]
        new_links, new_momenta = integrate(links, momenta, scales, self.dynamics.length)
        change = energy(links, momenta) - energy(new_links, new_momenta)
        if tuning and self.dynamics.steps is None and math.isfinite(change):
            self._tune(change)
        accept = tally.test_global(self.test, change, streams.generator(Purpose.TRAJECTORY_TEST))
        return wrap(new_links) if accept else None

    def _tune(self, change: float) -> None:
        """Take the fewest steps for which the rejection rate, ⟨tanh(|ΔH|/2)⟩, is predicted to meet the target."""
        order, target = self.scheme.order, 1 - self.dynamics.acceptance
        # Beyond ΔH ≈ 1 the integrator is unstable and the power law fails.
        self.errors = [*self.errors, min(abs(change), 2.0) * self.steps**order][-_TUNING_WINDOW:]
        steps = max(self.steps - 1, 1)
        while steps < _MOST_STEPS and np.tanh(np.array(self.errors) / (2 * steps**order)).mean() > target:
            steps += 1
        self.steps = steps

    def settings(self) -> dict[str, Any]:
        return {"md_steps": self.steps}

    def statistics(self) -> dict[str, Any]:
        return {"energy_errors": self.errors}

    def restore(self, settings: dict[str, Any], statistics: dict[str, Any]) -> None:
        self.steps, self.errors = settings["md_steps"], statistics["energy_errors"]


class Hmc(Algorithm):
    def __init__(self, lattice: Lattice, beta: float, m0: float, dynamics: Dynamics, test: str = GLOBAL) -> None:
        self.lattice, self.beta, self.m0, self.tests = lattice, beta, m0, (test,)
        self.trajectories = Trajectories(lattice, dynamics, OMF2, test)
        self.parts = (self.trajectories,)

    def step(self, state: State, streams: Streams, tally: Tally, tuning: bool) -> State:
        fermions = PseudofermionAction(self.lattice, state.links, self.m0, streams)
        actions: list[Action] = [fermions, GaugeAction(self.lattice, self.beta)]
        links = self.trajectories.run(state.links, actions, streams, tally, tuning)
        return state if links is None else State(links, log_det(self.lattice, links, self.m0))
