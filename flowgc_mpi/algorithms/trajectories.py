"""Molecular-dynamics trajectories with their Metropolis test, for one replica, and the tuning of their step size."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np

from flowgc_mpi.algorithms.base import Step, Tuner
from flowgc_mpi.algorithms.integrator import OMF4, Scale, Scheme, integrate
from flowgc_mpi.backend.base import Array
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.gauge import gauge_force, plaquette_sum, wrap
from flowgc_mpi.parallel.streams import Purpose
from flowgc_mpi.parameters.methods import Options
from flowgc_mpi.records import TunedSettings, TuningStatistics

_ERRORS_KEPT, _MOST_STEPS = 40, 200


class Action(Protocol):
    def value(self, links: Array) -> float: ...

    def force(self, links: Array) -> Array: ...


class GaugeAction(NamedTuple):
    """S = −β g."""

    lattice: Lattice
    beta: float

    def value(self, links: Array) -> float:
        return -self.beta * float(plaquette_sum(self.lattice, links))

    def force(self, links: Array) -> Array:
        return gauge_force(self.lattice, links, self.beta)


class Dynamics(NamedTuple):
    """The length of a trajectory. Unless its `steps` are given, thermalisation tunes them for the `acceptance`."""

    length: float
    steps: int | None
    acceptance: float

    @classmethod
    def of(cls, p: Options) -> Dynamics:
        return cls(p.trajectory_length, p.md_steps, p.hmc_acceptance)


class Trajectories(Tuner):
    """The first action takes the steps, with `scheme`. A further one takes a fourth-order step in each drift."""

    def __init__(self, lattice: Lattice, dynamics: Dynamics, scheme: Scheme, test: str) -> None:
        self.lattice, self.dynamics, self.scheme, self.test = lattice, dynamics, scheme, test
        self.steps = dynamics.steps or math.ceil(dynamics.length * 9 * lattice.volume ** (1 / 8) / len(scheme.drifts))
        self.errors: list[float] = []  # |ΔH|·steps^order of the latest trajectories

    def run(self, links: Array, actions: list[Action], step: Step) -> Array | None:
        """The links at the end, or None if they are rejected."""

        def energy(links: Array, momenta: Array) -> float:
            return float(self.lattice.sum(momenta * momenta)) / 2 + sum(action.value(links) for action in actions)

        momenta = self.lattice.noise(step.streams[0], Purpose.MOMENTA, 2)
        scales = [
            Scale(actions[0].force, self.scheme, self.steps),
            *(Scale(inner.force, OMF4, 1) for inner in actions[1:]),
        ]
        new_links, new_momenta = integrate(links, momenta, scales, self.dynamics.length)
        change = energy(links, momenta) - energy(new_links, new_momenta)
        if step.tuning[0] and self.dynamics.steps is None and math.isfinite(change):
            self._tune(change)
        (accept,) = step.tally.test_global(self.test, np.array([change]), step.generators(Purpose.TRAJECTORY_TEST))
        return wrap(new_links) if accept else None

    def _tune(self, change: float) -> None:
        """Take the fewest steps for which the rejection rate, ⟨tanh(|ΔH|/2)⟩, is predicted to meet the target."""
        order, target = self.scheme.order, 1 - self.dynamics.acceptance
        # Beyond ΔH ≈ 1 the integrator is unstable and the power law fails.
        self.errors = [*self.errors, min(abs(change), 2.0) * self.steps**order][-_ERRORS_KEPT:]
        steps = max(self.steps - 1, 1)
        while steps < _MOST_STEPS and np.tanh(np.array(self.errors) / (2 * steps**order)).mean() > target:
            steps += 1
        self.steps = steps

    def settings(self) -> TunedSettings:
        return {"md_steps": self.steps}

    def statistics(self) -> TuningStatistics:
        return {"energy_errors": self.errors}

    def restore(self, settings: TunedSettings, statistics: TuningStatistics) -> None:
        self.steps, self.errors = settings["md_steps"], statistics["energy_errors"]
