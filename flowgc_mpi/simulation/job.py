"""One job on a run's folder: the loop of steps, checkpoints and stops. Everything here is collective."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from flowgc_mpi.backend.base import Backend
from flowgc_mpi.backend.select import prepare_kernels, select_backend
from flowgc_mpi.edits.observables import Versions
from flowgc_mpi.errors import FlowgcError
from flowgc_mpi.flows.samplers import compile_tree
from flowgc_mpi.observables.base import Request
from flowgc_mpi.observables.select import built_in, users_own
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.parallel.stages import stage
from flowgc_mpi.parallel.stopping import Outcome, Watch, describe_step
from flowgc_mpi.parameters.parameters import Parameters
from flowgc_mpi.planning.forecast import window_side
from flowgc_mpi.planning.resources import check_disk
from flowgc_mpi.plugins import keeping_folder
from flowgc_mpi.records import StepRow
from flowgc_mpi.simulation.chain import Blueprint, lattice_for
from flowgc_mpi.simulation.devices import choose_faster, is_cpu_faster, step_seconds
from flowgc_mpi.simulation.survey import ReplicaEntry, survey
from flowgc_mpi.simulation.worker import Measurement, Worker
from flowgc_mpi.storage.lock import locked
from flowgc_mpi.storage.replicas import record_begun, run_of
from flowgc_mpi.storage.saved import StoredChain

_log = logging.getLogger("flowgc")


def _stored_chains(replicas: list[ReplicaEntry]) -> list[StoredChain]:
    """The chains that have begun, as far as their checkpoints. Not collective."""
    begun = [entry for entry in replicas if entry.is_stored and entry.folder.has_history]
    return [StoredChain(entry.folder, entry.folder.read_history().until(entry.step)) for entry in begun]


class Job:
    """The ranks share out the replicas, or split into a group for each if there are fewer replicas than ranks.

    The groups keep in step, so that they agree on when to stop, and a failure of one ends all with a checkpoint.
    """

    def __init__(
        self,
        parameters: Parameters,
        ranks: Communicator,
        backend: Backend,
        threads: int,
        watch: Watch,
        on_step: Callable[[StepRow], None] | None,
    ) -> None:
        self._ranks, self._backend, self._threads, self._watch, self._on_step = ranks, backend, threads, watch, on_step
        with keeping_folder():
            self._blueprint = Blueprint(parameters, ranks)
        self._p = p = self._blueprint.parameters
        self._groups = min(ranks.size, p.replicas or 1)
        self._number, self._group = ranks.split(self._groups)
        definition = self._blueprint.definition
        window = window_side(definition, definition.quarks)
        request = Request(p.size, definition.quarks, p, window, p.theory, len(ranks.node_ranks))
        versions = ranks.on_all(lambda: Versions(users_own(request)))
        observables = [*ranks.on_all(lambda: built_in(request)), *versions.users]
        self._measurement = Measurement(request.quarks, observables, versions)
        self._steps: list[int] = []  # of each replica; only rank 0 keeps them current

    def run(self, batch_limit: int, note: str) -> Outcome:
        p, ranks, out = self._p, self._ranks, Path(self._p.out)
        # A starting field that cannot be used must be refused before the folder is made.
        ranks.on_root(lambda: None if out.is_dir() else self._blueprint.start.check())
        self._prepare(self._backend)
        ranks.on_root(compile_tree)  # before the other ranks need it
        with locked(ranks, run_of(out) / ".lock") as check_lock:
            self._blueprint.settle_updates(ranks)
            replicas = survey(self._blueprint, ranks)
            self._steps = [entry.step for entry in replicas]
            if p.device == "auto" and self._backend.name != "cpu":
                self._take_faster_device(replicas, batch_limit)
            if ranks.is_root:
                self._announce(replicas, note)
            self._measurement.versions.settle(ranks, lambda: _stored_chains(replicas))
            todo = [entry for entry in replicas if entry.step < p.steps or not entry.is_stored or entry.owes]
            mine, lattice = todo[self._number :: self._groups], lattice_for(p, self._group, self._backend)
            cores = self._group.size * self._threads
            worker = Worker(self._blueprint, lattice, self._measurement, mine, batch_limit, cores)

            def checkpoint() -> None:
                ranks.on_root(check_lock)
                self._in_all_groups(worker.checkpoint)
                ranks.on_root(lambda: record_begun(out))

            try:
                reason = self._loop(worker, checkpoint)
            except FlowgcError:
                with suppress(FlowgcError):
                    checkpoint()
                raise
            checkpoint()
        return Outcome(out, ranks.broadcast(min(self._steps)), reason)

    def _prepare(self, backend: Backend) -> Backend:
        prepare_kernels(backend, self._ranks, dirac="md_steps" in self._blueprint.definition.options)
        return backend

    def _take_faster_device(self, replicas: list[ReplicaEntry], batch_limit: int) -> None:
        """A new run times both devices. A stored one keeps that choice, since another device makes another chain."""
        ranks, out = self._ranks, Path(self._p.out)
        cpu = cache(lambda: self._prepare(select_backend("cpu", ranks)))
        if not any(entry.is_stored for entry in replicas):
            seeds = [entry.seed for entry in replicas[self._number :: self._groups][:batch_limit]]
            timing = partial(step_seconds, self._blueprint, self._group, (self._backend, cpu()), seeds)
            with keeping_folder(), stage("timing the GPU and the CPU", ranks.is_root):
                choose_faster(ranks, out, self._in_all_groups(timing))
        if is_cpu_faster(ranks, out):
            self._backend = cpu()

    def _announce(self, replicas: list[ReplicaEntry], note: str) -> None:
        p, identity = self._p, self._blueprint.flow_identity
        if any(entry.is_stored for entry in replicas):
            _log.info("resuming %s at %s", p.out, describe_step(min(self._steps), p.thermalize))
        details = f", flow {identity.split(':')[0]}, n1 = {p.n1}" if identity else ""
        details += f", {p.replicas} replicas" if p.replicas else ""
        _log.info("%s on %d×%d at %s%s, seed %d", p.algorithm, *p.size, p.theory.describe(), details, replicas[0].seed)
        if note:
            _log.info("%s", note)
        where = (self._ranks.size, self._threads, self._backend.describe(), p.out)
        _log.info("ranks: %d, threads a rank: %d, device: %s, output: %s", *where)
        if p.method.busy_ranks(p) < self._group.size:
            _log.warning(
                "the sweep has fewer tiles than ranks, so some ranks are idle; see flowgc plan --ranks, or --replicas"
            )
        check_disk(p, self._steps)

    def _in_all_groups(self, action: Callable[[], Any]) -> Any:
        return action() if self._groups == 1 else self._ranks.on_all(action)

    def _loop(self, worker: Worker, checkpoint: Callable[[], None]) -> str | None:
        """Step until the run is complete or must stop, and return the reason for a stop."""
        while True:
            with stage("making the first field", self._ranks.is_root):
                busy = self._in_all_groups(worker.has_work)
            if not (busy if self._groups == 1 else self._ranks.sum(np.array([float(busy)]))[0]):
                return None
            reason, due = self._watch.poll()
            if reason:
                return reason
            if due:
                checkpoint()
                self._watch.checkpointed()
            self._report(self._in_all_groups(worker.advance if busy else list))

    def _report(self, rows: list[StepRow]) -> None:
        if self._groups > 1:
            rows = [row for part in self._ranks.gather(rows if self._group.is_root else []) for row in part]
        if self._ranks.is_root:
            for row in rows:
                self._steps[row.get("replica", 0)] = row["step"]
            mean_step = sum(self._steps) / len(self._steps)
            for row in rows:
                if self._on_step:
                    with keeping_folder():
                        self._on_step({**row, "mean_step": mean_step} if self._p.replicas else row)
