"""A chain as it is stored: its history, its measurements and its saved fields, each checked to be its own."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flowgc_mpi.errors import DamagedFileError, ForeignFileError
from flowgc_mpi.lattice.gauge import mean_plaquette
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.storage import atomic
from flowgc_mpi.storage.fields import FieldHeader, read_field, read_header
from flowgc_mpi.storage.folder import RunFolder
from flowgc_mpi.storage.history import History, read_history
from flowgc_mpi.storage.missing_fields import lost_fields
from flowgc_mpi.storage.packs import Pack
from flowgc_mpi.storage.provenance import require_own
from flowgc_mpi.tables import Series, merged

_BYTES_AT_ONCE = 1 << 24


class SavedField(NamedTuple):
    step: int
    path: Path
    place: int | None = None  # in a pack


def read_measurements(history: History, path: Path) -> History:
    """A file of measurements of the chain that has this history."""
    measured = read_history(path)
    require_own(history, path, measured.definition)
    for series in measured.series:
        require_own(history, path, measured.definition, series.table["step"], series.table["plaquette"])
    return measured


class StoredChain:
    """Nothing here is collective. A running job is seen up to its last checkpoint."""

    def __init__(self, folder: RunFolder, history: History | None = None) -> None:
        self.folder = folder
        self.history = history or folder.read_history()
        self._packs: dict[Path, Pack] = {}

    @cached_property
    def measured(self) -> History:
        """What `measure` has added."""
        if self.folder.measurements.exists():
            return read_measurements(self.history, self.folder.measurements)
        return History({name: self.history.attributes[name] for name in ("parameters", "settings")})

    @property
    def series(self) -> list[Series]:
        return merged(one.until(self.history.last_step) for one in (*self.history.series, *self.measured.series))

    def pack(self, path: Path) -> Pack:
        if path not in self._packs:
            self._packs[path] = Pack.open(path)
            require_own(self.history, path, self._packs[path].header.definition)
        return self._packs[path]

    def fields_of(self, path: Path) -> list[SavedField]:
        """The fields of a pack. Only what a checkpoint has followed is sure to be on the disk."""
        pack = self.pack(path)
        fields = (SavedField(int(pack.steps[place]), path, int(place)) for place in pack.filled())
        return [field for field in fields if field.step <= self.history.last_step]

    def fields(self) -> list[SavedField]:
        """The saved fields, in the order of their steps."""
        by_step = {step: SavedField(step, path) for step, path in self.folder.configs().items()}
        by_step |= {field.step: field for path in self.folder.packs() for field in self.fields_of(path)}
        return [by_step[step] for step in sorted(by_step)]

    def present_fields(self) -> list[SavedField]:
        """The saved fields, with a warning if some that were saved have gone."""
        fields = self.fields()
        if loss := lost_fields(self.history, [field.step for field in fields]):
            logging.getLogger("flowgc").warning("%s %s", self.folder.path, loss)
        return fields

    def witnesses(self) -> Iterator[SavedField]:
        for path in atomic.versions_of(self.folder.witness):
            with suppress(DamagedFileError, ForeignFileError):
                header = read_header(path)
                self._check_single(field := SavedField(header.step, path), header)
                yield field

    def _check_single(self, field: SavedField, header: FieldHeader) -> None:
        require_own(self.history, field.path, header.definition, header.step, header.plaquette)
        if header.step != field.step:
            raise DamagedFileError(f"{field.path} holds the field of step {header.step}")

    def check(self, fields: list[SavedField]) -> None:
        """Refuse fields of another chain, reading no more than that takes."""
        for field in fields:
            if field.place is None:
                self._check_single(field, read_header(field.path))
        for _ in self.read([field for field in fields if field.place is not None]):
            pass

    def read(self, fields: list[SavedField]) -> Iterator[np.ndarray]:
        """The links of the fields, in batches (n, 2, L0, L1)."""
        at = 0
        while at < len(fields):
            first = fields[at]
            if first.place is None:
                links, header = read_field(Communicator(), first.path)
                self._check_single(first, header)
                batch = links[None]
            else:
                pack = self.pack(first.path)
                end = min(len(fields), at + 1 + _BYTES_AT_ONCE // (16 * pack.size[0] * pack.size[1]))
                end = next((later for later in range(at, end) if fields[later].path != first.path), end)
                places = np.array([field.place for field in fields[at:end]])
                batch = pack.read(places)
                require_own(self.history, first.path, pack.header.definition, pack.steps[places], mean_plaquette(batch))
            at += len(batch)
            yield batch
