"""Markov chains made from parameters: their lattice, flow, algorithm and first fields. They write no files."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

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
from flowgc_mpi.edits.updates import edit_mark, settle_updates
from flowgc_mpi.errors import UpdateError
from flowgc_mpi.flows.tree_plan import TreePlan
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.gauge import gauge_columns
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.parallel.stages import stage
from flowgc_mpi.parallel.streams import Streams
from flowgc_mpi.parameters.declared import StartField
from flowgc_mpi.parameters.parameters import Parameters
from flowgc_mpi.records import StepRow, TunedSettings, Tuning, TuningStatistics
from flowgc_mpi.storage.checkpoints import ChainState
from flowgc_mpi.storage.fields import read_field, scan_field
from flowgc_mpi.storage.foreign import Hints, links_from_array, plain_field, read_links

if TYPE_CHECKING:
    from flowgc_mpi.flows.base import Flow

_log = logging.getLogger("flowgc")
_MADE_STARTS = ("quenched", "hot", "cold")


def _flow_of(p: Parameters, speaks: bool) -> Flow | TreePlan:
    c11 = Coefficients.initial(p.theory, p.coefficients).c11
    if p.flow == "tree":
        return TreePlan(p.flow_extents, c11)
    from flowgc_mpi.flows.select import select_flow  # Torch takes seconds to load

    assert isinstance(p.domain, int)
    return select_flow(p.flow, p.domain, c11, _log.warning if speaks else _log.debug)


class Start:
    """The field from which new chains start: one that is made, a file or an array."""

    def __init__(self, parameters: Parameters) -> None:
        self._p = p = parameters
        self._hints = Hints(p.size, p.index, p.time_axis, p.keep_order)
        self._path = None if isinstance(p.start, StartField) or p.start in _MADE_STARTS else Path(str(p.start))

    @cached_property
    def _whole(self) -> np.ndarray | None:
        if isinstance(self._p.start, StartField):
            return links_from_array("start", self._p.start.array, self._hints)
        return read_links(self._path, self._hints)[0] if self._path else None

    def _file_of_patches(self) -> Path | None:
        """The file, if each rank can read its own patch of it. Any other field is read whole now, and kept."""
        if self._path and plain_field(self._path, self._hints):
            return self._path
        _ = self._whole
        return None

    def check(self) -> None:
        """Refuse a field that cannot be used. Not collective."""
        if path := self._file_of_patches():
            scan_field(path)

    def links(self, lattice: Lattice, seeds: Sequence[int]) -> Array:
        """This rank's patch for each seed. Collective."""
        p, comm, xp = self._p, lattice.comm, lattice.backend.xp
        if p.start == "quenched":
            return quenched_start(lattice, seeds, p.theory.effective_beta)
        if p.start in _MADE_STARTS:
            return (hot_start if p.start == "hot" else cold_start)(lattice, seeds)
        if path := comm.on_root(self._file_of_patches):
            return xp.stack([xp.asarray(read_field(comm, path, lattice.patch)[0])] * len(seeds))
        return xp.stack([lattice.scatter(self._whole if comm.is_root else None)] * len(seeds))


class Blueprint:
    """Parameters with their flow loaded, and with the defaults that depend on it. Making one is collective."""

    def __init__(self, p: Parameters, comm: Communicator) -> None:
        self.flow: Flow | TreePlan | None = None
        if p.uses_flow:
            flow = self.flow = comm.on_all(lambda: _flow_of(p, comm.is_root))
            p = replace(p, n1=p.n1 or flow.n1, n2=p.n2 or p.method.default_n2(p))
        self.parameters = p
        self.flow_identity = self.flow.identity() if self.flow else None  # before tuning can change the flow
        comm.require_alike("run", {"the flow": self.flow_identity})
        self.definition = p.chain(self.flow_identity)
        self.proposals = comm.on_all(lambda: [Proposal(given) for given in p.update])
        self.has_edited_update = False
        self.start = Start(p)

    def settle_updates(self, comm: Communicator) -> None:
        """Add the updates to the definition, or refuse them if the run's folder has others. Collective."""
        if self.proposals:
            settle = partial(settle_updates, Path(self.parameters.out), self.definition, self.proposals)
            self.definition, self.has_edited_update = comm.on_root(settle)


class Snapshot(NamedTuple):
    """All that one replica needs to go on. `step` is the last that it made."""

    seed: int
    step: int
    links: Array  # this rank's patch
    state: ChainState
    side: int = 0  # of a new chain's squares; a stored one has it in its settings


def lattice_for(parameters: Parameters, comm: Communicator, backend: Backend) -> Lattice:
    return Lattice(parameters.size, parameters.method.cell(parameters), comm, backend)


def first_snapshots(blueprint: Blueprint, lattice: Lattice, seeds: Sequence[int]) -> list[Snapshot]:
    """New chains. Thermalisation takes the steps 1 − thermalize … 0, and production those from 1. Collective."""
    p, links = blueprint.parameters, blueprint.start.links(lattice, seeds)
    determinants = Determinants(lattice, p.theory.operators, [Square(p) for _ in seeds])
    values = determinants.looked_after(links, determinants(links), [-p.thermalize] * len(seeds))
    each = zip(seeds, links, values, determinants.squares, strict=True)
    return [Snapshot(seed, -p.thermalize, own, ChainState(value), square.side) for seed, own, value, square in each]


class Chains:
    """A batch of replicas that step together. They need not be at the same step. All methods are collective."""

    def __init__(self, blueprint: Blueprint, lattice: Lattice, snapshots: Sequence[Snapshot]) -> None:
        self.parameters, self.lattice, self.theory = blueprint.parameters, lattice, blueprint.parameters.theory
        self.seeds, self.steps = [snapshot.seed for snapshot in snapshots], [snapshot.step for snapshot in snapshots]
        links = lattice.backend.xp.stack([snapshot.links for snapshot in snapshots])
        self.state = State(links, np.array([snapshot.state.log_det for snapshot in snapshots]))
        self._old_rounding = [snapshot.state.old_rounding for snapshot in snapshots]
        proposer = Proposer(blueprint.flow, lattice.backend, self._old_rounding) if blueprint.flow else None
        setting = Setting(lattice, self.theory, len(snapshots), proposer)
        self.algorithm = build_algorithm(self.parameters, setting, blueprint.proposals)
        self.determinants = Determinants(lattice, self.theory.operators, [Square(self.parameters) for _ in snapshots])
        self._marks = [edit_mark(blueprint.has_edited_update, one.state.tuning, one.step) for one in snapshots]
        for replica, snapshot in enumerate(snapshots):
            self.determinants.squares[replica].side = snapshot.side
            if snapshot.state.tuning:
                for tuner in self._stored(replica):
                    tuner.restore(*snapshot.state.tuning)

    @classmethod
    def begin(cls, parameters: Parameters, comm: Communicator, backend: Backend, seeds: Sequence[int]) -> Chains:
        blueprint = Blueprint(parameters, comm)
        lattice = lattice_for(parameters, comm, backend)
        return cls(blueprint, lattice, first_snapshots(blueprint, lattice, seeds))

    def _stored(self, replica: int) -> list[Tuner | Square]:
        """What a checkpoint keeps beside the field."""
        return [*self.algorithm.tuners(replica), self.determinants.squares[replica]]

    def settings(self, replica: int) -> TunedSettings:
        return self.tuning(replica).settings

    def tuning(self, replica: int) -> Tuning:
        settings, statistics = TunedSettings(), TuningStatistics()
        for tuner in self._stored(replica):
            settings |= tuner.settings()
            statistics |= tuner.statistics()
        return Tuning(settings | self._marks[replica], statistics)

    def state_of(self, replica: int, unmeasured: bool) -> ChainState:
        log_det = self.state.log_det[replica].copy()
        return ChainState(log_det, self.tuning(replica), self._old_rounding[replica], unmeasured)

    def _stepped(self, step: Step) -> State:
        """The next state. If an update fails, the tuners forget this step, so that the one before can be stored."""
        tuning = np.flatnonzero(step.tuning).tolist() if self.parameters.update else []
        before = {replica: deepcopy(self.tuning(replica)) for replica in tuning}
        try:
            return self.algorithm.step(self.state, step)
        except UpdateError:
            for replica, kept in before.items():
                for tuner in self.algorithm.tuners(replica):
                    tuner.restore(*kept)
            raise

    def advance(self) -> list[StepRow]:
        """Make one step of each replica, and return their rows of the history."""
        steps = [step + 1 for step in self.steps]
        thermalize = self.parameters.thermalize
        tuning = [step <= 0 and self.parameters.tune for step in steps]
        tally = Tally(self.lattice, self.algorithm.tests, len(steps))
        state = self._stepped(Step(list(map(Streams, self.seeds, steps)), tuning, tally, self.determinants))
        tests = tally.columns()  # raises, before the state is taken, if a weight was not finite
        with stage("checking the squares", self.lattice.comm.is_root):
            state = state._replace(log_det=self.determinants.looked_after(state.links, state.log_det, steps))
        self.state, self.steps = state, steps
        for replica in np.flatnonzero(tuning).tolist():
            for tuner in self.algorithm.tuners(replica):
                tuner.adapt(steps[replica] + thermalize, thermalize)
        columns = {"step": np.array(steps), **gauge_columns(self.lattice, state.links), **self._determinant_columns()}
        outermost = GLOBAL if GLOBAL in self.algorithm.tests else "update"
        columns |= {"accepted": tests[f"acceptance_{outermost}"] == 1, **tests}
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        return [cast(StepRow, dict(zip(columns, row, strict=True))) for row in rows]

    def _determinant_columns(self) -> dict[str, np.ndarray]:
        columns = self.theory.columns(self.state.log_det)
        if self.parameters.may_use_squares:
            checks = np.array([(square.error, square.advised) for square in self.determinants.squares])
            columns |= {"determinant_error": checks[:, 0], "advised_square": checks[:, 1].astype(int)}
        return columns
