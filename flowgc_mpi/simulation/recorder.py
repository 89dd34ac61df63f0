"""Write one replica of a batch to its folder. All methods are collective."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from flowgc_mpi.lattice.gauge import plaquette_and_charge
from flowgc_mpi.records import StepRow
from flowgc_mpi.simulation.chain import Blueprint, Chains
from flowgc_mpi.storage import atomic
from flowgc_mpi.storage.checkpoints import chain_attributes
from flowgc_mpi.storage.fields import write_field
from flowgc_mpi.storage.folder import RunFolder
from flowgc_mpi.storage.history import History, read_history, write_history
from flowgc_mpi.storage.missing_fields import with_saved
from flowgc_mpi.storage.packs import Pack
from flowgc_mpi.tables import Series, Table, as_table

_COLUMNS = {"step": int, "plaquette": float, "charge": int, "log_det": float, "accepted": bool, "seconds": float}


class Recorder:
    """`saved_step` is the step of the folder's checkpoint, if it has one."""

    def __init__(
        self, blueprint: Blueprint, chains: Chains, replica: int, folder: RunFolder, saved_step: int | None
    ) -> None:
        self.chains, self.replica, self.folder, self.saved_step = chains, replica, folder, saved_step
        self.rows: list[StepRow] = []
        self.series: list[Series] = []
        self.unmeasured = False  # the measurement of the present step has failed
        self.mended: dict[tuple[str, str], str] = {}  # the new code of a function, by its name and its old code
        self._saved_fields: list[int] = []  # their steps, since the checkpoint
        self._comm = chains.lattice.comm
        self._definition = blueprint.definition.with_seed(chains.seeds[replica])
        self._pack: Pack | None = None
        self._comm.on_root(self._prepare)

    @property
    def step(self) -> int:
        return self.chains.steps[self.replica]

    def _prepare(self) -> None:
        self.folder.tidy()
        for pack in map(Pack.open, self.folder.packs()):
            pack.clear_after(self.step)
            if len(pack.filled()):
                self._pack = pack
            else:
                with atomic.writing(pack.path):
                    pack.path.unlink()

    def _attributes(self) -> dict[str, Any]:
        return chain_attributes(self._definition, self.chains.settings(self.replica))

    def _write_field(self, path: Path, keep_previous: bool = False, **extra: str) -> None:
        lattice, links = self.chains.lattice, self.chains.state.links[self.replica]
        plaquette, charge = plaquette_and_charge(lattice, links)
        attributes = self._attributes() | {"step": self.step, "plaquette": float(plaquette), "charge": int(charge)}
        write_field(
            self._comm, path, lattice.backend.to_host(links), lattice.patches, attributes | extra, keep_previous
        )

    def _sync_pack(self) -> None:
        if self._pack:
            with atomic.writing(self._pack.path):
                atomic.sync(self._pack.path)

    def _put_in_pack(self, links: np.ndarray) -> None:
        p = self.chains.parameters
        place = self._pack.place_of(self.step) if self._pack else None
        if self._pack is None or place is None:
            self._sync_pack()
            last = min(p.steps, self.step + (p.fields_per_file - 1) * p.save_every)
            steps = np.arange(self.step, last + 1, p.save_every)
            self._pack = Pack.create(self.folder.pack(self.step), self._attributes(), p.size, steps)
            place = 0
        self._pack.put(place, links)

    def save_field(self) -> None:
        if self.chains.parameters.fields_per_file == 1:
            self._write_field(self.folder.config(self.step))
        else:
            links = self.chains.lattice.gather(self.chains.state.links[self.replica])
            self._comm.on_root(lambda: self._put_in_pack(links))
        self._saved_fields.append(self.step)

    def save_witness(self) -> None:
        """Keep the field, so that a later job can see whether users' functions still give the same on it."""
        if self.step not in self._saved_fields[-1:]:
            self._write_field(self.folder.witness, keep_previous=True)

    def _continued(self, series: Series) -> Series:
        code = self.mended.get((series.kind.name, series.kind.code or ""))
        return series._replace(kind=series.kind._replace(code=code)) if code else series

    def _write_history(self) -> None:
        self._sync_pack()
        path, old = self.folder.history, History({})
        if path.exists() and self.saved_step is not None:
            old = read_history(path).until(self.saved_step)
        no_rows: Table = {} if old.steps else {name: np.zeros(0, kind) for name, kind in _COLUMNS.items()}
        old = History(old.attributes, old.steps, [self._continued(series) for series in old.series])
        attributes = self._attributes() | with_saved(old, self._saved_fields)
        write_history(path, old.extended(attributes, as_table(self.rows) or no_rows, self.series), keep_previous=True)

    def checkpoint(self) -> None:
        if self.saved_step == self.step and not self.series:
            return
        self._comm.on_root(self._write_history)
        state = self.chains.state_of(self.replica, self.unmeasured)
        self._write_field(self.folder.checkpoint, keep_previous=True, state=state.text())
        self.rows, self.series, self.mended, self._saved_fields = [], [], {}, []
        self.saved_step = self.step
