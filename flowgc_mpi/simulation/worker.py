"""The work of one group of ranks: its replicas, batch by batch. All methods are collective over the group."""

from __future__ import annotations

import time
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from flowgc_mpi.edits.observables import mended_code
from flowgc_mpi.errors import FlowgcError, NumericalError, ObservableError
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.observables.base import Observable
from flowgc_mpi.observables.batches import measure_fields
from flowgc_mpi.observables.own import OwnObservable
from flowgc_mpi.parallel.streams import Streams
from flowgc_mpi.parallel.threads import limit_torch
from flowgc_mpi.plugins import keeping_folder
from flowgc_mpi.simulation.chain import Blueprint, Chains, first_snapshots
from flowgc_mpi.simulation.recorder import Recorder
from flowgc_mpi.simulation.resume import read_checkpoint
from flowgc_mpi.storage.folder import RunFolder
from flowgc_mpi.storage.saved import StoredChain
from flowgc_mpi.theory import Quarks


class ReplicaEntry(NamedTuple):
    """A replica as a job finds it."""

    number: int
    seed: int
    folder: RunFolder
    is_stored: bool
    owes: bool  # the measurement of its last step


class Measurement(NamedTuple):
    quarks: Quarks
    ours: Sequence[Observable]
    users: Sequence[OwnObservable]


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
                entry._replace(is_stored=True) for entry, kept in unfinished if kept.step < self._p.steps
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
        starts = [
            read_checkpoint(entry.folder, self._lattice) if entry.is_stored else (next(fresh), False)
            for entry in self._batch
        ]
        self._chains = chains = Chains(self._blueprint, self._lattice, [snapshot for snapshot, _ in starts])
        limit_torch()  # a flow or an observable may have loaded it
        self._recorders = [
            Recorder(self._blueprint, chains, place, entry.folder, chains.steps[place] if entry.is_stored else None)
            for place, entry in enumerate(self._batch)
        ]
        self.checkpoint()
        owed = [recorder for recorder, (_, unmeasured) in zip(self._recorders, starts, strict=True) if unmeasured]
        if owed and self._p.measure_every:
            for recorder in owed:
                recorder.mended = self._lattice.comm.on_root(partial(self._mended, recorder))
            self._measure(owed)

    def _mended(self, recorder: Recorder) -> dict[tuple[str, str], str]:
        """Not collective."""
        chain = StoredChain(recorder.folder, recorder.folder.read_history().until(recorder.step))
        users = self._measurement.users
        return {(one.name, old): one.version.code for one in users if (old := mended_code(one, chain))}

    def checkpoint(self) -> None:
        for recorder in self._recorders:
            recorder.checkpoint()

    def _measure(self, recorders: list[Recorder]) -> None:
        """If that fails, the step is kept, and a job that resumes measures it again."""
        assert self._chains is not None
        places = self._lattice.backend.xp.asarray(np.array([recorder.replica for recorder in recorders]))
        streams = [Streams(self._chains.seeds[recorder.replica], recorder.step) for recorder in recorders]
        quarks, ours, users = self._measurement
        try:
            for number, series in measure_fields(
                self._lattice, self._chains.state.links[places], streams, quarks, [*ours, *users]
            ):
                recorders[number].series.append(series)
        except (ObservableError, NumericalError) as error:
            for recorder in recorders:
                recorder.unmeasured = True
            raise type(error)(f"{error}. No step is lost: the same command goes on from here.") from error.__cause__
        for recorder in recorders:
            if users and recorder.folder not in self._witnessed:
                recorder.save_witness()
                self._witnessed.add(recorder.folder)

    def advance(self) -> list[dict[str, Any]]:
        """One step of the batch, with its output. Returns the rows."""
        assert self._chains is not None
        p, started = self._p, time.perf_counter()
        with keeping_folder():  # a step may call users' code
            rows = self._chains.advance()
        cost = {"seconds": (time.perf_counter() - started) / len(rows), "cores": self._cores}
        producing = [recorder for recorder in self._recorders if recorder.step > 0]
        for recorder in producing:
            recorder.rows.append(rows[recorder.replica] | cost)
        try:
            for recorder in producing:
                if p.save_every and recorder.step % p.save_every == 0:
                    recorder.save_field()
        except FlowgcError:
            self._recorders = []  # a checkpoint beyond a field that is missing would lose that field for good
            raise
        if due := [recorder for recorder in producing if p.measure_every and recorder.step % p.measure_every == 0]:
            self._measure(due)
        labels = [{"replica": entry.number} if p.replicas else {} for entry in self._batch]
        return [row | cost | label for row, label in zip(rows, labels, strict=True)]
