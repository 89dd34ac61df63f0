"""A Markov chain made from parameters: its lattice, flow, algorithm and first field. It writes no files."""

from __future__ import annotations

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from flowgc_mpi.algorithms.base import GLOBAL, Algorithm, Mixture, State, Tally
from flowgc_mpi.algorithms.flowgc import FlowGC, Repeats
from flowgc_mpi.algorithms.gc2 import Gc2
from flowgc_mpi.algorithms.hmc import Dynamics, Hmc
from flowgc_mpi.algorithms.proposals import Proposer
from flowgc_mpi.algorithms.start import cold_start, hot_start, quenched_start
from flowgc_mpi.algorithms.sweep import Sweep, Tiling
from flowgc_mpi.algorithms.tuning import Coefficients
from flowgc_mpi.algorithms.winding import Winding
from flowgc_mpi.backend.base import Array, Backend
from flowgc_mpi.backend.select import prepare_kernels
from flowgc_mpi.fermions.determinant import log_det
from flowgc_mpi.fermions.join import sign_of
from flowgc_mpi.flows.base import Flow
from flowgc_mpi.flows.select import select_flow
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.gauge import plaquette_and_charge
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.parallel.streams import Streams
from flowgc_mpi.simulation.measure import load_tile
from flowgc_mpi.simulation.parameters import Parameters
from flowgc_mpi.simulation.resources import cell_of
from flowgc_mpi.storage.foreign import Hints

_log = logging.getLogger("flowgc")


class Chain:
    """Thermalisation takes the steps 1 − thermalize … 0, and production those from 1. All methods are collective.

    `step` is the last step that was made.
    """

    state: State
    seed: int
    step: int

    def __init__(self, parameters: Parameters, comm: Communicator, backend: Backend) -> None:
        p = parameters
        self.lattice = Lattice(p.size, cell_of(p), comm, backend)
        self.coefficients = Coefficients(*p.coefficients) if p.coefficients else Coefficients.initial(p.beta)
        self.flow: Flow | None = None
        if p.uses_flow:
            note = _log.warning if comm.is_root else _log.debug
            flow = self.flow = comm.on_all(lambda: select_flow(p.flow, p.domain, self.coefficients.c11, note))
            p = replace(p, n1=p.n1 or flow.n1, n2=p.n2 or (4 if p.algorithm == "flowgc" else 2))
        self.parameters = p
        self.flow_identity = self.flow.identity() if self.flow else None  # before tuning can change the flow
        prepare_kernels(backend, comm, dirac=bool(p.algorithm == "hmc" or p.hmc_every or p.measure_every))
        self.algorithm = self._algorithm()

    def _algorithm(self) -> Algorithm:
        p = self.parameters
        main: Algorithm
        physics, dynamics = (self.lattice, p.beta, p.m0), Dynamics(p.trajectory_length, p.md_steps, p.hmc_acceptance)
        if self.flow is None:
            main = Hmc(*physics, dynamics) if p.algorithm == "hmc" else Gc2(*physics, self.coefficients, dynamics)
        else:
            assert p.n1 and p.n2
            proposer = Proposer(self.flow, self.lattice.backend)
            if p.algorithm == "flowgc":
                main = FlowGC(*physics, self.coefficients, proposer, Repeats(p.n1, p.n2, p.n3))
            else:
                main = Sweep(*physics, self.coefficients, proposer, (p.n1, p.n2), Tiling(p.tiles, p.margin))
        schedule: list[tuple[Algorithm, int]] = [(main, 1)]
        if p.hmc_every:
            schedule.append((Hmc(*physics, dynamics, "hmc"), p.hmc_every))
        if p.windings:
            schedule.append((Winding(*physics, p.winding_side, p.windings), 1))
        return Mixture(schedule)

    def definition(self, seed: int | None) -> dict[str, Any]:
        """What defines the chain of this seed, as JSON values. Not collective."""
        return self.parameters.chain(self.flow_identity) | {"seed": seed}

    def first_field(self, seed: int) -> Array:
        p, lattice = self.parameters, self.lattice
        if p.start == "quenched":
            return quenched_start(lattice, Coefficients.initial(p.beta).c11, seed)
        if p.start in ("hot", "cold"):
            return hot_start(lattice, seed) if p.start == "hot" else cold_start(lattice)
        return load_tile(lattice, Path(p.start), Hints(p.size, p.index, p.time_axis))

    def begin(self, seed: int) -> Chain:
        links = self.first_field(seed)
        self.seed, self.step = seed, -self.parameters.thermalize
        self.state = State(links, log_det(self.lattice, links, self.parameters.m0))
        return self

    def advance(self) -> dict[str, Any]:
        """Make one step, and return its row of the history."""
        step, thermalize = self.step + 1, self.parameters.thermalize
        tally, tuning = Tally(self.lattice, self.algorithm.tests), step <= 0 and self.parameters.tune
        state = self.algorithm.step(self.state, Streams(self.seed, step), tally, tuning)
        columns = tally.columns()  # raises, before the state is taken, if a weight was not finite
        self.state, self.step = state, step
        if tuning:
            self.algorithm.adapt(step + thermalize, thermalize)
        plaquette, charge = plaquette_and_charge(self.lattice, state.links)
        return {
            "step": step,
            "plaquette": plaquette,
            "charge": charge,
            "log_det": state.log_det.real,
            "sign": sign_of(state.log_det),
            "accepted": bool(columns[f"acceptance_{GLOBAL}"] == 1),
            **columns,
        }
