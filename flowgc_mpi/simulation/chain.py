"""Markov chains made from parameters: their lattice, flow, algorithm and first fields. They write no files."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from flowgc_mpi.algorithms.base import State, Step, Tuner
from flowgc_mpi.algorithms.build import build_algorithm
from flowgc_mpi.algorithms.coefficients import Coefficients
from flowgc_mpi.algorithms.determinants import Determinants, Square
from flowgc_mpi.algorithms.proposals import Proposer
from flowgc_mpi.algorithms.setting import Setting
from flowgc_mpi.algorithms.start import cold_start, hot_start, quenched_start
from flowgc_mpi.algorithms.tally import GLOBAL, Tally
from flowgc_mpi.algorithms.update import Proposal
from flowgc_mpi.backend.base import Array, Backend
from flowgc_mpi.edits.updates import edit_mark, record_of_update, settled_updates
from flowgc_mpi.errors import UpdateError
from flowgc_mpi.flows.tree_plan import TreePlan
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.gauge import gauge_columns
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.parallel.streams import Streams
from flowgc_mpi.parameters.declared import StartField
from flowgc_mpi.parameters.parameters import Parameters
from flowgc_mpi.storage.fields import read_field, scan_field
from flowgc_mpi.storage.foreign import Hints, links_from_array, plain_field, read_links

if TYPE_CHECKING:
    from flowgc_mpi.flows.base import Flow

_log = logging.getLogger("flowgc")
_MADE_STARTS = ("quenched", "hot", "cold")


def _flow_of(parameters: Parameters, speaks: bool) -> Flow | TreePlan:
    p = parameters
    c11 = Coefficients.initial(p.theory, p.coefficients).c11
    if p.flow == "tree":
        return TreePlan(p.domain, c11)
    from flowgc_mpi.flows.select import select_flow  # Torch takes seconds to load

    return select_flow(p.flow, p.domain, c11, _log.warning if speaks else _log.debug)


class Blueprint:
    """Parameters with their flow loaded, and with the defaults that depend on it. Making one is collective."""

    def __init__(self, parameters: Parameters, comm: Communicator) -> None:
        p = parameters
        self.flow: Flow | TreePlan | None = None
        if p.uses_flow:
            flow = self.flow = comm.on_all(lambda: _flow_of(parameters, comm.is_root))
            p = replace(p, n1=p.n1 or flow.n1, n2=p.n2 or p.method.default_n2)
        self.parameters = p
        self.flow_identity = self.flow.identity() if self.flow else None  # before tuning can change the flow
        comm.require_alike("run", {"the flow": self.flow_identity})
        self._definition = p.chain(self.flow_identity)
        self.proposals = comm.on_all(lambda: [Proposal(given) for given in p.update])
        self.has_edited_update = False
        self._start_links: np.ndarray | None = None

    def settle_updates(self, comm: Communicator) -> None:
        """Add the updates to the definition, or refuse them if the run's folder has others. Collective."""

        def records() -> tuple[list[dict[str, Any]], bool]:
            own = [record_of_update(proposal, self.parameters) for proposal in self.proposals]
            settled = settled_updates(Path(self.parameters.out), self._definition | {"update": own})
            return settled, [one["code"] for one in settled] != [one["code"] for one in own]

        if self.proposals:
            self._definition["update"], self.has_edited_update = comm.on_root(records)

    def definition(self, seed: int | None) -> dict[str, Any]:
        """What defines the chain of this seed, as JSON values."""
        return self._definition | {"seed": seed}

    def start_file(self) -> Path | None:
        """The file to start from, if each rank can read its own patch of it. Not collective."""
        p = self.parameters
        if isinstance(p.start, StartField) or p.start in _MADE_STARTS:
            return None
        found = plain_field(Path(p.start), Hints(p.size, p.index, p.time_axis))
        return Path(p.start) if found else None

    def check_start(self) -> None:
        """Refuse a starting field that cannot be used. Not collective."""
        if path := self.start_file():
            scan_field(path)
        else:
            self.start_links()

    def start_links(self) -> np.ndarray | None:
        """The whole field to start from, if one was given. It is read once. Not collective."""
        p = self.parameters
        hints = Hints(self.parameters.size, self.parameters.index, self.parameters.time_axis)
        if self._start_links is None and isinstance(p.start, StartField):
            self._start_links = links_from_array("start", p.start.array, hints)
        elif self._start_links is None and p.start not in _MADE_STARTS:
            self._start_links = read_links(Path(p.start), hints)[0]
        return self._start_links


class Snapshot(NamedTuple):
    """All that one replica needs to go on. `step` is the last that it made."""

    seed: int
    step: int
    links: Array  # this rank's patch
    log_det: np.ndarray
    tuning: tuple[dict[str, Any], dict[str, Any]] | None = None  # its settings and statistics
    old_rounding: bool = False  # see `Proposer`
    side: int = 0  # of a new chain's squares; a stored one has it in its settings


def lattice_for(parameters: Parameters, comm: Communicator, backend: Backend) -> Lattice:
    return Lattice(parameters.size, parameters.method.cell(parameters), comm, backend)


def first_snapshots(blueprint: Blueprint, lattice: Lattice, seeds: Sequence[int]) -> list[Snapshot]:
    """New chains. Thermalisation takes the steps 1 − thermalize … 0, and production those from 1. Collective."""
    p, comm = blueprint.parameters, lattice.comm
    if p.start == "quenched":
        links = quenched_start(lattice, seeds, p.theory.effective_beta)
    elif p.start in _MADE_STARTS:
        links = (hot_start if p.start == "hot" else cold_start)(lattice, seeds)
    elif path := comm.on_root(blueprint.start_file):
        links = lattice.backend.xp.asarray(np.stack([read_field(comm, path, lattice.patch)[0]] * len(seeds)))
    else:
        comm.on_root(lambda: blueprint.start_links() is None)
        links = lattice.backend.xp.stack(
            [lattice.scatter(blueprint.start_links() if comm.is_root else None)] * len(seeds)
        )
    determinants = Determinants(lattice, p.theory.operators, [Square(p) for _ in seeds])
    values = determinants.looked_after(links, determinants(links), [-p.thermalize] * len(seeds))
    each = zip(seeds, determinants.squares, strict=True)
    return [Snapshot(seed, -p.thermalize, links[r], values[r], side=one.side) for r, (seed, one) in enumerate(each)]


class Chains:
    """A batch of replicas that step together. They need not be at the same step. All methods are collective."""

    def __init__(self, blueprint: Blueprint, lattice: Lattice, snapshots: Sequence[Snapshot]) -> None:
        self.parameters, self.lattice, self.theory = blueprint.parameters, lattice, blueprint.parameters.theory
        self.seeds, self.steps = [snapshot.seed for snapshot in snapshots], [snapshot.step for snapshot in snapshots]
        links = lattice.backend.xp.stack([snapshot.links for snapshot in snapshots])
        self.state = State(links, np.array([snapshot.log_det for snapshot in snapshots]))
        self.old_rounding = [snapshot.old_rounding for snapshot in snapshots]
        proposer = Proposer(blueprint.flow, lattice.backend, self.old_rounding) if blueprint.flow else None
        setting = Setting(lattice, self.theory, len(snapshots), proposer)
        self.algorithm = build_algorithm(self.parameters, setting, blueprint.proposals)
        self.determinants = Determinants(lattice, self.theory.operators, [Square(self.parameters) for _ in snapshots])
        self._marks = [
            edit_mark(blueprint.has_edited_update, one.tuning[0] if one.tuning else {}, one.step) for one in snapshots
        ]
        for replica, snapshot in enumerate(snapshots):
            self.determinants.squares[replica].side = snapshot.side
            for tuner in self._stored(replica) if snapshot.tuning else ():
                tuner.restore(*snapshot.tuning)  # type: ignore[misc]

    @classmethod
    def begin(cls, parameters: Parameters, comm: Communicator, backend: Backend, seeds: Sequence[int]) -> Chains:
        blueprint = Blueprint(parameters, comm)
        lattice = lattice_for(parameters, comm, backend)
        return cls(blueprint, lattice, first_snapshots(blueprint, lattice, seeds))

    def _stored(self, replica: int) -> list[Tuner | Square]:
        """What a checkpoint keeps beside the field."""
        return [*self.algorithm.tuners(replica), self.determinants.squares[replica]]

    def settings(self, replica: int) -> dict[str, Any]:
        tuned = {name: value for tuner in self._stored(replica) for name, value in tuner.settings().items()}
        return tuned | self._marks[replica]

    def statistics(self, replica: int) -> dict[str, Any]:
        return {name: value for tuner in self._stored(replica) for name, value in tuner.statistics().items()}

    def _stepped(self, step: Step) -> State:
        """If an update fails, the tuners forget this step, so that the checkpoint is that of the one before."""
        tuning = np.flatnonzero(step.tuning).tolist() if self.parameters.update else []
        before = {replica: deepcopy((self.settings(replica), self.statistics(replica))) for replica in tuning}
        try:
            return self.algorithm.step(self.state, step)
        except UpdateError:
            for replica, kept in before.items():
                for tuner in self.algorithm.tuners(replica):
                    tuner.restore(*kept)
            raise

    def advance(self) -> list[dict[str, Any]]:
        """Make one step of each replica, and return their rows of the history."""
        steps = [step + 1 for step in self.steps]
        thermalize = self.parameters.thermalize
        tuning = [step <= 0 and self.parameters.tune for step in steps]
        tally = Tally(self.lattice, self.algorithm.tests, len(steps))
        state = self._stepped(Step(list(map(Streams, self.seeds, steps)), tuning, tally, self.determinants))
        tests = tally.columns()  # raises, before the state is taken, if a weight was not finite
        state = state._replace(log_det=self.determinants.looked_after(state.links, state.log_det, steps))
        self.state, self.steps = state, steps
        for replica in np.flatnonzero(tuning).tolist():
            for tuner in self.algorithm.tuners(replica):
                tuner.adapt(steps[replica] + thermalize, thermalize)
        columns = {"step": np.array(steps), **gauge_columns(self.lattice, state.links), **self._determinant_columns()}
        outermost = GLOBAL if GLOBAL in self.algorithm.tests else "update"
        columns |= {"accepted": tests[f"acceptance_{outermost}"] == 1, **tests}
        return [
            dict(zip(columns, row, strict=True)) for row in zip(*(c.tolist() for c in columns.values()), strict=True)
        ]

    def _determinant_columns(self) -> dict[str, np.ndarray]:
        columns = self.theory.columns(self.state.log_det)
        if self.parameters.may_use_squares:
            checks = np.array([(square.error, square.advised) for square in self.determinants.squares])
            columns |= {"determinant_error": checks[:, 0], "advised_square": checks[:, 1].astype(int)}
        return columns
