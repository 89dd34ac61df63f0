"""The work of one group of ranks: its replicas, batch by batch. All methods are collective over the group."""

from __future__ import annotations

import time
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from flowgc_mpi.edits.observables import Versions
from flowgc_mpi.errors import FlowgcError, NumericalError, ObservableError
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.observables.base import Observable
from flowgc_mpi.observables.batches import measure_fields
from flowgc_mpi.parallel.streams import Streams
from flowgc_mpi.parallel.threads import limit_torch
from flowgc_mpi.plugins import keeping_folder
from flowgc_mpi.records import StepRow
from flowgc_mpi.simulation.chain import Blueprint, Chains, Snapshot, first_snapshots
from flowgc_mpi.simulation.recorder import Recorder
from flowgc_mpi.simulation.survey import ReplicaEntry
from flowgc_mpi.storage.checkpoints import ChainState
from flowgc_mpi.storage.fields import read_field
from flowgc_mpi.storage.folder import RunFolder
from flowgc_mpi.theory import Quarks


class Measurement(NamedTuple):
    quarks: Quarks
    observables: Sequence[Observable]
    versions: Versions  # of the users' observables


class Worker:
    """A batch runs until one of its replicas is complete. The next batch then starts from the checkpoints."""

    def __init__(
        self,
        blueprint: Blueprint,
        lattice: Lattice,
        measurement: Measurement,
        replicas: list[ReplicaEntry],
        limit: int,
        cores: int,
    ) -> None:
        self._blueprint, self._p, self._lattice = blueprint, blueprint.parameters, lattice
        self._measurement, self._waiting, self._limit, self._cores = measurement, replicas, limit, cores
        self._batch: list[ReplicaEntry] = []
        self._recorders: list[Recorder] = []
        self._chains: Chains | None = None
        self._witnessed: set[RunFolder] = set()

    def has_work(self) -> bool:
        """Open the next batch, if the present one cannot go on."""
        while self._chains is None or max(self._chains.steps) >= self._p.steps:
            self.checkpoint()
            unfinished = zip(self._batch, self._recorders, strict=True)
            self._waiting[:0] = [
                entry._replace(is_stored=True, owes=False) for entry, kept in unfinished if kept.step < self._p.steps
            ]
            self._batch, self._waiting = self._waiting[: self._limit], self._waiting[self._limit :]
            self._chains, self._recorders = None, []
            if not self._batch:
                return False
            self._open()
        return True

    def _open(self) -> None:
        new = [entry.seed for entry in self._batch if not entry.is_stored]
        fresh = iter(first_snapshots(self._blueprint, self._lattice, new) if new else ())
        starts = [self._restored(entry) if entry.is_stored else next(fresh) for entry in self._batch]
        self._chains = chains = Chains(self._blueprint, self._lattice, starts)
        limit_torch()  # a flow or an observable may have loaded it
        self._recorders = [
            Recorder(self._blueprint, chains, place, entry.folder, chains.steps[place] if entry.is_stored else None)
            for place, entry in enumerate(self._batch)
        ]
        self.checkpoint()
        owed = [recorder for recorder, entry in zip(self._recorders, self._batch, strict=True) if entry.owes]
        if owed and self._p.measure_every:
            for recorder in owed:
                mended = partial(self._measurement.versions.mended, recorder.folder, recorder.step)
                recorder.mended = self._lattice.comm.on_root(mended)
            self._measure(owed)

    def _restored(self, entry: ReplicaEntry) -> Snapshot:
        links, header = read_field(self._lattice.comm, entry.folder.checkpoint, self._lattice.patch)
        return Snapshot(entry.seed, header.step, self._lattice.backend.xp.asarray(links), ChainState.of(header))

    def checkpoint(self) -> None:
        for recorder in self._recorders:
            recorder.checkpoint()

    def _measure(self, recorders: list[Recorder]) -> None:
        """Measure the present fields. If that fails, the step is kept, and a job that resumes measures it again."""
        assert self._chains is not None
        places = self._lattice.backend.xp.asarray(np.array([recorder.replica for recorder in recorders]))
        streams = [Streams(self._chains.seeds[recorder.replica], recorder.step) for recorder in recorders]
        links, (quarks, observables, versions) = self._chains.state.links[places], self._measurement
        try:
            for number, series in measure_fields(self._lattice, links, streams, quarks, observables):
                recorders[number].series.append(series)
        except (ObservableError, NumericalError) as error:
            for recorder in recorders:
                recorder.unmeasured = True
            raise type(error)(f"{error}. No step is lost: the same command goes on from here.") from error.__cause__
        for recorder in recorders:
            if versions.users and recorder.folder not in self._witnessed:
                recorder.save_witness()
                self._witnessed.add(recorder.folder)

    def advance(self) -> list[StepRow]:
        """One step of the batch, with its output. Returns the rows."""
        assert self._chains is not None
        p, started = self._p, time.perf_counter()
        with keeping_folder():  # a step may call users' code
            rows = self._chains.advance()
        seconds = (time.perf_counter() - started) / len(rows)
        for row in rows:
            row["seconds"], row["cores"] = seconds, self._cores
        producing = [recorder for recorder in self._recorders if recorder.step > 0]
        for recorder in producing:
            recorder.rows.append(rows[recorder.replica].copy())
        try:
            for recorder in producing:
                if p.save_every and recorder.step % p.save_every == 0:
                    recorder.save_field()
        except FlowgcError:
            self._recorders = []  # a checkpoint beyond a field that is missing would lose that field for good
            raise
        if due := [recorder for recorder in producing if p.measure_every and recorder.step % p.measure_every == 0]:
            self._measure(due)
        if p.replicas:
            return [{**row, "replica": entry.number} for row, entry in zip(rows, self._batch, strict=True)]
        return rows
